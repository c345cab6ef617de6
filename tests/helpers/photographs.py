"""Image files, and a small classifier of them."""

import io
import json

import numpy as np
from PIL import Image

from onnx_graphs import GraphBuilder

LABELS = ["cat", "dog", "owl"]
SIDE = 24


def picture(seed=0, size=(50, 37)):
    """Smooth, with a colour of its own."""
    random = np.random.default_rng(seed)
    patches = random.integers(0, 128, (4, 5, 3)) + random.integers(0, 128, 3)
    return Image.fromarray(patches.astype(np.uint8)).resize(size, Image.Resampling.BICUBIC)


def encoded(image, format="PNG", **options):
    file = io.BytesIO()
    image.save(file, format, **options)
    return file.getvalue()


def image_classifier(folder, **processor):
    """A folder as transformers and an exporter would leave it. `processor` goes into preprocessor_config.json."""
    g = GraphBuilder()
    pixels = g.input("n", 3, SIDE, SIDE, name="pixel_values")
    patches = g.Reshape(g.Conv(pixels, g.weights(200, 3, 4, 4), strides=[4, 4]), [0, 200, -1])
    states = g.Tanh(g.dense(g.Add(g.Transpose(patches, perm=[0, 2, 1]), g.weights(1, 36, 200)), 200, 200))
    folder.mkdir(exist_ok=True)
    g.save(folder, g.MatMul(g.ReduceMean(states, axes=[1], keepdims=0), g.weights(200, len(LABELS)) * 40))
    config = {"model_type": "vit", "architectures": ["ViTForImageClassification"], "id2label": dict(enumerate(LABELS))}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "preprocessor_config.json").write_text(json.dumps({"size": SIDE} | processor))
    return folder
