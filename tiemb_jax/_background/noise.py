"""The size of the noise in each cell of each frame."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from tiemb_jax._background.poses import Poses
from tiemb_jax._background.statistics import (
    cells_in,
    quantiles,
    quiet_deviation,
    shrunk,
    shrunk_image,
)
from tiemb_jax._maths.filters import blurred, constant, finest, lingering, local_mean, only, ratio
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise

# A square counts for no more than this many variances, so that spikes and spots do not. In the map
# of clutter it is more, since that may be far above the noise.
_MOST, _MOST_CLUTTER = 16.0, 32.0
# The values of a span that a law is fitted to, which gives its terms to about 1%.
_SAMPLES = 1 << 16
# The width in cells over which the noise of a sensor may differ, apart from the level.
_PATCH = 6.0
# The squared slope of an edge, in deviations a cell, at which a poor fit shows.
_STRONG = 3.0
# Clutter that lasts this many frames misleads the filter as a slow target would.
_LASTING = 4


def _law(squares: np.ndarray, terms: np.ndarray, first: np.ndarray, steps: int) -> np.ndarray:
    """Factors, none negative, for which `factors @ terms` is the mean of the squares."""
    variance, scale = first, np.sqrt(np.mean(terms**2, axis=1)) + 1e-30
    for _ in range(steps):
        used = terms / scale[:, None] / variance
        normal = used @ used.T
        root = np.linalg.cholesky(normal + 1e-9 * np.trace(normal) * np.eye(len(terms)) + 1e-300).T
        target = np.linalg.solve(root.T, used @ np.minimum(squares / variance, _MOST))
        factors = optimize.nnls(root, target)[0] / scale
        variance = np.maximum(factors @ terms, 0.03 * variance)
    return factors


@cellwise
def _against_law(level: Array, fine: Array, law: Array) -> tuple[Array, Array, Array]:
    darkest, base, slope = law
    variance, seen = base + slope * jnp.maximum(level - darkest, 0), ~jnp.isnan(fine)
    return variance, jnp.where(seen, jnp.minimum(fine**2 / variance, _MOST), 0), seen


@cellwise
def _at_least(variance: Array, factor: Array, least: Array) -> Array:
    return jnp.maximum(variance * factor, least)


def cell_variance(left: Stack, level: Stack, quiet: Stack, least: float) -> Stack:
    """The variance of each cell's own noise, from the finest detail of what the scene leaves.

    It is a line in the level, times a factor for each frame and a smooth factor for each place.
    """
    count, most = len(left), max(_SAMPLES // len(left), 2048)
    if np.isnan(some := sampled(fine := finest(only(left, quiet)), most)).mean() > 0.9:
        some = sampled(fine := finest(left), most)
    if not (seen := np.abs(some) > 0).any():
        return constant(left, least**2) * np.ones(count)
    levels, some = (
        np.broadcast_to(sampled(level, most), some.shape)[seen],
        some[seen].astype(float) ** 2,
    )
    counts, numbers = np.maximum(seen.sum(axis=1), 1), np.nonzero(seen)[0]
    darkest, few = np.quantile(levels, 0.005), slice(None, None, 1 + len(some) // _SAMPLES)
    terms = np.stack([np.ones(len(numbers)), np.maximum(levels - darkest, 0)])
    line, factors = (np.bincount(numbers, some, count) / counts)[numbers], np.ones(count)
    for _ in range(3):
        base, slope = _law((some / factors[numbers])[few], terms[:, few], line[few], 2)
        base = max(base, 0.01 * slope * terms[1].mean())
        line = base + slope * terms[1]
        own = np.minimum(some / line, _MOST * factors[numbers])
        factors = shrunk(np.bincount(numbers, own, count) / counts, np.sqrt(3 / counts))
    law = np.column_stack([darkest + 0 * factors, base * factors, slope * factors])
    variance, ratios, shown = _against_law(level, fine, law)
    looks = shown.sum()
    error = math.sqrt(4 / (max(count * seen.mean(), 1) * cells_in(_PATCH, left.rank)))
    smooth = shrunk_image(local_mean(ratio(ratios.sum(), looks), looks, _PATCH, 1), error)
    return _at_least(variance, smooth, least**2)


def _one_side(scores: Array, sign: Array) -> Array:
    """Squares whose mean is the variance, from the side without targets if that is known."""
    return jnp.where(
        sign == 0, jnp.minimum(scores**2, _MOST), 2 * jnp.minimum(sign * scores, 0) ** 2
    )


@cellwise
def _along_edges(edges: Array, usual: Array, share: Array, slope: Array) -> Array:
    return jnp.maximum(usual, share * usual + slope * edges)


@cellwise
def _excess(scores: Array, variance: Array, quiet: Array, sign: Array, gain: Array) -> Array:
    own = jnp.minimum(_one_side(gain * scores, sign) / variance, _MOST_CLUTTER)
    return jnp.where(quiet > 0, own, 0)


@cellwise
def _by_place(brief: Array, slow: Array, looks: Array) -> Array:
    def sure(ratios: Array, count: Array) -> Array:
        excess = jnp.maximum(ratios - 1, 0)
        return 1 + excess * jnp.clip(1 - 3**2 * 5 / (count + 1) / (excess**2 + 1e-9), 0, 1)

    # Brief and moving targets are misled as by one frame, and slow ones as by all that lasts.
    brief, slow = sure(brief, looks), sure(slow, looks / _LASTING)
    return jnp.sqrt(brief * jnp.maximum(brief, slow))


def clutter_factor(
    scores: Stack, quiet: Stack, edges: Stack, poses: Poses, width: float, sign: int
) -> Stack:
    """The variance of a matched filter whose `scores` would have 1, were the noise all there is.

    It is measured on the side that has no targets: for each frame, against the strength of the
    scene's `edges`, and for each place in the scene.
    """
    cells, share, slope = cells_in(width, scores.rank), 1.0, 0.0
    some, strength = sampled(scores), sampled(edges)
    deviations = quiet_deviation(np.where(some, some, np.nan))
    usual = np.maximum(shrunk(deviations**2, 3.5 * math.sqrt(cells / scores.layout.cells)), 1)
    rich = np.flatnonzero((sampled(quiet) > 0) & (strength > 0.1))
    if (
        len(rich := rich[:: 1 + len(rich) // _SAMPLES])
        > 10 * cells * some.shape[1] / scores.layout.cells + 20
    ):
        base, own = usual[rich // some.shape[1]], some.flat[rich].astype(float)
        own = 2 * np.minimum(sign * own, 0) ** 2 if sign else np.minimum(own**2, _MOST)
        terms = np.stack([base, strength.flat[rich]]) / base
        share, slope = _law(own / base, terms, terms.sum(axis=0), 4)
    variance = _along_edges(edges, usual, min(share, 1), slope)
    looks, patch, places = poses.to_canvas(quiet).sum(), 1.5 * width, []
    for values, gain in ((scores, 1), (lingering(scores, _LASTING), _LASTING**0.5)):
        sums = poses.to_canvas(_excess(values, variance, quiet, sign, gain)).sum()
        places.append(local_mean(ratio(sums, looks), looks, patch, 1))
    count = blurred(looks, patch, closed=True) * (1 + 2 * (patch / width) ** 2) ** (scores.rank / 2)
    return variance * poses.to_frames(_by_place(*places, count))


@cellwise
def _with_misfit(factor: Array, edges: Array, excess: Array) -> Array:
    return factor * (1 + excess * edges / (edges + _STRONG / 3))


def with_misfit(factor: Stack, scores: Stack, edges: Stack, width: float) -> Stack:
    """The clutter factor, raised in those frames that it falls short in on strong `edges`."""
    strong = sampled(edges) > _STRONG
    squares = np.where(strong, sampled(scores) ** 2 / sampled(factor), np.nan)
    chance = 2 * np.sqrt(
        cells_in(width, scores.rank) / (strong.mean(axis=1) * scores.layout.cells + 1e-9)
    )
    excess = np.nan_to_num(quantiles(squares, [0.5])[0]) / 0.455 / (1 + chance) - 1
    return _with_misfit(factor, edges, np.maximum(excess, 0))
