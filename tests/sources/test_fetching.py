"""What a fetch takes from a repository, the folders of release 0.2, and `sooner export`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from huggingface_hub import constants, hf_api, snapshot_download

import retrieval_models
import sooner
import text_models as tiny
from commands import printed, run
from drawn_folders import edit_json
from mock_hub import COMMIT, files_of, mock_hub

NAME, LONG_TEXT = "hf:acme/tiny", " ".join(tiny.WORDS[:20])


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with mock_hub({}) as server:
        endpoint = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(hf_api.api, "endpoint", endpoint)
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", endpoint + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path / "assets"))
        monkeypatch.setenv("SOONER_DATA_DIR", str(tmp_path / "data"))
        server.publish = lambda folder: server.repositories.update({"acme/tiny": files_of(folder)})
        yield server


@pytest.fixture
def embedder(tmp_path):
    """A repository as all-MiniLM-L6-v2 has it: the graph gives token states, and other files say the rest."""
    return tiny.embedder_folder(tmp_path / "published", own={"max_seq_length": 8}, graph="onnx/model.onnx")


def right_vector(folder):
    mean = tiny.logits(folder, " ".join(tiny.WORDS[:6])).mean(0)
    return [mean / np.linalg.norm(mean)]


def vector(model):
    return model.predict(LONG_TEXT).outputs["sentence_embedding"]


def as_release_0_2_fetched(source, tmp_path):
    (folder := tmp_path / "assets/sooner/acme--tiny").mkdir(parents=True)
    for name in ("onnx/model.onnx", "tokenizer.json", "config.json"):
        shutil.copy(source / name, folder)
    return folder


def split_off_weights(graph):
    onnx.save(onnx.load(graph), graph, save_as_external_data=True, all_tensors_to_one_file=False, size_threshold=1024)


def test_a_shipped_graph_is_fetched_with_its_data_files_and_its_modules(hub, embedder):
    split_off_weights(embedder / "onnx/model.onnx")
    (embedder / "onnx/model_quantized.onnx").write_bytes(b"not wanted")
    hub.publish(embedder)
    np.testing.assert_allclose(vector(sooner.load(NAME)), right_vector(embedder), atol=1e-5)
    assert "onnx/words" in hub.downloaded
    assert "onnx/model_quantized.onnx" not in hub.downloaded


@pytest.mark.parametrize("file", ["1_Pooling/config.json", "sentence_bert_config.json", "onnx/words"])
def test_a_fetch_that_fails_is_not_kept(hub, embedder, tmp_path, file):
    split_off_weights(embedder / "onnx/model.onnx")
    hub.publish(embedder)
    hub.withheld = {file}
    with pytest.raises(sooner.SoonerError, match="cannot fetch hf:acme/tiny"):
        sooner.load(NAME)
    assert not list((tmp_path / "assets").rglob("*.onnx"))
    hub.withheld = set()
    np.testing.assert_allclose(vector(sooner.load(NAME)), right_vector(embedder), atol=1e-5)


def test_a_repository_that_lacks_a_data_file_says_which(hub, embedder):
    split_off_weights(embedder / "onnx/model.onnx")
    (embedder / "onnx/words").unlink()
    hub.publish(embedder)
    with pytest.raises(sooner.SoonerError, match=r"lacks onnx/words, which onnx/model\.onnx needs"):
        sooner.load(NAME)


def test_a_folder_with_only_a_quantized_graph_and_a_word_list_is_served_with_a_warning(hub, tmp_path, caplog):
    expected = tiny.logits(folder := tiny.model_folder(tmp_path / "published", graph="onnx/model.onnx"), "Ba des")
    (folder / "onnx/model.onnx").rename(folder / "onnx/model_quantized.onnx")
    (folder / "onnx/model_q4.onnx").write_bytes(b"rougher")
    (folder / "tokenizer.json").unlink()
    (folder / "vocab.txt").write_text("\n".join(tiny.VOCABULARY))
    (folder / "tokenizer_config.json").write_text('{"tokenizer_class": "BertTokenizer"}')
    hub.publish(folder)
    for source in (NAME, folder):
        caplog.clear()
        np.testing.assert_allclose(sooner.load(source).predict("Ba des").outputs["logits"], [expected], atol=1e-5)
        assert "model_quantized.onnx is used" in caplog.text


def test_a_folder_of_release_0_2_warns_offline_and_is_then_completed_with_its_calibration(
    hub, embedder, tmp_path, monkeypatch, caplog
):
    hub.publish(embedder)
    graph = as_release_0_2_fetched(embedder, tmp_path) / "model.onnx"
    written = graph.stat().st_mtime_ns
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    sooner.load(NAME, threads=1, pooling="mean", normalize=True).calibrate(tiny.sentences(200), risk=0.05)
    assert "may lack files that change its answers" in caplog.text

    caplog.clear()
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    model = sooner.load(NAME, threads=1)
    np.testing.assert_allclose(vector(model), right_vector(embedder), atol=1e-5)
    *_, last = model.refine(tiny.sentences(20, seed=1), tolerance=1.0)
    assert last.row_resolutions.min() < model.resolutions
    assert graph.stat().st_mtime_ns == written
    assert "onnx/model.onnx" not in hub.downloaded

    hub.repositories.clear()
    sooner.load(NAME)
    assert not caplog.text


def test_a_folder_that_release_0_2_kept_without_its_weights_is_fetched_again(hub, embedder, tmp_path):
    split_off_weights(embedder / "onnx/model.onnx")
    hub.publish(embedder)
    as_release_0_2_fetched(embedder, tmp_path)
    np.testing.assert_allclose(vector(sooner.load(NAME)), right_vector(embedder), atol=1e-5)


def test_an_exported_folder_answers_alike_by_itself(hub, embedder, tmp_path):
    split_off_weights(embedder / "onnx/model.onnx")
    hub.publish(embedder)
    model = sooner.load(NAME, threads=1)
    model.calibrate(tiny.sentences(200), risk=0.05)
    (tmp_path / "data/hub/acme--tiny.toml").write_text("tolerance = 1.0")
    expected = sooner.load(NAME, threads=1).predict(texts := tiny.sentences(20, seed=1))
    target = tmp_path / "baked"
    assert "with its calibration on 200 samples" in printed("export", NAME, target)
    assert "is not an empty folder" in run("export", NAME, target).stderr

    for name in ("hub", "assets", "data", "published"):
        shutil.rmtree(tmp_path / name)
    event = sooner.load(target, threads=1).predict(texts)
    np.testing.assert_array_equal(event.outputs["sentence_embedding"], expected.outputs["sentence_embedding"])
    assert not event.exact
    assert json.loads((target / "sooner.json").read_text())["hub_id"] == "acme/tiny"


@pytest.mark.parametrize(
    "file", ["modules.json", "sentence_bert_config.json", "config_sentence_transformers.json", "tokenizer_config.json"]
)
@pytest.mark.parametrize("has_listing", [True, False])
def test_an_incomplete_cache_is_refused_offline_by_the_name_of_what_it_lacks(
    hub, embedder, tmp_path, monkeypatch, file, has_listing
):
    (embedder / "tokenizer_config.json").write_text("{}")
    hub.publish(embedder)
    snapshot = Path(snapshot_download("acme/tiny", ignore_patterns=[file]))
    if not has_listing:
        shutil.rmtree(snapshot.parent.with_name("trees"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(sooner.SoonerError, match=f"cache has no {file} for hf:acme/tiny"):
        sooner.load(NAME)
    assert not list((tmp_path / "assets").rglob("*.onnx"))
    shutil.copy(embedder / file, snapshot)
    np.testing.assert_allclose(vector(sooner.load(NAME)), right_vector(embedder), atol=1e-5)


def test_a_whole_cache_serves_offline_although_its_repository_lacks_a_usual_file(hub, embedder, monkeypatch):
    (embedder / "config_sentence_transformers.json").unlink()
    hub.publish(embedder)
    snapshot_download("acme/tiny")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    for _ in range(2):
        np.testing.assert_allclose(vector(sooner.load(NAME)), right_vector(embedder), atol=1e-5)


@pytest.mark.parametrize("has_float_graph", [True, False])
def test_a_cached_quantized_graph_does_not_stand_in_for_the_model_offline(hub, embedder, monkeypatch, has_float_graph):
    right = right_vector(embedder)
    (shutil.copy if has_float_graph else shutil.move)(embedder / "onnx/model.onnx", embedder / "onnx/model_int8.onnx")
    hub.publish(embedder)
    snapshot_download("acme/tiny", ignore_patterns=["onnx/model.onnx"])
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    if has_float_graph:
        with pytest.raises(sooner.SoonerError, match=r"cache has no model\.onnx, only onnx/model_int8"):
            sooner.load(NAME)
    else:
        np.testing.assert_allclose(vector(sooner.load(NAME)), right, atol=1e-5)


def test_a_reranker_that_release_0_3_fetched_waits_for_its_chat_template(hub, tmp_path, monkeypatch):
    folder = retrieval_models.reranker(tmp_path / "published")
    edit_json(folder / "config.json", {"num_key_value_heads": 1})
    (folder / "tokenizer_config.json").write_text("{}")
    kept = shutil.copytree(folder, tmp_path / "assets/sooner/acme--tiny")
    (kept / "sooner.json").write_text(
        json.dumps({"version": 1, "hub_id": "acme/tiny", "commit": COMMIT, "complete": True})
    )
    (folder / "chat_template.jinja").write_text("{{ messages[1].content }} ku {{ messages[0].content }}")
    hub.publish(folder)
    with monkeypatch.context() as offline:
        offline.setattr(constants, "HF_HUB_OFFLINE", True)
        with pytest.raises(sooner.SoonerError, match=r"cache has no chat_template\.jinja"):
            sooner.load(NAME)
    (row,) = sooner.load(NAME).inputs_for([("ba", "de")])["text"]
    assert [tiny.VOCABULARY[id] for id in row.ids] == ["de", "ku", "ba"]
    assert "model.onnx" not in hub.downloaded


def test_transformers_builds_a_tokenizer_once_and_a_copy_needs_it_no_more(tmp_path, monkeypatch):
    folder = tiny.model_folder(tmp_path / "cased")
    (folder / "tokenizer_config.json").write_text('{"tokenizer_class": "BertTokenizer", "do_lower_case": false}')
    original = sooner.load(folder)
    monkeypatch.setattr("sooner.sources.tokenizer_files.run_module", None)
    printed("export", folder, tmp_path / "copy")

    monkeypatch.setenv("SOONER_CACHE_DIR", str(tmp_path / "empty"))
    copy = sooner.load(tmp_path / "copy")
    assert copy.inputs_for("Ba ba")["text"][0].ids.tolist() == [2, 1, 6, 3]
    assert copy.fingerprint == original.fingerprint
    script = "import sys, sooner; sooner.load(sys.argv[1]).predict('ba'); sys.exit('transformers' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "copy"], check=True)
    assert not (tmp_path / "empty/tokenizers").exists()


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"config.json": {"auto_map": {"AutoModel": "own.Model"}}}, "auto_map.*code of its own"),
        ({"config.json": {"architectures": ["CLIPModel"], "vision_config": {}}}, "CLIPModel is a model of both images"),
        ({"config.json": {}, "adapter_config.json": {}}, "adds an adapter"),
        ({"config.json": {"quantization_config": {"quant_method": "gptq"}}}, "quantization_config.*quantized from"),
        (
            {"modules.json": [{"type": "sentence_transformers.models.Router", "path": ""}]},
            "separate modules for queries",
        ),
    ],
)
def test_a_checkpoint_that_an_export_would_not_reproduce_is_refused_before_its_weights_are_fetched(
    hub, tmp_path, files, said
):
    (folder := tmp_path / "published").mkdir()
    for name, content in (files | {"model.safetensors": ""}).items():
        (folder / name).write_text(json.dumps(content))
    hub.publish(folder)
    for source in (NAME, folder):
        with pytest.raises(sooner.SoonerError, match=said):
            sooner.load(source)
    assert "model.safetensors" not in hub.downloaded
