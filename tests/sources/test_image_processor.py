"""Image processors, and whole folders, against transformers."""

import json

import numpy as np
import pytest

import sooner
from photographs import encoded, picture
from required_tools import need_package
from sooner.formats.images import read_image
from sooner.sources.folder import read_folder
from sooner.sources.image_processor import read_image_processor

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

MODEL_TYPES = [
    "vit",
    "deit",
    "beit",
    "bit",
    "clip",
    "convnext",
    "efficientnet",
    "levit",
    "mobilenet_v1",
    "mobilenet_v2",
    "mobilevit",
    "poolformer",
    "pvt",
    "segformer",
    "siglip",
    "dinat",
    "ijepa",
    "swiftformer",
    "swin",
    "swinv2",
    "vit_msn",
    "data2vec-vision",
    "dinov2",
    "focalnet",
    "hiera",
    "convnextv2",
    "cvt",
    "regnet",
    "resnet",
    "mobilevitv2",
    "pvt_v2",
]
CHOICES = {
    "size": [31, 400, [20, 33], {"height": 40, "width": 25}, {"height": 30, "width": 30}, {"shortest_edge": 29}, None],
    "crop_size": [21, 45, {"height": 18, "width": 27}],
    "crop_pct": [0.8, 1.0, None],
    "resample": [0, 1, 2, 3, None],
    "rescale_factor": [1 / 127.5],
    "image_mean": [0.3, [0.1, 0.2, 0.7]],
    "image_std": [0.4, [0.3, 0.2, 0.6]],
} | {
    name: [True, False, None]
    for name in [
        "do_resize",
        "do_center_crop",
        "do_rescale",
        "do_normalize",
        "do_convert_rgb",
        "do_flip_channel_order",
        "do_pad",
        "do_reduce_labels",
        "rescale_offset",
        "include_top",
        "default_to_square",
    ]
}


@pytest.mark.parametrize("model_type", MODEL_TYPES)
def test_random_settings_give_the_same_pixel_values(tmp_path, model_type):
    need_package("transformers")
    from transformers.models.auto.image_processing_auto import AutoImageProcessor

    random, compared = np.random.default_rng(MODEL_TYPES.index(model_type)), 0
    (tmp_path / "config.json").write_text(json.dumps({"model_type": model_type}))
    for share in [0, *[0.35] * 12]:
        settings = {name: each[random.integers(len(each))] for name, each in CHOICES.items() if random.random() < share}
        (tmp_path / "preprocessor_config.json").write_text(json.dumps(settings))
        image = picture(size=tuple(random.integers(15, 70, 2).tolist()))
        try:
            expected = AutoImageProcessor.from_pretrained(tmp_path, backend="pil")(image)["pixel_values"][0]
        except (ValueError, TypeError, AttributeError):
            continue
        processor = read_image_processor(read_folder(tmp_path))
        pixels = np.asarray(processor.fitted(read_image(encoded(image), "it"), "it"))
        actual = processor.pixel_values(pixels[np.newaxis])[0]
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5, err_msg=str(settings))
        compared += 1
    assert compared > 3


def test_a_saved_folder_gives_what_the_pipeline_gives(tmp_path):
    torch, transformers = need_package("torch"), need_package("transformers")
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 128}
    config = transformers.ViTConfig(image_size=32, patch_size=8, num_labels=4, initializer_range=0.2, **sizes)
    torch.manual_seed(0)
    transformers.ViTForImageClassification(config).save_pretrained(folder := tmp_path / "saved")
    # The crop is switched off, so its size must not become the graph's.
    settings = {"image_processor_type": "BeitImageProcessor", "size": 32, "crop_size": 24}
    (folder / "preprocessor_config.json").write_text(json.dumps(settings))
    picture().convert("CMYK").save(path := tmp_path / "a.jpg")

    processor = transformers.BeitImageProcessorPil.from_pretrained(folder)
    expected = transformers.pipeline("image-classification", str(folder), image_processor=processor)(str(path))
    event = sooner.load(folder, threads=1).predict(path)
    assert event.decisions[0] == expected[0]["label"]
    np.testing.assert_allclose(np.sort(event.probabilities[0])[::-1], [each["score"] for each in expected], atol=1e-4)
