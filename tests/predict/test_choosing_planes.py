"""Which planes a model gets: by default, when asked, and when an older release calibrated it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import sooner
from onnx_graphs import GraphBuilder
from sooner.kernels.rotated import bits_with_tokens
from sooner.predict.calibration.files import identity_in
from text_models import sentences, tokenizer
from transformer_graphs import token_rows

RELEASED = Path(__file__).parent / "released"
CALIBRATION = RELEASED / "transformer-0.2-unfitted.calibration"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(RELEASED / "transformer.onnx", tmp_path))


@pytest.mark.parametrize(
    ("asked", "bits"),
    [(None, list(bits_with_tokens())), ([7, 8], [7, 8]), ([4, 8], [4, 8]), ([7], [7]), ([4, 7, 8], [4, 7, 8])],
)
def test_a_model_with_tokens_gets_sixteen_bits_unless_others_are_asked_for(path, asked, bits):
    described = sooner.load(path, bits=asked, threads=1).describe()
    assert (described["planes"], described["bits"]) == ("rotated", bits)


def test_a_model_without_tokens_keeps_four_bits_and_plain_planes_have_no_seven(tmp_path):
    g = GraphBuilder()
    path = g.save(tmp_path, g.mlp(g.input("n", 64), 64, 128, 10))
    assert sooner.load(path).describe()["bits"] == [4, 8]
    with pytest.raises(sooner.SoonerError, match=r"7 is for rotated planes.*leave `bits` out"):
        sooner.load(path, bits=[7, 8])
    with pytest.raises(sooner.SoonerError, match="rising multiples of 4"):
        sooner.load(path, bits=[7, 12])


@pytest.mark.parametrize("learnt_by_a_server", [False, True])
def test_a_calibration_of_release_0_2_keeps_its_planes_until_the_next(path, tmp_path, learnt_by_a_server):
    learnt = tmp_path / "data/calibrations" / f"transformer-{identity_in(CALIBRATION)[:16]}.calibration"
    learnt.parent.mkdir(parents=True)
    shutil.copy(CALIBRATION, learnt if learnt_by_a_server else path.with_suffix(".calibration"))

    def load():
        return sooner.load(path, decision="argmax", data_dir=tmp_path / "data", risk=0.05, threads=1)

    model, x = load(), token_rows(20, seed=1)
    events = list(model.refine(x, early_stop=False))
    assert model.describe()["bits"] == [4, 8]
    *released, exact = np.load(RELEASED / "transformer-0.2-unfitted-scores.npy")
    scores = [next(iter(event.outputs.values())) for event in events]
    errors = [np.linalg.norm(each - exact) for each in released]
    assert np.linalg.norm(scores[0] - released[0]) < errors[0] / 2  # the same planes, but for rounding in float32
    assert np.linalg.norm(scores[0] - exact) < 1.2 * errors[0]
    assert np.linalg.norm(scores[1] - exact) < 1.2 * errors[1]
    assert np.mean(list(model.refine(x))[-1].row_resolutions < 3) > 0.8

    model.calibrate(token_rows(300), fit=False)
    assert model.describe()["bits"] == load().describe()["bits"] == list(bits_with_tokens())


def test_sixteen_bits_stay_plain_for_a_calibration_of_release_0_3(path):
    """That release had no rotated plane of 16 bits."""
    shutil.copy(RELEASED / "transformer-0.3-plain-16.calibration", path.with_suffix(".calibration"))
    model = sooner.load(path, bits=[8, 16], decision="argmax", risk=0.05, threads=1)
    assert model.describe()["planes"] == "plain"
    assert np.mean(list(model.refine(token_rows(20, seed=1)))[-1].row_resolutions < 3) > 0.8


@pytest.mark.parametrize(("folder", "bits", "provisional"), [("0.4-avx2", [7, 16], True), ("0.4-vnni", [8, 16], False)])
def test_a_calibration_of_format_4_keeps_its_planes_on_any_cpu(path, timed, folder, bits, provisional):
    timed(1, 2, 20)
    shutil.copy(RELEASED / folder / "transformer.calibration", path.parent)
    tokenizer().save(str(path.with_name("tokenizer.json")))
    model, texts = sooner.load(path, decision="argmax"), sentences(100, seed=1)
    described, event = model.describe(), model.predict(texts)
    assert (described["bits"], described["calibration"]["provisional"]) == (bits, provisional)
    assert np.mean(event.row_resolutions < 3) > 0.9
    assert event.decisions.tolist() == model.predict(texts, early_stop=False).decisions.tolist()
