"""Arrays that a model file names: a picture of a spot, or a value for each frame."""

import math
from pathlib import Path

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.detect import open_path
from tiemb_jax._files.stored import Request, Stored, decoding, stacked, whole
from tiemb_jax._files.text import PathLike

_MOST_SAMPLES = 1 << 22


def load_image(path: PathLike) -> np.ndarray:
    """The one image, profile or volume in a file, in grey and without axes of length one."""
    stored = open_path(path, Request())
    if math.prod(stored.shape) > _MOST_SAMPLES:
        raise InputError(f"{path} has over {_MOST_SAMPLES:,} samples. Crop it to the spot.")
    values = _values(stored).astype(float)
    if stored.labels is not None and "K" in stored.labels:
        colours = np.moveaxis(values, stored.labels.index("K"), 0)
        values = colours[:3].mean(axis=0) if len(colours) > 2 else colours[0]
    return values.squeeze()


def load_series(path: PathLike) -> np.ndarray:
    """The array in a file, whose first axis counts frames. A .npy file is mapped, not read."""
    stored = open_path(path, Request())
    if Path(path).suffix.lower() == ".npy":
        with decoding(path):
            return np.load(path, mmap_mode="r", allow_pickle=False)
    values = _values(stored)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _values(stored: Stored) -> np.ndarray:
    if stored.dtype.kind not in "iuf":
        raise InputError(f"{stored.name} holds {stored.dtype}. The model needs real numbers.")
    with decoding(stored.name):
        if stored.read is not None:
            values = stored.read(whole(stored.shape))
        else:
            assert stored.stream is not None
            values = stacked(list(stored.stream(0)))
    return (
        np.ma.filled(values.astype(float), np.nan)
        if np.ma.is_masked(values)
        else np.asarray(values)
    )
