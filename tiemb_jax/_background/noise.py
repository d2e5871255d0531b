"""The size of the noise in each cell of each frame."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from tiemb_jax._background.images import (
    each,
    lingering,
    local_mean,
    mixed_difference,
    quiet_deviation,
    sampled,
    shrunk,
    zeroed,
)
from tiemb_jax._background.registration import Poses
from tiemb_jax._maths.threads import by_frames, framewise

# A square counts for no more than this many variances, so that spikes and spots do not.
_MOST = 16.0

# In the map of clutter it is more, since that may be far above the noise.
_MOST_CLUTTER = 32.0
_SAMPLES = 1 << 17
# The width in cells over which the noise of a sensor may differ, apart from the level.
_PATCH = 6.0
# The squared slope of an edge, in deviations a cell, at which a poor fit shows.
_STRONG = 3.0
# Clutter that lasts this many frames misleads the filter as a target would.
_LASTING = 4


def _law(squares: np.ndarray, terms: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Factors, none negative, for which `factors @ terms` is the mean of the squares."""
    variance, scale = first, np.sqrt(np.mean(terms**2, axis=1)) + 1e-30
    for _ in range(4):
        used = terms / scale[:, None] / variance
        normal = used @ used.T
        root = np.linalg.cholesky(normal + 1e-9 * np.trace(normal) * np.eye(len(terms)) + 1e-300).T
        target = np.linalg.solve(root.T, used @ np.minimum(squares / variance, _MOST))
        factors = optimize.nnls(root, target)[0] / scale
        variance = np.maximum(factors @ terms, 0.03 * variance)
    return factors


