"""Each setting in a model's files is honoured, or text is refused with its name. No PyTorch is needed."""

import json

import numpy as np
import onnx
import pytest
from huggingface_hub import constants
from onnx import helper
from safetensors.numpy import save_file

import sooner
import text_models as tiny
from servers import serve
from text_models import embedder_folder, logits, model_folder

TEXTS = ["ba de fi go", "mi"]
POOLED = {
    "cls": lambda states: states[0],
    "max": lambda states: states.max(0),
    "mean": lambda states: states.mean(0),
    "mean_sqrt_len_tokens": lambda states: states.sum(0) / len(states) ** 0.5,
    "weightedmean": lambda states: np.average(states, 0, weights=range(1, len(states) + 1)),
    "lasttoken": lambda states: states[-1],
}
PROMPTS = {"prompts": {"query": "ku la ", "passage": "po "}, "default_prompt_name": "passage"}


def vectors(folder, texts=TEXTS, prompt_name=None, **settings):
    return (
        sooner.load(folder, threads=1, **settings).predict(texts, prompt_name=prompt_name).outputs["sentence_embedding"]
    )


def unit(vector):
    return vector / np.linalg.norm(vector)


def edit(path, **changes):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | changes))


def test_pooling_modes_are_joined_in_the_order_given(tmp_path):
    embedder_folder(tmp_path, {"pooling_mode": list(POOLED)[::-1]}, modules=())
    expected = [np.concatenate([pool(logits(tmp_path, text)) for pool in POOLED.values()][::-1]) for text in TEXTS]
    np.testing.assert_allclose(vectors(tmp_path), expected, atol=1e-4)


def test_a_dense_module_comes_between_the_pooling_and_the_norm(tmp_path):
    embedder_folder(tmp_path, {"pooling_mode_cls_token": True}, modules=("Dense", "Normalize"))
    weight, bias = np.array([[0.5, 0, -1], [1, 2, 0.25]], np.float16), np.array([1, -1], np.float32)
    edit(tmp_path / "2_Dense/config.json", in_features=3, out_features=2)
    save_file({"linear.weight": weight, "linear.bias": bias}, tmp_path / "2_Dense/model.safetensors")
    expected = [unit(np.tanh(weight @ logits(tmp_path, text)[0] + bias)) for text in TEXTS]
    np.testing.assert_allclose(vectors(tmp_path), expected, atol=1e-4)


def test_a_calibration_does_not_hold_for_a_head_that_was_trained_again(tmp_path):
    def with_head(scale):
        save_file({"linear.weight": scale * np.eye(3, dtype=np.float32)}, tmp_path / "2_Dense/model.safetensors")
        return sooner.load(tmp_path, threads=1)

    edit(
        embedder_folder(tmp_path, modules=["Dense"]) / "2_Dense/config.json", in_features=3, out_features=3, bias=False
    )
    with_head(1).calibrate()
    assert [with_head(scale).describe()["calibration"]["state"] for scale in (9, 1)] == ["uncalibrated", "calibrated"]


def test_a_bare_encoder_gives_no_vector_until_its_pooling_is_named(tmp_path):
    states = logits(model_folder(tmp_path, "encoder", pooling=None), "ku mi")
    model = sooner.load(tmp_path)
    outputs = model.predict("ku mi").outputs
    assert list(outputs) == ["logits"]
    np.testing.assert_allclose(outputs["logits"], [states], atol=1e-4)
    with pytest.raises(sooner.SoonerError, match=r"name no pooling.*--pooling"):
        model.embed("ku mi")
    np.testing.assert_allclose(vectors(tmp_path, "ku mi", pooling="mean"), [states.mean(0)], atol=1e-4)
    (tmp_path / "model.toml").write_text('pooling = "cls"\nnormalize = true\nprompts = { query = "ku " }')
    np.testing.assert_allclose(vectors(tmp_path, "mi", "query"), [unit(states[0])], atol=1e-4)


