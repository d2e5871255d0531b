"""Arrays as the page holds them: one deflated byte for each cell."""

import base64
import zlib
from typing import Any

import numpy as np

MISSING = 255
_STEPS_PER_DEVIATION = 3
_SMALL = 4096
_MOST_SAMPLES = 1 << 16


def packed(array: np.ndarray) -> str:
    """An array's little-endian bytes, deflated and in base 64."""
    data = array.astype(array.dtype.newbyteorder("<")).tobytes()
    # Noise has no repeats to find, so looking only for runs is faster and no larger.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(deflater.compress(data) + deflater.flush()).decode()


def picture(values: np.ndarray) -> dict[str, Any]:
    """Bytes that stand for `low` + byte × `step`.

    `range` is a dark, a usual and a bright value. `clipped` is the two bytes, or else -1, that also
    stand for all lower and all higher values.
    """
    seen = np.isfinite(values)
    finite, cells = values[seen].astype(np.float64), np.full(values.shape, MISSING, np.uint8)
    if not finite.size:
        return {"low": 0, "step": 1, "range": None, "clipped": [-1, -1], "cells": packed(cells)}
    least, most = finite.min(), finite.max()
    dark, usual, bright = np.percentile(
        finite[:: finite.size // _MOST_SAMPLES | 1], [0.1, 50, 99.9]
    )
    dark, bright = (dark, bright) if bright > dark else (least, most)
    # One hot cell must not take all the levels from the others.
    low, high = max(least, dark - 4 * (bright - dark)), min(most, bright + 4 * (bright - dark))
    step = (high - low) / (MISSING - 1) or 1.0
    if finite.size > _SMALL:
        # Levels much finer than the noise cannot be seen, and would take most of the page.
        noise = 1.05 * np.median(np.abs(np.diff(finite[:_MOST_SAMPLES])))
        step = max(step, min(noise / _STEPS_PER_DEVIATION, (bright - dark) / 16))
    cells[seen] = np.rint((finite.clip(low, high) - low) / step)
    clipped = [0 if low > least else -1, round((high - low) / step) if high < most else -1]
    scale = {"low": low, "step": step, "range": [dark, usual, bright], "clipped": clipped}
    return scale | {"cells": packed(cells)}


def merged(image: np.ndarray, side: int, power: float = 1.0) -> np.ndarray:
    """Sums over squares of cells, divided by a power of the number that are not missing.

    A power of 1 gives means, and 1/2 keeps the variance of independent noise.
    """
    if side == 1:
        return image
    seen = np.isfinite(image)
    with np.errstate(invalid="ignore"):
        return _sums(np.where(seen, image, 0), side) / _sums(seen, side) ** power


def _sums(image: np.ndarray, side: int) -> np.ndarray:
    # Adding whole rows is several times faster than reducing short runs along them.
    for _ in range(2):
        sums = image[::side].astype(np.float64)
        for offset in range(1, side):
            rows = image[offset::side]
            sums[: len(rows)] += rows
        image = sums.T
    return image


def projected(volume: np.ndarray, sign: int) -> np.ndarray:
    """The brightest value along z or, for dark targets (`sign` -1), the darkest.

    For either polarity (0), it is the one that is furthest from the volume's middle value.
    """
    if not sign:
        high, low = projected(volume, 1), projected(volume, -1)
        return np.where(high + low >= np.median(np.nan_to_num(high + low)), high, low)
    return (np.fmax if sign > 0 else np.fmin).reduce(volume, axis=0)


def summed(volume: np.ndarray) -> np.ndarray:
    """The sum along z, scaled so that independent noise keeps its variance."""
    with np.errstate(invalid="ignore"):
        return np.nansum(volume, axis=0) / np.isfinite(volume).sum(axis=0) ** 0.5
