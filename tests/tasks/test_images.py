"""Image files in, labels out."""

import base64
import json
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

import sooner
from onnx_graphs import onnxruntime_outputs
from photographs import LABELS, SIDE, encoded, image_classifier, picture
from sooner import SoonerError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return image_classifier(tmp_path_factory.mktemp("photographs") / "pets")


@pytest.fixture(scope="module")
def model(folder):
    return sooner.load(folder, threads=1)


def logits(model, x):
    (values,) = model.predict(x).outputs.values()
    return values


def test_it_gives_the_graphs_labels_and_probabilities_for_the_resized_pixels(folder, model):
    images = [picture(seed, size=(30 + 9 * seed, 60)) for seed in range(5)]
    pixels = np.stack([image.resize((SIDE, SIDE), Image.Resampling.BILINEAR) for image in images])
    tensor = np.float32(pixels.transpose(0, 3, 1, 2) / 127.5 - 1)
    (expected,) = onnxruntime_outputs(folder / "model.onnx", {"pixel_values": tensor}).values()

    event = model.predict([encoded(image) for image in images])
    assert model.describe()["task"] == "image-classification"
    assert list(event.decisions) == [LABELS[best] for best in expected.argmax(axis=1)]
    np.testing.assert_allclose(
        event.probabilities, np.exp(expected) / np.exp(expected).sum(1, keepdims=True), atol=1e-4
    )
    np.testing.assert_allclose(logits(model, tensor), expected, atol=1e-4)


def test_every_form_of_one_image_gets_the_same_answer(model, tmp_path):
    image = picture()
    png = encoded(image)
    (tmp_path / "a.png").write_bytes(png)
    see_through, sideways, turn = image.copy(), image.transpose(Image.Transpose.ROTATE_90), Image.Exif()
    see_through.putalpha(90)
    turn[0x0112] = 6
    forms = [
        tmp_path / "a.png",
        bytearray(png),
        base64.encodebytes(png).decode(),
        "data:image/png;base64," + base64.b64encode(png).decode(),
        image,
        encoded(image, "WEBP", lossless=True),
        encoded(see_through),
        encoded(sideways, exif=turn),
    ]
    expected = logits(model, png)
    np.testing.assert_allclose(logits(model, forms), expected.repeat(len(forms), axis=0), atol=1e-4)
    np.testing.assert_array_equal(logits(model, {"image": png}), expected)


@pytest.mark.parametrize(("mode", "format"), [("L", "JPEG"), ("CMYK", "JPEG"), ("P", "PNG"), ("LA", "PNG")])
def test_other_colours_become_rgb(model, tmp_path, mode, format):
    picture().convert(mode).save(path := tmp_path / "image", format)
    with Image.open(path) as saved:
        np.testing.assert_array_equal(logits(model, path), logits(model, encoded(saved.convert("RGB"))))


def claiming(width, height):
    """A PNG whose header has this size."""
    png = encoded(picture())
    header = b"IHDR" + struct.pack(">II", width, height) + png[24:29]
    return png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]


@pytest.mark.parametrize(
    ("given", "code", "message"),
    [
        (encoded(picture(), "JPEG")[:-200], "bad_file", "is damaged"),
        (encoded(picture())[:300], "bad_file", "is damaged"),
        (encoded(picture(), "WEBP")[:60], "bad_file", "is damaged"),
        (encoded(picture(), "GIF"), "bad_file", "no JPEG, PNG or WebP"),
        (b"", "bad_file", "no JPEG, PNG or WebP"),
        (claiming(8001, 8000), "too_large", "8,001 × 8,000 pixels"),
        (claiming(60_000, 60_000), "too_large", "over 64,000,000 pixels"),
        ("https://example.invalid/cat.jpg", "bad_value", "a URL or a file's name is never opened"),
        (7, "bad_value", "of type int"),
    ],
    ids=range(9),
)
def test_a_bad_image_is_refused_with_its_place(model, given, code, message):
    with pytest.raises(SoonerError, match=rf"the image at \[1\] .*{message}") as raised:
        model.predict([encoded(picture()), given])
    assert raised.value.code == code


def test_only_a_path_names_a_file(model, tmp_path):
    picture().save(tmp_path / "a.png")
    with pytest.raises(SoonerError, match="never opened"):
        model.predict(str(tmp_path / "a.png"))
    with pytest.raises(SoonerError, match=r"cannot read .*b\.png"):
        model.predict(tmp_path / "b.png")


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP"])
def test_changed_bytes_give_an_answer_or_a_refusal(model, format):
    random, whole, outcomes = np.random.default_rng(0), encoded(picture(), format), set()
    for _ in range(60):
        changed = bytearray(whole)
        changed[random.integers(min(len(whole), 400))] ^= int(random.integers(1, 256))
        try:
            outcomes.add(logits(model, changed).shape)
        except SoonerError as error:
            outcomes.add(error.code)
    assert "bad_file" in outcomes
    assert outcomes <= {(1, len(LABELS)), "bad_file", "too_large"}


def test_a_sliver_is_refused_before_it_is_enlarged(tmp_path):
    model = sooner.load(image_classifier(tmp_path, size={"shortest_edge": 256}, do_center_crop=True, crop_size=SIDE))
    with pytest.raises(SoonerError, match="so narrow"):
        model.predict(encoded(picture(size=(1, 5000))))


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"image_processor_type": "DonutImageProcessor"}, "image_processor_type"),
        ({"auto_map": {"AutoImageProcessor": "own.Processor"}}, "auto_map"),
        ({"do_pad": True, "pad_size": 32}, "pad_size"),
        ({"size": {"max_height": SIDE, "max_width": SIDE}}, "size"),
        ({"do_center_crop": True}, "crop_size"),
        ({"resample": 9}, "resample"),
        ({"image_mean": [0.5, 0.5]}, "image_mean"),
        ({"image_std": 0}, "image_std"),
        ({"size": 32}, r"the size \(3, 32, 32\)"),
    ],
)
def test_a_setting_that_is_not_honoured_is_named_and_tensors_still_work(tmp_path, settings, named):
    model = sooner.load(image_classifier(tmp_path, **settings), threads=1)
    with pytest.raises(SoonerError, match=f"takes no image files: .*preprocessor_config.json .*{named}"):
        model.predict(encoded(picture()))
    assert logits(model, np.zeros((1, 3, SIDE, SIDE), np.float32)).shape == (1, len(LABELS))


def test_a_multi_label_model_gives_lists(tmp_path):
    config = json.loads((image_classifier(tmp_path) / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"problem_type": "multi_label_classification"}))
    event = sooner.load(tmp_path, threads=1).predict(picture())
    (scores,) = event.outputs.values()
    assert list(event.decisions[0]) == [label for label, score in zip(LABELS, scores[0], strict=True) if score > 0]
    np.testing.assert_allclose(event.probabilities, 1 / (1 + np.exp(-scores)), atol=1e-6)


def test_calibrated_on_photographs_it_stops_early_with_the_same_labels(tmp_path):
    model = sooner.load(image_classifier(tmp_path / "pets"), threads=1)
    images = [encoded(picture(seed)) for seed in range(200)]
    exact = model.predict(images[150:]).decisions
    model.calibrate(images[:150], risk=0.1)
    lasts = [list(sooner.load(tmp_path / "pets", threads=1).refine(images[150:]))[-1]]
    lasts += [list(model.refine(image))[-1] for image in images[150:]]
    assert list(lasts[0].decisions) == [last.decisions[0] for last in lasts[1:]] == list(exact)
    assert sum(last.resolution == 1 for last in lasts[1:]) > 35