@pytest.mark.parametrize("include_prompt", [True, False])
def test_prompts_go_before_the_text_and_may_be_left_out_of_the_mean(tmp_path, include_prompt):
    embedder_folder(tmp_path, {"pooling_mode": "mean", "include_prompt": include_prompt}, (), overall=PROMPTS)
    for name, whole, skipped in ((None, "po mi", 2), ("query", "ku la mi", 3)):
        expected = logits(tmp_path, whole)[0 if include_prompt else skipped :].mean(0)
        np.testing.assert_allclose(vectors(tmp_path, "mi", name), [expected], atol=1e-4)
    with pytest.raises(sooner.SoonerError, match=r"no prompt 'title'; its prompts are .*'passage'"):
        vectors(tmp_path, "mi", "title")


def test_a_vector_does_not_depend_on_the_other_texts(tmp_path):
    model, texts = sooner.load(embedder_folder(tmp_path), threads=1), tiny.sentences(12)
    together = next(model.refine(texts)).outputs["sentence_embedding"]
    alone = [next(model.refine(text)).outputs["sentence_embedding"][0] for text in texts]
    np.testing.assert_allclose(together, alone, atol=1e-6)


def test_token_states_come_beside_the_vector_unless_only_that_is_wanted(tmp_path):
    model = sooner.load(embedder_folder(tmp_path), threads=1)
    both, one = model.predict(TEXTS).outputs, model.predict(TEXTS, outputs=["sentence_embedding"]).outputs
    assert (list(both), list(one)) == (["logits", "sentence_embedding"], ["sentence_embedding"])
    np.testing.assert_array_equal(one["sentence_embedding"], both["sentence_embedding"])
    np.testing.assert_array_equal(model.embed(TEXTS), both["sentence_embedding"])


def test_the_tokenizers_settings_count_over_tokenizer_json(tmp_path):
    model_folder(tmp_path)
    settings = {"do_lower_case": False, "truncation_side": "left", "model_max_length": 5}
    edit(tmp_path / "tokenizer_config.json", tokenizer_class="DistilBertTokenizer", **settings)
    rows = sooner.load(tmp_path).inputs_for(["Ba ba", "ba be bi bo bu", ("ba", "be")])["text"]
    assert [row.ids.tolist() for row in rows] == [[2, 1, 6, 3], [2, 8, 9, 10, 3], [2, 6, 3, 7, 3]]
    assert not rows[2].type_ids.any()


def test_the_length_among_the_arguments_of_each_call_counts_over_the_others(tmp_path):
    arguments = {"text": {"max_length": 4, "truncation": True, "padding": "max_length"}}
    embedder_folder(tmp_path, own={"max_seq_length": 9, "processing_kwargs": arguments})
    np.testing.assert_allclose(vectors(tmp_path, "ba de fi go"), [unit(logits(tmp_path, "ba de").mean(0))], atol=1e-4)


def test_a_cased_tokenizer_as_release_0_2_exported_it_stays_cased(tmp_path):
    edit(model_folder(tmp_path) / "config.json", model_type="bert")
    edit(tmp_path / "tokenizer_config.json", model_max_length=16)
    edit(tmp_path / "tokenizer.json", normalizer=None)
    assert sooner.load(tmp_path).inputs_for("Ba ba")["text"][0].ids.tolist() == [2, 1, 6, 3]


@pytest.mark.parametrize(
    ("config", "max_tokens"),
    [
        ({"model_type": "bert", "max_position_embeddings": 18}, 18),
        ({"model_type": "roberta", "max_position_embeddings": 16, "pad_token_id": 1}, 14),
        ({"model_type": "roberta", "max_position_embeddings": 16, "pad_token_id": 0}, 15),
    ],
)
def test_the_length_follows_the_models_type_and_pad_id(tmp_path, config, max_tokens):
    edit(model_folder(tmp_path) / "config.json", **config)
    assert sooner.load(tmp_path).describe()["text"]["max_tokens"] == max_tokens


@pytest.mark.parametrize(("labels", "max_tokens"), [(tiny.LABELS, 40), (["fit"], 16)])
def test_rotary_positions_go_past_their_number_in_a_pipeline_but_not_in_a_cross_encoder(tmp_path, labels, max_tokens):
    edit(model_folder(tmp_path, labels=labels) / "config.json", rope_theta=10_000, max_position_embeddings=16)
    edit(tmp_path / "tokenizer_config.json", model_max_length=40)
    assert sooner.load(tmp_path).predict([("ba", "de " * 50)]).tokens == max_tokens