def cell_variance(
    left: np.ndarray, level: np.ndarray, quiet: np.ndarray, least: float
) -> np.ndarray:
    """The variance of each cell's own noise, from the finest detail of what the scene leaves.

    It is a line in the level, times a factor for each frame and a smooth factor for each place.
    """
    squares = _fine_squares(left, quiet)
    if np.isnan(sampled(squares)).mean() > 0.9:
        squares = _fine_squares(left, np.True_)
    some, levels = (
        sampled(a, max(_SAMPLES // len(left), 256)).astype(float) for a in (squares, level)
    )
    seen = some > 0
    if not seen.any():
        return np.full_like(left, least**2)
    counts, numbers = np.maximum(seen.sum(axis=1), 1), np.nonzero(seen)[0]
    darkest = np.quantile(levels[seen], 0.005)
    terms = np.stack([np.ones(len(numbers)), np.maximum(levels[seen] - darkest, 0)])
    some = some[seen]
    line = (np.bincount(numbers, some, len(left)) / counts)[numbers]
    factors = np.ones(len(left))
    for _ in range(3):
        base, slope = _law(some / factors[numbers], terms, line)
        base = max(base, 0.01 * slope * terms[1].mean())
        line = base + slope * terms[1]
        own = np.minimum(some / line, _MOST * factors[numbers])
        factors = shrunk(np.bincount(numbers, own, len(left)) / counts, np.sqrt(3 / counts))

    def against_law(level: np.ndarray, squares: np.ndarray, factors: np.ndarray) -> Any:
        variance = np.float32(slope) * np.maximum(level - np.float32(darkest), 0) + np.float32(base)
        variance *= factors
        return variance, zeroed(np.minimum(squares / variance, _MOST)), squares >= 0

    variance, ratios, seen = by_frames(against_law, level, squares, each(factors, left))
    looks = seen.sum(axis=0, dtype=np.int32)[None]
    ratios = ratios.sum(axis=0) / np.maximum(looks, 1)
    error = math.sqrt(
        4 / (max(looks.mean(), 1) * (2 * math.sqrt(math.pi) * _PATCH) ** (left.ndim - 1))
    )
    smooth = shrunk(local_mean(ratios, looks, _PATCH, 1), error).astype(np.float32)
    return by_frames(lambda own: np.maximum(own * smooth, np.float32(least**2)), variance)


@framewise
def _fine_squares(left: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    squares = mixed_difference(np.where(quiet, left, np.nan)) ** 2
    return np.pad(squares, [(0, 0)] + [(0, 1)] * (left.ndim - 1), constant_values=np.nan)


def clutter_factor(
    scores: np.ndarray, quiet: np.ndarray, edges: np.ndarray, poses: Poses, width: float, sign: int
) -> np.ndarray:
    """The variance of a matched filter whose `scores` would have 1, were the noise all there is.

    It is measured on the side that has no targets: for each frame, against the strength of the
    scene's `edges`, and for each place in the scene.
    """
    rank, cells = scores.ndim - 1, (2 * math.sqrt(math.pi) * width) ** (scores.ndim - 1)
    deviations = np.nan_to_num(quiet_deviation(np.where(some := sampled(scores), some, np.nan)))
    own = shrunk(deviations**2, 3.5 * math.sqrt(cells / scores[0].size))
    variance = np.broadcast_to(each(np.maximum(own, 1), scores), scores.shape)
    lasting = lingering(scores, _LASTING)
    if edges.any():
        rich = quiet & (edges > 0.1)
        cells_used = np.flatnonzero(rich)[:: 1 + rich.sum() // _SAMPLES]
        if len(cells_used) > 10 * cells:
            base, strength = (a.flat[cells_used].astype(float) for a in (variance, edges))
            factors = _law(
                _one_side(scores.take(cells_used), sign) / base,
                np.stack([base / base, strength / base]),
                1 + strength / base,
            )
            share, slope = min(float(factors[0]), 1), float(factors[1])
            variance = by_frames(lambda v, e: np.maximum(v, share * v + slope * e), variance, edges)
    looks = poses.to_canvas(quiet.astype(np.float32), 0).sum(axis=0)[None]
    patch = 1.5 * width
    places = []

    @framewise
    def ratios(values: np.ndarray, variance: np.ndarray, quiet: np.ndarray, gain: float) -> Any:
        return quiet * np.minimum(_one_side(values * gain, sign) / variance, _MOST_CLUTTER)

    for values, independent in ((scores, 1), (lasting, 1 / _LASTING)):
        own = ratios(values, variance, quiet, independent**-0.5)
        total = poses.to_canvas(own, 0).sum(axis=0)
        ratio = local_mean(total / np.maximum(looks, 1), looks, patch, 1)
        count = (
            local_mean(looks, np.ones(()), patch)
            * independent
            * (1 + 2 * (patch / width) ** 2) ** (rank / 2)
        )
        excess = np.maximum(ratio - 1, 0)
        places.append(excess * np.clip(1 - 3**2 * 5 / (count + 1) / (excess**2 + 1e-9), 0, 1))
    # Brief and moving targets are misled as by one frame, and slow ones as by all that lasts.
    factor = np.sqrt((1 + places[0]) * (1 + np.maximum(*places)))
    return variance * poses.to_frames(factor[0].astype(np.float32), 1)


def misfit_factor(squares: np.ndarray, edges: np.ndarray, width: float) -> np.ndarray:
    """By how much each frame's squared scores exceed 1 on the scene's strong `edges`."""
    cells, factors = (2 * math.sqrt(math.pi) * width) ** (squares.ndim - 1), np.ones(len(squares))
    for number, (own, strong) in enumerate(zip(squares, edges > _STRONG, strict=True)):
        if count := strong.sum():
            factors[number] = np.median(own[strong]) / 0.455 / (1 + 2 * math.sqrt(cells / count))
    return 1 + each(np.maximum(factors - 1, 0), squares) * edges / (edges + _STRONG / 3)


def _one_side(scores: np.ndarray, sign: int) -> np.ndarray:
    """Squares whose mean is the variance, from the side without targets if that is known."""
    return 2 * np.minimum(sign * scores, 0) ** 2 if sign else np.minimum(scores**2, _MOST)
