"""The noise of a radar's magnitudes, which sets their level as well as their spread."""

import math

import numpy as np
from scipy import ndimage, optimize, special

from tiemb_jax._scene.images import block_sums, each, enlarged, quantiles, sampled, shrunk, space_of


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
    gains = shrunk(quantiles(sampled(values / places), [0.5])[0], 1 / math.sqrt(frames[0].size))
    return (places * each(gains, frames) / _median_magnitude(shape)).astype(np.float32)


def _median_magnitude(shape: float | None) -> float:
    if shape is None:
        return math.sqrt(math.log(4))
    texture = special.gammaincinv(shape, (np.arange(400) + 0.5) / 400) / shape
    return float(
        optimize.brentq(lambda x: np.exp(-(x**2) / (2 * texture + 1e-300)).mean() - 0.5, 1e-9, 2)
    )
