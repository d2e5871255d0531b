"""Spreads of values that were sampled from frames. NaN marks what is missing."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.readout import sampled, sampled_overall
from tiemb_jax._maths.stacks import Stack, cellwise

# In its own errors: how far a ratio must be from the rest, to be taken for different at all.
_DIFFERENT = 2.5


def quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """[shares, rows] of the values [rows, count] that are not missing."""
    ordered = np.sort(values, axis=1)
    last = np.maximum(np.sum(~np.isnan(ordered), axis=1) - 1, 0)
    return ordered[np.arange(len(values)), np.rint(np.outer(shares, last)).astype(int)]


def median(values: np.ndarray) -> float:
    """Of all the values that are not missing, or 0."""
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else 0.0


def quiet_deviation(values: np.ndarray) -> np.ndarray:
    """The deviation of each row, on the side of its median that has no spots."""
    low, middle, high = np.nan_to_num(quantiles(values, [0.067, 0.5, 0.933]))
    return np.minimum(middle - low, high - middle) / 1.5


def overall_deviation(frames: Stack) -> float:
    """The same of all frames together."""
    return float(quiet_deviation(sampled_overall(frames).reshape(1, -1))[0])


def cells_in(width: float, rank: int) -> float:
    """The number of cells whose noise a Gaussian mean of some width averages."""
    return (2 * math.sqrt(math.pi) * width) ** rank


def shrunk(ratios: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Ratios drawn towards their median, as far as a relative error explains their scatter."""
    logs = np.log(np.where(ratios > 0, ratios, np.nan))
    away = np.nan_to_num(logs - (middle := median(logs)))
    return np.exp(middle + away * np.clip(1 - (_DIFFERENT * error) ** 2 / (away**2 + 1e-12), 0, 1))


def shrunk_image(ratios: Stack, error: float) -> Stack:
    """The same for the cells of an image."""
    return _shrunk(ratios, median(sampled(ratios)) or 1, _DIFFERENT * error)


@cellwise
def _shrunk(ratios: Array, middle: Array, least: Array) -> Array:
    away = jnp.log(jnp.where(ratios > 0, ratios / middle, 1))
    return middle * jnp.exp(away * jnp.clip(1 - least**2 / (away**2 + 1e-12), 0, 1))
