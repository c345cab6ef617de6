"""A label, or a list of labels or a scorer's values for each photograph."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.images import MAX_PIXELS, images_in, read_image
from sooner.runtime.program import Carry, Program, Step, Wrapper
from sooner.runtime.signature import Signature, Tensors, TensorSpec
from sooner.sources.folder import IMAGE_CONFIG, ModelFolder
from sooner.sources.image_processor import ImageProcessor, Size, read_image_processor, refusal
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import StopOptions
from sooner.tasks.task import OnTokens, Question, Task

# Prepared photographs, (rows, height, width, 3) uint8: a quarter of the memory of the graph's own input.
PIXELS = "sooner/pixels"
# A photograph counts toward a request's limit of tokens as a vision transformer's usual patches would.
_PIXELS_PER_TOKEN = 16 * 16


def takes_pixels(signature: Signature) -> bool:
    return [(len(spec.shape), spec.dtype.startswith("float")) for spec in signature.inputs] == [(4, True)]


def images_refused(fault: SoonerError | None) -> SoonerError:
    """For a graph that takes pixels. `fault` is what making its task raised."""
    cause = fault or f"it is no classifier with a {IMAGE_CONFIG} beside it; add that file, or send its tensors"
    return SoonerError(f"this model takes no image files: {cause}", "bad_value")


class ImageClassification(Task):
    name = "image-classification"
    takes_images = gives_labels = True
    bytes_per_token = 3 * _PIXELS_PER_TOKEN

    def __init__(self, decision: Decision, folder: ModelFolder, graph_input: TensorSpec) -> None:
        super().__init__(decision)
        self._processor = read_image_processor(folder)
        self._size = _size_of_rows(self._processor, folder, graph_input)

    def accepts(self, x: Any) -> bool:
        return self._is_prepared(x) or images_in(x) is not None

    def count_rows(self, x: Any) -> int:
        return len(images_in(x) or ())

    def prepare(self, x: Any, on_tokens: OnTokens | None = None) -> Tensors:
        if self._is_prepared(x):
            return dict(x)
        images = images_in(x) or [x]
        pixels = np.empty((len(images), *self._size[::-1], 3), np.uint8)
        for index, given in enumerate(images):
            if on_tokens:
                on_tokens(self._size[0] * self._size[1] // _PIXELS_PER_TOKEN)
            name = f"the image at [{index}]" if len(images) > 1 else "the image"
            pixels[index] = self._pixels(given, os.fspath(given) if isinstance(given, os.PathLike) else name)
        return {PIXELS: pixels}

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        return super().ask(self.prepare(x, on_tokens), options)

    def program_on(self, graph: Program) -> "ImageProgram":
        return ImageProgram(graph, self._processor, self._size)

    def graph_inputs(self, graph: Program, inputs: Tensors, resolution: int) -> list[Tensors]:
        return [self.program_on(graph).graph_inputs(inputs[PIXELS])]

    def describe(self) -> dict[str, Any]:
        return {"image": {"width": self._size[0], "height": self._size[1], "max_pixels": MAX_PIXELS}}

    def fingerprint_parts(self) -> list[Any]:
        processor = self._processor
        return [processor.resize, processor.resample, processor.crops, processor.values.tolist(), processor.channels]

    def _is_prepared(self, x: Any) -> bool:
        pixels = x.get(PIXELS) if isinstance(x, Mapping) and len(x) == 1 else None
        if not isinstance(pixels, np.ndarray) or not pixels.size:
            return False
        return bool(pixels.dtype == np.uint8 and pixels.shape[1:] == (*self._size[::-1], 3))

    def _pixels(self, given: Any, name: str) -> NDArray[np.uint8]:
        image = self._processor.fitted(read_image(given, name), name)
        if image.size != self._size:
            fault = f"{IMAGE_CONFIG} makes {name} {image.width} × {image.height} pixels"
            raise SoonerError(f"{fault}; crop it so that it becomes {self._size[0]} × {self._size[1]}", "bad_shape")
        return np.asarray(image)


class ImageScoring(ImageClassification):
    name = "scoring"

    def __init__(self, decision: Decision, folder: ModelFolder, graph_input: TensorSpec) -> None:
        super().__init__(decision, folder, graph_input)
        self.score_function = "none" if folder.is_regression else "sigmoid"


class ImageProgram(Wrapper):
    """The graph, with PIXELS as its one input."""

    def __init__(self, graph: Program, processor: ImageProcessor, size: Size) -> None:
        super().__init__(graph)
        self._processor = processor
        inputs = (TensorSpec(PIXELS, "uint8", (None, *size[::-1], 3)),)
        self.signature = replace(graph.signature, inputs=inputs, optional_inputs=(), independent_rows=True)

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        if self.inner.signature.independent_rows:
            return self.inner.run(self.graph_inputs(inputs[PIXELS]), resolution, carry)
        steps = [self.inner.run(self.graph_inputs(row[np.newaxis]), resolution, None) for row in inputs[PIXELS]]
        return Step(
            outputs={name: np.concatenate([step.outputs[name] for step in steps]) for name in steps[0].outputs},
            scores=np.concatenate([step.scores for step in steps]),
            noise=np.concatenate([step.noise for step in steps]),
            carry=None,
        )

    def graph_inputs(self, pixels: NDArray[np.uint8]) -> Tensors:
        (spec,) = self.inner.signature.inputs
        return {spec.name: self._processor.pixel_values(pixels).astype(spec.dtype, copy=False)}


def _size_of_rows(processor: ImageProcessor, folder: ModelFolder, graph_input: TensorSpec) -> Size:
    _, channels, height, width = graph_input.shape
    size = processor.size or (width and height and (width, height))
    if not size:
        raise refusal(folder, "size" if processor.resize else "do_resize")
    if not all(taken in (None, given) for taken, given in zip((channels, width, height), (3, *size), strict=True)):
        fault = f"{folder.image_file} gives images the size (3, {size[1]}, {size[0]})"
        remedy = "use the file that the model was trained with"
        raise SoonerError(f"{fault}, and the graph takes {graph_input.shape_text}; {remedy}", "bad_model")
    return size
