"""An image processor's settings, as transformers' image processors read and apply them."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from sooner.errors import SoonerError
from sooner.formats.images import check_pixels
from sooner.kernels.layers import Floats
from sooner.sources.files import unsupported
from sooner.sources.folder import IMAGE_CONFIG, ModelFolder

Size = tuple[int, int]  # width and height, in Pillow's order

_IMAGENET = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}
_CLIP = {"image_mean": (0.48145466, 0.4578275, 0.40821073), "image_std": (0.26862954, 0.26130258, 0.27577711)}
_CROPPED = {"default_to_square": False, "do_center_crop": True, "crop_size": 224, "size": {"shortest_edge": 224}}
_MOBILE_NET = _CROPPED | {"size": {"shortest_edge": 256}, "resample": Image.Resampling.BILINEAR}
# Where each processor's defaults differ from those of `_Settings`.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ViT": {"resample": Image.Resampling.BILINEAR},
    "DeiT": {"size": (256, 256), "do_center_crop": True, "crop_size": 224},
    "Beit": {"crop_size": 224},
    "Bit": _CROPPED | _CLIP,
    "CLIP": _CROPPED | _CLIP,
    "ConvNext": {"size": {"shortest_edge": 384}, "default_to_square": False, "crop_pct": 0.875},
    "EfficientNet": {"size": (346, 346), "crop_size": 289, "rescale_offset": False, "include_top": True},
    "Levit": _CROPPED | _IMAGENET,
    "MobileNetV1": _MOBILE_NET,
    "MobileNetV2": _MOBILE_NET,
    "MobileViT": _CROPPED | {"crop_size": 256, "do_flip_channel_order": True},
    "PoolFormer": _CROPPED | _IMAGENET | {"crop_pct": 0.9},
    "Pvt": _IMAGENET,
    "Segformer": _IMAGENET | {"size": (512, 512), "resample": Image.Resampling.BILINEAR},
    "Siglip": {"default_to_square": False},
}
# Only the processors that have a default for one of these read it.
_OWN_SETTINGS = {"crop_pct", "rescale_offset", "include_top", "do_flip_channel_order"}
_SKIPPED_STEPS = {"MobileViT": {"do_normalize": False}, "Segformer": {"do_center_crop": False}}
# For a file that names no processor: the model types that use another's.
_BORROWERS = {
    "ViT": ("dinat", "ijepa", "swiftformer", "swin", "swinv2", "vit_msn"),
    "Beit": ("data2vec-vision",),
    "Bit": ("dinov2", "focalnet", "hiera"),
    "ConvNext": ("convnextv2", "cvt", "regnet", "resnet"),
    "MobileViT": ("mobilevitv2",),
    "Pvt": ("pvt_v2",),
}
_CLASS_ENDING = re.compile(r"(ImageProcessor(Fast|Pil)?|FeatureExtractor)$")
_CONVNEXT_CROPS_BELOW = 384
_REMEDY = "send pixel_values as a tensor"

_Length = Annotated[int, Field(gt=0, le=8192)]
_SizeSetting = _Length | tuple[_Length, _Length] | dict[str, _Length | None]
_ByChannel = FiniteFloat | tuple[FiniteFloat, FiniteFloat, FiniteFloat]


class _Settings(BaseModel):
    do_resize: bool = True
    size: _SizeSetting = (224, 224)
    default_to_square: bool = True  # what one number means as `size`: both sides, or the shorter one
    resample: Image.Resampling = Image.Resampling.BICUBIC
    crop_pct: float = Field(1.0, gt=0)
    do_center_crop: bool = False
    crop_size: _SizeSetting | None = None
    do_rescale: bool = True
    rescale_factor: FiniteFloat = 1 / 255
    rescale_offset: bool = False
    do_normalize: bool = True
    image_mean: _ByChannel = 0.5
    image_std: _ByChannel = 0.5
    include_top: bool = False
    do_flip_channel_order: bool = False


# In transformers, null does not stand for the default: it switches a step off.
_IF_NULL: dict[str, Any] = {name: False for name, field in _Settings.model_fields.items() if field.annotation is bool}
_IF_NULL["resample"] = Image.Resampling.BILINEAR


@dataclass(frozen=True)
class ImageProcessor:
    resize: Size | int | None  # one number is the length of the shorter side
    resample: Image.Resampling
    crops: tuple[Size, ...]  # each from the centre; one that is larger than the image fills up with black
    values: Floats  # (3, 256): what each level of each of the model's channels becomes
    channels: tuple[int, ...]  # the place in RGB of each of the model's channels

    @property
    def size(self) -> Size | None:
        """Of every result, unless that depends on the image."""
        return self.crops[-1] if self.crops else self.resize if isinstance(self.resize, tuple) else None

    def fitted(self, image: Image.Image, name: str) -> Image.Image:
        """Resized and cropped. Errors begin with `name`."""
        if isinstance(size := self.resize, int):
            longer = int(size * max(image.size) / min(image.size))
            size = (size, longer) if image.width <= image.height else (longer, size)
        if size:
            check_pixels(size, f"{name} is so narrow that it would be resized to")
            image = image.resize(size, self.resample)
        for width, height in self.crops:
            left, top = (image.width - width) // 2, (image.height - height) // 2
            image = image.crop((left, top, left + width, top + height))
        return image

    def pixel_values(self, pixels: NDArray[np.uint8]) -> Floats:
        """From (rows, height, width, 3) to the model's (rows, 3, height, width)."""
        by_channel = [values.take(pixels[..., at]) for values, at in zip(self.values, self.channels, strict=True)]
        return np.stack(by_channel, axis=1)


