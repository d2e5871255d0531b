"""The noise of a radar's magnitudes, which sets their level as well as their spread."""

import math

import numpy as np
from scipy import ndimage, optimize, special

from tiemb_jax._background.images import (
    block_sums,
    each,
    enlarged,
    quantiles,
    sampled,
    shrunk,
    space_of,
)

COMPRESSED = 1.82
# A cell's clutter is judged by this quantile over time, so a target may linger for a while.
_QUIET = 0.3
# In its own errors: a difference that is taken in full.
_PLAIN = 3.2


def magnitude_scale(frames: np.ndarray, shape: float | None) -> np.ndarray:
    """The sigma in each cell of magnitudes of complex noise, or of K clutter of some `shape`."""
    values = np.where(frames > 0, frames, np.nan)
    gains = quantiles(sampled(values), [0.5])[0]
    if not np.any(gains > 1e-30):
        return np.ones_like(frames)
    image = quantiles((values / each(gains, frames)).reshape(len(frames), -1).T, [0.5])
    image = np.where(image > 1e-12, image, 1).reshape(1, *frames.shape[1:])
    step = 2 if len(frames) * 10 ** (frames.ndim - 1) > 3000 else 4
    coarse = block_sums(np.log(image), step) / block_sums(np.ones_like(image), step)
    # A slope passes through a median unchanged, and a target that stays in place does not.
    coarse = ndimage.median_filter(coarse, 7, mode="nearest", axes=space_of(frames))
    error = 1.5 / math.sqrt(len(frames) * (7 * step) ** (frames.ndim - 1))
    places = shrunk(np.exp(enlarged(coarse, step, frames.shape[1:])), error)
    places = places * _clutter_map(values / each(gains, frames) / places)
    gains = shrunk(quantiles(sampled(values / places), [0.5])[0], 1 / math.sqrt(frames[0].size))
    return (places * each(gains, frames) / _median_magnitude(shape)).astype(np.float32)


def _clutter_map(values: np.ndarray) -> np.ndarray:
    """The factor by which lines and cells plainly differ from the rest, in most frames."""
    logs = np.log(quantiles(values.reshape(len(values), -1).T, [_QUIET]).reshape(values.shape[1:]))
    logs, found = np.nan_to_num(logs - np.nanmedian(logs)), np.zeros(values.shape[1:])
    deviation = max(
        0.92 / math.sqrt(len(values)), 1.48 * float(np.median(np.abs(np.diff(logs)))) / 2**0.5
    )
    for axis in (*(range(logs.ndim) if logs.ndim > 1 else ()), None):
        own, error = logs - found, deviation
        if axis is not None:
            own, error = (
                np.median(own, axis, keepdims=True),
                1.25 * error / math.sqrt(logs.shape[axis]),
            )
        found = found + own * np.clip(np.abs(own) / (_PLAIN * error) * 2 - 1.5, 0, 1)
    return np.exp(found)[None]


def compressed(frames: np.ndarray) -> np.ndarray:
    """The decibels of noise and signal over the clutter map, less their mean where there is none.

    That is close to Gaussian, of the deviation `COMPRESSED`.
    """
    power = np.square(frames / magnitude_scale(frames, None)) / 2
    return (10 * np.log10(1 + power) - 2.59).astype(np.float32)


def from_decibels(frames: np.ndarray, decibel: float) -> np.ndarray:
    """Magnitudes in some unit, of values that step by `decibel` for each."""
    middle = np.median(np.nan_to_num(quantiles(sampled(frames), [0.5])))
    return 10 ** np.clip((frames - middle) / (20 * float(decibel)), -15, 15)


def _median_magnitude(shape: float | None) -> float:
    if shape is None:
        return math.sqrt(math.log(4))
    texture = special.gammaincinv(shape, (np.arange(400) + 0.5) / 400) / shape
    return float(
        optimize.brentq(lambda x: np.exp(-(x**2) / (2 * texture + 1e-300)).mean() - 0.5, 1e-9, 2)
    )