def test_a_text_whose_attention_would_fill_the_memory_is_refused_unless_the_settings_allow_it(tmp_path):
    edit(model_folder(tmp_path) / "config.json", num_attention_heads=1 << 22)
    model, long = sooner.load(tmp_path), "ba " * 15
    assert model.predict("ba " * 14).tokens == 16
    with pytest.raises(sooner.SoonerError, match=r"\[1\] has 17 tokens.*over 12 GiB.*max_tokens = 16"):
        model.predict(["ba", long])
    assert [sooner.load(tmp_path, max_tokens=count).predict(long).tokens for count in (16, 24)] == [16, 17]


def test_a_graph_that_lost_its_segment_ids_refuses_pairs(tmp_path):
    model = onnx.load(model_folder(tmp_path) / "model.onnx")
    del model.graph.input[1]
    model.graph.node.insert(0, helper.make_node("Sub", ["input_ids", "input_ids"], ["token_type_ids"]))
    onnx.save(model, tmp_path / "model.onnx")
    edit(tmp_path / "config.json", type_vocab_size=2)
    assert sooner.load(tmp_path).predict("ba").exact
    with pytest.raises(sooner.SoonerError, match=r"takes no pairs.*token_type_ids"):
        sooner.load(tmp_path).predict([("ba", "de")])


@pytest.mark.parametrize(
    ("file", "changes", "said"),
    [
        ("1_Pooling/config.json", {"pooling_mode": "median"}, "pooling_mode"),
        ("2_Normalize/config.json", {"module_input_name": "token_embeddings"}, "module_input_name"),
        (
            "sentence_bert_config.json",
            {"processing_kwargs": {"text": {"add_special_tokens": False}}},
            "processing_kwargs",
        ),
        ("sentence_bert_config.json", {"config_args": {"num_hidden_layers": 1}}, "config_args"),
        ("sentence_bert_config.json", {"transformer_task": "fill-mask"}, "transformer_task"),
        ("config_sentence_transformers.json", {"model_type": "SparseEncoder"}, "model_type"),
        ("config_sentence_transformers.json", {"default_prompt_name": "absent"}, "default_prompt_name"),
        ("config.json", {"sbert_ce_default_activation_function": "torch.nn.Tanh"}, "sbert_ce_default_activation"),
        ("tokenizer_config.json", {"auto_map": {"AutoTokenizer": ["own.Tokenizer", None]}}, "auto_map"),
        ("tokenizer_config.json", {"tokenizer_class": "BertJapaneseTokenizer"}, "tokenizer_class"),
        ("tokenizer_config.json", {"sanitize_control_tokens": True}, "sanitize_control_tokens"),
        ("1_Pooling/config.json", {"word_embedding_dimension": 384}, "1_Pooling takes a width of 384"),
        ("config_sentence_transformers.json", {"model_type": "MultiVectorEncoder"}, "a multi-vector model"),
        ("tokenizer_config.json", {"model_max_length": "16"}, "model_max_length"),
        ("tokenizer_config.json", {"truncation_side": "middle"}, "truncation_side"),
    ],
)
def test_a_setting_that_cannot_be_honoured_refuses_text_by_name(tmp_path, file, changes, said):
    edit(embedder_folder(tmp_path) / file, **changes)
    model = sooner.load(tmp_path, threads=1)
    with pytest.raises(sooner.SoonerError, match=f"takes no text.*{said}"):
        model.predict("ba")
    assert model.predict(tiny.tensors("ba")).exact


@pytest.mark.parametrize(("module", "said"), [("LSTM", "LSTM"), ("Dense", "2_Dense/config.json")])
def test_a_module_that_cannot_be_run_refuses_text(tmp_path, module, said):
    with pytest.raises(sooner.SoonerError, match=said):
        vectors(embedder_folder(tmp_path, modules=[module]))


