"""PNG, BMP and other pictures."""

import io
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import (
    MOST_CELLS,
    Request,
    Stored,
    check_cells,
    damaged,
    decoding,
    missing_extra,
)

_FORMATS = ("PNG", "BMP", "JPEG", "PPM", "GIF")
_AS_STORED = ("1", "L", "LA", "RGB", "RGBA", "I", "I;16", "I;16B", "F")


def open_stored(path: Path, request: Request) -> Stored:
    """One picture, or the frames of an animation."""
    data = path.read_bytes()
    with _opened(path, data) as image:
        # The further pictures of a camera's JPEG are previews.
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            return _animation(path, data, image)
        pixels = _png(path, data, image) if image.format == "PNG" else None
        if image.format == "PPM":
            pixels = _counts(image)
        if pixels is None:
            upright = ImageOps.exif_transpose(image)
            pixels = np.asarray(upright if image.mode in _AS_STORED else upright.convert("RGB"))
        if pixels.dtype == bool:
            pixels = pixels.astype(np.uint8)
    labels = "YXK"[: pixels.ndim]
    return Stored(str(path), pixels.shape, pixels.dtype, pixels.__getitem__, labels=labels)


def _opened(path: Path, data: bytes) -> Image.Image:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} claims a frame over the limit of {MOST_CELLS:,} cells. "
            "If the file is not damaged, crop or bin the frames."
        ) from None
    except UnidentifiedImageError:
        raise damaged(path, "it does not begin as an image does") from None
    check_cells(path, image.size[::-1])
    return image


def _png(path: Path, data: bytes, image: Image.Image) -> np.ndarray | None:
    """The pixels by imagecodecs, which takes half Pillow's time and keeps 16-bit colour."""
    depth, colour_type = data[24:26]
    if depth < 8 or colour_type == 3 or image.info.keys() & {"transparency", "exif"}:
        return None
    try:
        import imagecodecs
    except ImportError:
        if depth == 16 and colour_type != 0:
            raise missing_extra(path, "imagecodecs", "codecs") from None
        return None
    # libspng is the quicker, and silent where libpng prints warnings, but lacks some layouts.
    if depth == 8 and colour_type != 4:
        return np.asarray(imagecodecs.spng_decode(data))
    return np.asarray(imagecodecs.png_decode(data)) if depth == 16 else None


def _counts(image: Any) -> np.ndarray:
    """The stored values of a Netpbm file, which Pillow stretches to fill its type."""
    details = image.tile[0].args
    most = details[-1] if image.tile[0].codec_name != "raw" and image.mode != "1" else None
    pixels = np.asarray(image)
    if most is None:
        return pixels
    top = 255 if pixels.dtype == np.uint8 else 65535
    return np.rint(pixels * (most / top)).astype(np.uint8 if most < 256 else np.uint16)


def _animation(path: Path, data: bytes, image: Image.Image) -> Stored:
    mode = image.mode if image.format == "PNG" and image.mode in _AS_STORED else "RGB"

    def stream(start: int) -> Iterator[np.ndarray]:
        with decoding(path), _opened(path, data) as frames:
            for frame in itertools.islice(ImageSequence.Iterator(frames), start, None):
                yield np.asarray(frame.convert(mode))

    first = np.asarray(image.convert(mode))
    shape = (getattr(image, "n_frames", 1), *first.shape)
    return Stored(str(path), shape, first.dtype, stream=stream, labels="TYXK"[: len(shape)])
