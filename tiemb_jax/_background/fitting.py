"""Fitting the scene to each frame, and the frame's own stripes and haze."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.statistics import cells_in, median, quantiles
from tiemb_jax._maths.filters import (
    block_sums,
    blurred,
    enlarged,
    laplacian,
    line_sums,
    local_mean,
    local_median,
    round_step,
    slope,
    spread_out,
)
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import Stack, cellwise, places_of

# The cells that a frame is fitted on. The fit then adds 3% of the noise's deviation.
_MOST_CELLS = 12_000
# In widths of a spot: a frame's own hazes, the parts of a scene that have their own gain, the
# least patch of haze, and the blocks in which all those are measured.
_HAZES, _PART, _PATCH, _BLOCK = (10.0, 3.5), 5.0, 2.5, 1.7
# A part of a frame is fitted only as far as it stands out by more than so many deviations.
_PLAIN = 3.0
# Stripes and haze are fitted if they have so many times the power that noise would give them.
_STRIPED, _HAZY = 1 / 0.7, 2.5
# So many frames tell whether there are stripes.
_TELLING = 4


def _terms(views: Stack, width: float) -> list[Stack]:
    """Images whose sums give any small change of gain, blur, place and lighting."""
    views, axes = views - sampled(views).mean(axis=1), range(views.rank)
    bands = [views - blurred(views, own, closed=True) for own in (0.8, 1.2 * width, 4 * width)]
    slopes = [slope(views, axis=axis) for axis in axes]
    bends = [slope(slopes[a], axis=b) for a, b in itertools.combinations_with_replacement(axes, 2)]
    ramps = [own * (2 / n) - 1 for own, n in zip(places_of(views.shape), views.shape, strict=True)]
    return [views, ramps[0] * 0 + 1, *ramps, laplacian(laplacian(views)), *bands, *slopes, *bends]


@cellwise
def _combined(terms: list[Array], factors: Array) -> Array:
    return total(map(jnp.multiply, terms, factors))


def telling_places(scene: Stack) -> np.ndarray | None:
    """Flat indices that are spread over a scene and hold its finest detail, or None for all."""
    if (cells := scene.layout.cells) <= 1.5 * _MOST_CELLS:
        return None
    detail = np.abs((scene - blurred(scene, 0.8, closed=True)).host().ravel())
    spread = np.random.default_rng(0).integers(cells, size=_MOST_CELLS // 2)
    return np.union1d(spread, np.argpartition(detail, -_MOST_CELLS // 2)[-_MOST_CELLS // 2 :])


def fitted(
    frames: Stack, views: Stack, weights: Stack, cells: np.ndarray | None, width: float
) -> tuple[Stack, np.ndarray]:
    """The scene as each frame shows it, and its gain there, from some `cells` [frames, cells].

    One view, and then one row of cells, may serve all frames.
    """

    def taken(stack: Stack, index: np.ndarray | None) -> np.ndarray:
        if index is None or len(index) == 1:
            return stack.read(lambda _, own: own if index is None else own.take(index[0], axis=1))
        if len(stack) == 1:
            return stack.read(lambda _, own: own[0].take(index))
        return stack.read(lambda rows, own: np.take_along_axis(own, index[rows], axis=1))

    cells = cells[:1] if cells is not None and len(views) == 1 else cells
    values, trust = np.nan_to_num(taken(frames, cells)), taken(weights, cells)
    levels, gains = [], np.zeros(len(frames))
    for rows, part in views.parts() if len(views) > 1 else [(slice(0, len(frames)), views)]:
        terms, index = _terms(part, width), None if cells is None else cells[rows]
        used = np.stack(np.broadcast_arrays(*(taken(own, index) for own in terms)), axis=1)
        normal, target = map(
            np.array,
            zip(
                *map(_sums, itertools.cycle(used.astype(float)), trust[rows], values[rows]),
                strict=True,
            ),
        )
        scale = np.sqrt(np.diagonal(normal, 0, 1, 2))[..., None] + 1e-30
        ridge = np.diag(np.where(np.arange(len(terms)) < 2, 1e-9, 1e-5))
        factors = np.linalg.solve(normal / (scale * scale.mT) + ridge, target[..., None] / scale)
        levels.append(_combined(terms, (factors / scale)[..., 0]))
        mean = normal[:, 0, 1] / (normal[:, 1, 1] + 1e-30)
        # A scene that hardly shows keeps a gain of 1.
        gains[rows] = target[:, 0] - target[:, 1] * mean + 30
        gains[rows] /= normal[:, 0, 0] - normal[:, 0, 1] * mean + 30
    return Stack.joined(levels), gains


def _sums(terms: np.ndarray, weights: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    weighted = terms * weights
    return weighted @ terms.T, weighted @ values


def without_stripes(left: Stack, spots: Stack, weights: Stack) -> Stack:
    """The frames less the offsets of rows and of columns that noise does not explain."""
    some = np.unique(np.linspace(0, len(left) - 1, _TELLING).astype(int))
    for axis in range(left.rank)[:-3:-1] if left.rank > 1 else ():
        weighted = (left - spots) * weights
        if _lines(weighted[some], weights[some], axis)[1] > _STRIPED:
            means, power = _lines(weighted, weights, axis)
            left = left - spread_out(means * max(1 - 1 / power, 0), left.shape)
    return left


def _lines(weighted: Stack, weights: Stack, axis: int) -> tuple[np.ndarray, float]:
    """The mean of each line, and the power of those over that of the difference of their halves."""
    (first, second), (near, far) = (
        [
            half.sum(axis + 1, keepdims=True)
            for half in np.array_split(line_sums(own, axis), 2, axis + 1)
        ]
        for own in (weighted, weights)
    )
    whole, across = near + far + 1e-30, 2 * weights.rank - 2 - axis
    means = (first + second) / whole
    halves = (first - second - means * (near - far)) / np.sqrt(whole)
    jumps, chance = (
        median(np.diff(own, axis=across) ** 2) for own in (means * np.sqrt(whole), halves)
    )
    return means, (jumps + 1e-30) / (chance + 1e-30)


@cellwise
def _plain_multiple(match: Array, energy: Array, cells: Array) -> Array:
    sure = jnp.maximum(1 - _PLAIN**2 * energy / (cells * match**2 + 1e-30), 0)
    return jnp.where(energy > 1e-30, sure * match / energy, 0)


@cellwise
def _weighted(first: Array, second: Array, weights: Array) -> Array:
    return first * second * weights


def haze_and_gain(
    rest: Stack,
    misfit: Stack,
    relief: Stack,
    weights: Stack,
    noise: np.ndarray,
    width: float,
    *,
    patches: bool,
) -> tuple[Stack, Stack]:
    """Each frame's smooth part, and a multiple of the scene's `relief` that changes smoothly.

    Both are kept as far as noise does not explain them, whose variance in each frame is `noise`
    over the `weights`. `misfit` is light that was taken for spots, but may be the scene's.
    """
    step, rank = round_step(_BLOCK * width), rest.rank
    counts, sums = block_sums(weights, step), block_sums(rest * weights, step)
    match = block_sums(_weighted(rest + misfit, relief, weights), step)
    overlap, energy = (block_sums(weights * own, step) for own in (relief, relief * relief))
    haze, means = counts * 0.0, sums / (counts + 1e-30)
    for scale in np.multiply(_HAZES, width):
        if 2 * scale > max(rest.shape):
            continue
        smooth = local_mean(means - haze, counts, scale / step)
        scores = sampled(smooth, 4096) * np.sqrt(sampled(counts, 4096) / step**rank)
        low, high = quantiles(scores, [0.16, 0.84])
        cells = math.prod(min(cells_in(scale, 1), size) for size in rest.shape)
        if (power := np.mean((high**2 + low**2) / 2) * cells) > _HAZY:
            haze = haze + smooth * float(1 - 1 / power)

    def multiple(match: Stack, energy: Stack, scale: float) -> Stack:
        parts = (blurred(own, scale * width / step) for own in (match, energy))
        return _plain_multiple(*parts, cells_in(scale * width / step, rank) / noise)

    gain = multiple(match - haze * overlap, energy, _PART)
    if patches:
        haze = haze + multiple(sums - haze * counts - gain * overlap, counts, _PATCH)
    return enlarged(haze, step, rest.shape), relief * enlarged(gain, step, rest.shape)


@cellwise
def _scores(sums: Array, total: Array, lines: Array) -> Array:
    return (sums - lines * total) / jnp.sqrt(total + 1e-30)


@cellwise
def _pattern(lines: Array, scores: Array, total: Array, power: Array) -> Array:
    return lines + scores / jnp.sqrt(total + 1e-30) * jnp.clip(1 - 2 / (power + 1e-9), 0, 1)


@cellwise
def _apart_from_scene(total: Array, once: Array, twice: Array) -> Array:
    return jnp.maximum(total - once**2 / (twice + 1e-30), 0) + 0.03 * total


def sensor_pattern(left: Stack, weights: Stack, gains: np.ndarray | None) -> Stack:
    """Each cell's own offset, which neither moves nor dims with the scene.

    If the scene rests, only a change of its `gains` tells the two apart.
    """
    sums, information = (weights * left).sum(), weights.sum()
    if gains is not None:
        information = _apart_from_scene(
            information, *(weights.mixed(gains[None] ** k) for k in (1, 2))
        )
    lines = information * 0.0
    for axis in range(2) if left.rank == 2 else ():
        own, weight = (
            line_sums(a, axis).sum(axis + 1, float, keepdims=True)
            for a in (sums - lines * information, information)
        )
        sure = np.maximum(1 - _PLAIN**2 * weight / (own**2 + 1e-20), 0)
        lines = lines + spread_out(sure * own / (weight + 1e-30), left.shape)
    scores = _scores(sums, information, lines)
    # What is shared with the neighbours could be a slow target, so it has no say in the power.
    apart = scores - local_median(scores, 1)
    return _pattern(lines, scores, information, blurred(apart * apart, 2.0, closed=True))