@pytest.mark.parametrize(
    "case",
    [
        *("few-tokens-many-characters", "past-key-values", "roberta-length", "roberta-position-ids"),
        *("split-special-tokens", "st-max-seq-length", "tokenizer-config-overrides", "truncation-side"),
    ],
)
def test_public_folders_give_their_right_values(shared, case):
    folder = shared / "model-folders" / case
    right, texts = (json.loads((folder / name).read_text()) for name in ("right.json", "texts.json"))
    outputs = sooner.load(folder / "model", threads=1).predict(texts).outputs[right["output"]]
    for actual, expected in zip(outputs, right["values"], strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize(
    "case",
    [
        "static-embedding",
        *(
            pytest.param(case, marks=pytest.mark.slow)
            for case in ("causal-reranker", "modular-reranker", "reranker-chat-template")
        ),
    ],
)
def test_public_reports_give_their_right_values(shared, case, tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path))
    folder = shared / "model-reports" / case
    right, texts = (json.loads((folder / name).read_text()) for name in ("right.json", "texts.json"))
    outputs = sooner.load(folder / "model", threads=1).predict(texts).outputs[right["output"]]
    np.testing.assert_allclose(outputs, right["values"], atol=1e-5)


@pytest.mark.parametrize(
    ("prompts", "input_type", "prompt"),
    [
        ({"query": "ku "}, "passage", ""),
        ({"query": "ku "}, "document", ""),
        ({"query": "ku "}, "search_query", "ku "),
        ({"query": "ku "}, "clustering", "ku "),  # the default
        ({"query": "ku ", "passage": "po "}, "document", "po "),
        ({"query": "ku ", "document": "po "}, "passage", "po "),
        ({"query": "ku ", "document": "po ", "search_document": "se "}, "search_document", "se "),
        ({"query": "ku ", "Clustering": "se "}, "clustering", "se "),
        ({"query": "ku ", "classification": ""}, "classification", ""),
        ({"query": "", "retrieval.query": "se ", "retrieval.passage": "po "}, "query", "se "),
        ({"query": "", "retrieval.query": "se ", "retrieval.passage": "po "}, "search_document", "po "),
    ],
)
def test_an_input_type_chooses_its_prompt(tmp_path, prompts, input_type, prompt):
    embedder_folder(tmp_path, overall={"prompts": prompts, "default_prompt_name": "query"})
    name = sooner.load(tmp_path).task.text.prompt_for(input_type)
    np.testing.assert_allclose(
        vectors(tmp_path, "mi", name), [unit(logits(tmp_path, f"{prompt}mi").mean(0))], atol=1e-4
    )


@pytest.mark.parametrize("modules", [(), ("Normalize",)])
def test_a_request_may_ask_for_vectors_with_or_without_the_norm(tmp_path, modules):
    model, mean = sooner.load(embedder_folder(tmp_path, modules=modules)), logits(tmp_path, "mi").mean(0)
    np.testing.assert_allclose(model.embed("mi", normalize=False), [mean], atol=1e-4)
    np.testing.assert_allclose(model.embed("mi"), [unit(mean) if modules else mean], atol=1e-4)
    np.testing.assert_allclose(model.embed("mi", normalize=True), [unit(mean)], atol=1e-4)
    np.testing.assert_allclose(model.embed("mi", normalize=True, dimensions=2), [unit(mean[:2])], atol=1e-4)


def test_a_request_may_keep_the_end_of_a_long_text(tmp_path):
    model, words = sooner.load(embedder_folder(tmp_path)), tiny.WORDS * 300
    for direction, kept in (("left", words[-22:]), ("right", words[:22])):
        for text in (" ".join(words), " ".join(tiny.WORDS)):
            np.testing.assert_array_equal(
                model.embed(text, truncation_direction=direction), model.embed(" ".join(kept))
            )


