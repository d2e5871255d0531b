"""The few values of a stack that the host needs."""

import math

import numpy as np
from scipy import ndimage

from tiemb_jax._maths.stacks import Stack

# The values of a frame that its statistics are taken from. A quantile is then good to 1%.
_SAMPLES = 1 << 14
# Those of all frames together, which give a skewness to about 0.01.
_OVERALL = 1 << 17


def sampled(frames: Stack | np.ndarray, most: int = _SAMPLES) -> np.ndarray:
    """On the host, up to about `most` cells [frames, cells], spread evenly and alike in each."""
    shape = frames.shape if isinstance(frames, Stack) else frames.shape[1:]
    step = -(-math.prod(shape) // most)
    while step > 1 and math.gcd(step, shape[-1]) > 1:
        step += 1
    if isinstance(frames, Stack):
        return frames.read(lambda _, values: values[:, ::step])
    return frames.reshape(len(frames), -1)[:, ::step]


def sampled_overall(frames: Stack) -> np.ndarray:
    """The same, with enough cells for a statistic that all frames share."""
    return sampled(frames, _OVERALL // len(frames))


def peak_values(frames: Stack) -> np.ndarray:
    """On the host, the greatest value of each frame."""
    return frames.read(lambda _, values: np.fmax.reduce(values, axis=1))


def nonzero(frames: Stack) -> tuple[np.ndarray, np.ndarray]:
    """On the host, the indices [values, 1 + axes] of the values that are not 0, and those."""

    def pick(rows: slice, values: np.ndarray) -> np.ndarray:
        index = np.flatnonzero(values != 0)
        return np.column_stack([index + rows.start * values.shape[1], values.flat[index]])

    index, values = frames.read(pick).T
    return np.column_stack(
        np.unravel_index(index.astype(int), (len(frames), *frames.shape))
    ), values


def values_at(frames: Stack, frame: np.ndarray, places: np.ndarray) -> np.ndarray:
    """On the host, the values at places [..., points, axes] in their frames, or 0 beyond."""
    order = np.argsort(frame, kind="stable")

    def pick(rows: slice, values: np.ndarray) -> np.ndarray:
        own = order[slice(*np.searchsorted(frame[order], [rows.start, rows.stop]))]
        where = np.moveaxis(places[..., own, :], -1, 0)
        numbers = np.broadcast_to(frame[own] - rows.start, where.shape[1:])
        values = values.reshape(-1, *frames.shape)
        return ndimage.map_coordinates(values, [numbers, *where], float, order=1).T

    return frames.read(pick)[np.argsort(order)].T
