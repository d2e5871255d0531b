"""The noise of a radar's magnitudes, which sets their level as well as their spread."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from tiemb_jax._background.statistics import median, quantiles, shrunk, shrunk_image
from tiemb_jax._maths.filters import blurred, clipped, known, local_median, quantile_over_time
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise

COMPRESSED = 1.82
"""In decibels: the deviation of compressed noise."""
# A cell's clutter is judged by this quantile over time, so a target may linger for a while.
_QUIET = 0.3
# In its own errors: a difference that is taken in full.
_PLAIN = 3.2


@cellwise
def _logarithm(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, np.nan))


@cellwise
def _exponential(values: Array) -> Array:
    return jnp.exp(values)


def magnitude_scale(frames: Stack, shape: float | None) -> Stack:
    """The sigma in each cell of magnitudes of complex noise, or of K clutter of some `shape`."""
    gains = quantiles(sampled(logs := _logarithm(frames)), [0.5])[0]
    if not np.any(gains > math.log(1e-30)):
        return known(frames, 0) * 0.0 + 1
    step = 2 if len(frames) * 10**frames.rank > 3000 else 4
    image = blurred(known(quantile_over_time(logs - gains), 0), 0.35 * step, closed=True)
    # A slope passes through a median unchanged, and a target that stays in place does not.
    image = blurred(local_median(image, 4, step), 0.5 * step, closed=True)
    error = 1.5 / math.sqrt(len(frames) * (7 * step) ** frames.rank)
    places = _logarithm(shrunk_image(_exponential(image), error))
    quiet = quantile_over_time(logs - gains - places, _QUIET).host()[0]
    places = places + Stack.of(_clutter_map(quiet, len(frames))[None], frames.dtype)
    gains = np.exp(quantiles(sampled(logs - places), [0.5])[0])
    return _exponential(places) * (
        shrunk(gains, frames.layout.cells**-0.5) / _median_magnitude(shape)
    )


def _clutter_map(logs: np.ndarray, frames: int) -> np.ndarray:
    """How far lines and cells plainly differ from the rest, in logarithms from so many frames."""
    logs, found = np.nan_to_num(logs - median(logs)), np.zeros(logs.shape)
    deviation = max(
        0.92 / math.sqrt(frames), 1.48 * float(np.median(np.abs(np.diff(logs)))) / 2**0.5
    )
    for axis in (*(range(logs.ndim) if logs.ndim > 1 else ()), None):
        own, error = logs - found, deviation
        if axis is not None:
            own, error = (
                np.median(own, axis, keepdims=True),
                1.25 * error / math.sqrt(logs.shape[axis]),
            )
        found = found + own * np.clip(np.abs(own) / (_PLAIN * error) * 2 - 1.5, 0, 1)
    return found


@cellwise
def _decibels(frames: Array, scale: Array) -> Array:
    return 10 / math.log(10) * jnp.log(1 + jnp.square(frames / scale) / 2) - 2.59


def compressed(frames: Stack) -> Stack:
    """The decibels of noise and signal over the clutter map, less their mean where there is none.

    That is close to Gaussian, of the deviation `COMPRESSED`.
    """
    return _decibels(frames, magnitude_scale(frames, None))


def from_decibels(frames: Stack, decibel: float) -> Stack:
    """Magnitudes in some unit, of values that step by `decibel` for each."""
    middle = np.median(np.nan_to_num(quantiles(sampled(frames), [0.5])))
    return _exponential(clipped((frames - middle) * (math.log(10) / 20 / float(decibel)), -34, 34))


def _median_magnitude(shape: float | None) -> float:
    if shape is None:
        return math.sqrt(math.log(4))
    texture = special.gammaincinv(shape, (np.arange(400) + 0.5) / 400) / shape
    return float(
        optimize.brentq(lambda x: np.exp(-(x**2) / (2 * texture + 1e-300)).mean() - 0.5, 1e-9, 2)
    )