def read_image_processor(folder: ModelFolder) -> ImageProcessor:
    """A setting that cannot be honoured raises `bad_model`, with its name."""
    kind = _kind(folder)
    stated = {key: _IF_NULL.get(key) if value is None else value for key, value in folder.image_config.items()}
    given = {key: value for key, value in stated.items() if value is not None}
    for name in ("auto_map", "use_square_size"):
        if given.get(name):
            raise refusal(folder, name)
    if given.get("do_pad") and given.get("pad_size"):
        raise refusal(folder, "pad_size")
    read = {key: value for key, value in given.items() if key not in _OWN_SETTINGS or key in _DEFAULTS[kind]}
    try:
        settings = _Settings.model_validate(_DEFAULTS[kind] | read | _SKIPPED_STEPS.get(kind, {}))
    except ValidationError as error:
        raise refusal(folder, str(error.errors()[0]["loc"][0])) from None

    resize, crops = _resizing(kind, settings, folder) if settings.do_resize else (None, [])
    if settings.do_center_crop:
        if not isinstance(crop := _size(settings.crop_size, square=True), tuple):
            raise refusal(folder, "crop_size")
        crops.append(crop)
    if not np.all(settings.image_std):
        raise refusal(folder, "image_std")
    channels = (2, 1, 0) if settings.do_flip_channel_order else (0, 1, 2)
    return ImageProcessor(resize, settings.resample, tuple(crops), _values(settings), channels)


def refusal(folder: ModelFolder, setting: str) -> SoonerError:
    return unsupported(folder.image_file or IMAGE_CONFIG, setting, folder.image_config.get(setting), instead=_REMEDY)


def _kind(folder: ModelFolder) -> str:
    for setting in ("image_processor_type", "feature_extractor_type"):
        if named := folder.image_config.get(setting):
            if (kind := _CLASS_ENDING.sub("", str(named))) not in _DEFAULTS:
                raise refusal(folder, setting)
            return kind
    for kind in _DEFAULTS:
        if folder.model_type.replace("_", "") == kind.lower() or folder.model_type in _BORROWERS.get(kind, ()):
            return kind
    fault = f"{folder.image_file} has no image_processor_type, and {folder.model_type!r} models imply none"
    raise SoonerError(f'{fault}; set one, such as "ViTImageProcessor", or {_REMEDY}', "bad_model")


def _resizing(kind: str, settings: _Settings, folder: ModelFolder) -> tuple[Size | int, list[Size]]:
    """The size to resize to, and any crop that belongs to that step."""
    size = _size(settings.size, square=settings.default_to_square)
    if size is None or (kind == "ConvNext" and isinstance(size, tuple)):
        raise refusal(folder, "size")
    if kind == "PoolFormer" and folder.image_config.get("crop_pct", settings.crop_pct) is not None:
        width, height = size if isinstance(size, tuple) else (size, size)
        enlarged = int(width / settings.crop_pct), int(height / settings.crop_pct)
        return enlarged[0] if width == height else enlarged, []
    if kind == "ConvNext" and isinstance(size, int):
        is_cropped = size < _CONVNEXT_CROPS_BELOW
        return (int(size / settings.crop_pct), [(size, size)]) if is_cropped else ((size, size), [])
    if kind == "Levit" and isinstance(size, int):
        return int(256 / 224 * size), []
    return size, []


def _size(setting: _SizeSetting | None, *, square: bool) -> Size | int | None:
    """None for a form that no classifier is known to use."""
    if isinstance(setting, int):
        return (setting, setting) if square else setting
    if isinstance(setting, tuple):
        return setting[1], setting[0]
    lengths = {key: length for key, length in (setting or {}).items() if length}
    if lengths.keys() == {"height", "width"}:
        return lengths["width"], lengths["height"]
    return lengths["shortest_edge"] if lengths.keys() == {"shortest_edge"} else None


def _values(settings: _Settings) -> Floats:
    levels = np.tile(np.arange(256.0), (3, 1))
    values = (levels * settings.rescale_factor if settings.do_rescale else levels).astype(np.float32)
    mean, deviation = (np.array(each, np.float32).reshape(-1, 1) for each in (settings.image_mean, settings.image_std))
    if settings.do_rescale and settings.rescale_offset:
        values -= 1
    if settings.do_normalize:
        values = (values - mean) / deviation
    return values / deviation if settings.include_top else values