def test_a_servers_pooling_is_only_for_the_models_that_name_none(tmp_path):
    folders = [embedder_folder(tmp_path / "own"), model_folder(tmp_path / "bare", "encoder", pooling=None)]
    states = logits(folders[0], "ku mi")
    with serve(*folders, model_folder(tmp_path / "labels"), "--pooling", "cls") as server:
        for name, right in (("own", unit(states.mean(0))), ("bare", states[0]), ("labels", None)):
            event = server.http.post(f"/v1/models/{name}/predict", json={"inputs": "ku mi"}).json()
            if right is None:
                assert event["decisions"][0] in tiny.LABELS
            else:
                np.testing.assert_allclose(event["outputs"]["sentence_embedding"], [right], atol=1e-4)


@pytest.mark.parametrize(
    "rope",
    [
        {"rope_scaling": {"type": "dynamic", "factor": 2}, "max_position_embeddings": 12},
        {"rope_parameters": {"full": {"rope_type": "longrope"}}, "original_max_position_embeddings": 12},
    ],
)
def test_rotations_that_change_with_the_length_are_refused_beyond_their_limit(tmp_path, rope):
    edit(model_folder(tmp_path) / "config.json", rope_theta=10_000, **rope)
    edit(tmp_path / "tokenizer_config.json", model_max_length=24)
    model = sooner.load(tmp_path, learn=True)
    np.testing.assert_allclose(model.predict("ba").outputs["logits"], [logits(tmp_path, "ba")], atol=1e-4)
    assert model.calibrate().made_up > 0
    with pytest.raises(sooner.SoonerError, match=r"rope_type (dynamic|longrope).*max_tokens = 12"):
        model.predict("ba " * 11)
    assert sooner.load(tmp_path, max_tokens=12).predict("ba " * 20).tokens == 12


def test_a_cased_vocabulary_is_refused_beside_uncased_weights(tmp_path):
    model_folder(tmp_path, table=30_522)
    tiny.tokenizer([*tiny.VOCABULARY, *map(str, range(28_996 - len(tiny.VOCABULARY)))]).save(
        str(tmp_path / "tokenizer.json")
    )
    with pytest.raises(sooner.SoonerError, match=r"does not match model\.onnx: it has 28,996 tokens"):
        sooner.load(tmp_path).predict("ba")


@pytest.mark.parametrize(
    ("file", "changes", "said"),
    [
        ("config_setfit.json", {}, "a SetFit model, whose head is a pickle"),
        ("config.json", {"architectures": ["BertForQuestionAnswering"]}, "a question-answering model"),
        ("config.json", {"architectures": ["BertForMaskedLM"]}, "a masked language model.*splade"),
        ("config.json", {"architectures": ["LlamaForCausalLM"]}, "a language model.*lasttoken.*CrossEncoder"),
    ],
)
def test_a_call_that_a_model_does_not_serve_is_told_its_kind(tmp_path, file, changes, said):
    edit(model_folder(tmp_path, "encoder", pooling=None) / file, **changes)
    with pytest.raises(sooner.SoonerError, match=said):
        sooner.load(tmp_path).rerank("ba", ["de"])


def test_a_graph_with_an_input_that_no_tokenizer_gives_says_so_to_every_call(tmp_path):
    model = onnx.load(embedder_folder(tmp_path) / "model.onnx")
    model.graph.input[1].name = model.graph.node[1].input[1] = "task_id"
    onnx.save(model, tmp_path / "model.onnx")
    for call in (sooner.load(tmp_path).embed, sooner.load(tmp_path).predict):
        with pytest.raises(sooner.SoonerError, match=r"needs an input 'task_id'.*send tensors with it"):
            call("ba")


@pytest.mark.parametrize("setting", ["pooling", "default_pooling"])
def test_splade_may_be_named_for_a_masked_language_model(tmp_path, setting):
    edit(model_folder(tmp_path, "encoder", pooling=None) / "config.json", architectures=["BertForMaskedLM"])
    weights = np.log1p(np.maximum(logits(tmp_path, "ku mi"), 0)).max(0)
    (sparse,) = sooner.load(tmp_path, **{setting: "splade"}).embed_sparse("ku mi")
    assert sparse["indices"].tolist() == np.flatnonzero(weights).tolist()
    np.testing.assert_allclose(sparse["values"], weights[weights > 0], atol=1e-4)
