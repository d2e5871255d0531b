"""A smooth or static background that changes slowly, for a model that does not follow its scene."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander

from tiemb_jax._background.statistics import median
from tiemb_jax._files.recording import Recording, regrouped
from tiemb_jax._maths.filters import (
    block_sums,
    blurred,
    highest,
    known,
    local_mean,
    mean_over_time,
    only,
    present,
    quantile_over_time,
    resampled,
    round_step,
    scaling,
)
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise

BLOCK = 32
"""The frames that share one estimate. Between the middles of blocks it changes linearly."""
# The most frames that share one static image, and the most values that they may hold.
_SPAN, _SPAN_VALUES = 256, 1 << 25
# The width of the local mean over `background.size`, as that of a box, and the trend's degree.
_WIDTH, _BENDS = 0.29, 6
# In median distances: a cell that stands out of the background, and a value out of its cell's.
_OUTSTANDING, _PASSING = 3.7, 4.5
# The cells of a frame that its level is taken from, to 1% of the noise.
_SAMPLES = 8192


def _smoothed(image: Stack, kept: Stack, size: int) -> Stack:
    """A local mean is biased on a slope at the frame's edge, so the trend comes out first."""
    trend = _trend(image, kept, size)
    return trend + local_mean(image - trend, kept, _WIDTH * size)


def _trend(image: Stack, kept: Stack, size: int) -> Stack:
    """The least-squares polynomial surface with about one bend in every `size` cells."""
    step = round_step(min(size, *image.shape) / 5)
    totals, counts = (block_sums(own, step).host()[0] for own in (image * kept, kept))
    bases, finer, spacing = [], [], max(step / 2, 1)
    for n, blocks in zip(image.shape, counts.shape, strict=True):
        firsts, degree = step * np.arange(blocks), min(math.ceil(n / size), _BENDS, blocks - 1)
        bases.append(legvander((firsts + np.minimum(firsts + step, n)) / n - 1, degree))
        finer.append(legvander((2 * np.arange(0, n + spacing, spacing) + 1) / n - 1, degree).T)
    pairs = [(basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1) for basis in bases]
    terms, axes = [basis.shape[1] for basis in bases], 2 * np.arange(image.rank)
    normal = (
        _along_each_axis(counts, pairs).reshape(np.repeat(terms, 2)).transpose(*axes, *axes + 1)
    )
    target = _along_each_axis(totals, bases).ravel()
    weights = np.linalg.lstsq(normal.reshape(len(target), -1), target, rcond=1e-8)[0]
    surface = Stack.of(_along_each_axis(weights.reshape(terms), finer)[None], image.dtype)
    return resampled(surface, scaling(1 / spacing, 0, image.rank), image.shape, 1)


def _along_each_axis(array: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 0))
    return array


@cellwise
def _stands_out(excess: Array, sign: Array, limit: Array) -> Array:
    excess = jnp.where(sign == 0, jnp.abs(excess), sign * excess)
    return (excess > limit) | (excess < -1.5 * limit)


def smooth_background(image: Stack, size: int, sign: int) -> Stack:
    """The image without its spots, which are bright if `sign` is 1 and dark if it is -1.

    It is smoothed over about `size` cells, and again without the cells that stand out from that.
    A `sign` of 0 leaves out both kinds.
    """
    seen = present(image)
    smooth = _smoothed(image, seen, size)
    for _ in range(4):
        excess = blurred(image - smooth, size / 42, closed=True)
        some = sampled(only(excess, seen))
        limit = _OUTSTANDING * median(np.abs(some[sign * some <= 0]))
        kept = seen * (1 - highest(_stands_out(excess, sign, limit), max(size / 12, 1)))
        if sampled(kept).sum() <= 0.1 * sampled(seen).sum():
            break
        smooth = _smoothed(image, kept, size)
    return smooth


@cellwise
def _distance(values: Array, middle: Array) -> Array:
    return jnp.abs(values - middle)


@cellwise
def _within(values: Array, distance: Array, typical: Array, mean: Array) -> Array:
    # Small whole numbers mostly equal their median, so a median distance would be 0.
    return jnp.where(distance <= _PASSING * jnp.maximum(typical, mean / 2) + 1e-3, values, np.nan)


def static_image(frames: Stack) -> Stack:
    """What stays in place: each cell's mean over time, without the values of passing targets."""
    left = frames - (mean := mean_over_time(frames))
    unit = float(np.mean(np.abs(np.nan_to_num(sampled(left, 1024))))) or 1.0
    left = left / unit
    distance = _distance(left, quantile_over_time(left))
    kept = _within(left, distance, quantile_over_time(distance), mean_over_time(distance))
    return mean + known(mean_over_time(kept), 0) * unit


@cellwise
def _evened(left: Array, frames: Array, growth: Array, level: Array) -> Array:
    return left / jnp.sqrt(jnp.maximum(1 + growth * (frames - left - level), 0.05))


class _Block(NamedTuple):
    frames: Stack
    left: Stack


def without_background(
    recording: Recording,
    size: int | None,
    sign: int,
    *,
    static: bool = False,
    growth: float = 0,
    level: float = 0,
) -> Recording:
    """The recording less a smooth background that may change slowly, and less its flicker.

    With `static`, what stays in place goes too, and with no `size` only that.
    `growth` and `level` are those of `Background`.
    """
    blocks = min(max(_SPAN_VALUES // math.prod(recording.frame_shape), BLOCK), _SPAN) // BLOCK
    span = blocks * BLOCK if static else BLOCK

    def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
        # A frame depends on two blocks before its own, and a short last span on the one before.
        first = max(start - max(span, 2 * BLOCK), 0) // span * span
        parts = (Stack.of(part, part.dtype) for part in recording.chunks(run, first, span))
        found = _without_static(parts, span) if static else (_Block(own, own) for own in parts)
        found = found if size is None else _levelled(found, size, sign)
        lefts = (_evened(left, raw, growth, level) if growth else left for raw, left in found)
        frames = itertools.chain.from_iterable(left.host() for left in lefts)
        return regrouped(itertools.islice(frames, start - first, None), count)

    return dataclasses.replace(recording, chunks=chunks)


def _without_static(spans: Iterator[Stack], span: int) -> Iterator[_Block]:
    image = None
    for frames in spans:
        if image is None or len(frames) >= span // 2:
            image = static_image(frames)
        for first in range(0, len(frames), BLOCK):
            yield _Block(own := frames[first : first + BLOCK], own - image)


class _Level(NamedTuple):
    background: Stack
    time: float
    """The middle of the frames that are not blank."""
    sure: bool
    """Whether there are enough of them for a background that is not noisy."""
    seen: np.ndarray
    flicker: np.ndarray


def _level_of(frames: Stack, first: int, size: int, sign: int) -> _Level:
    mean = mean_over_time(frames)
    changes = np.sort(sampled(frames, _SAMPLES) - (some := sampled(mean, _SAMPLES)))
    counts = np.sum(~np.isnan(changes), axis=1)
    shown, flicker = np.flatnonzero(counts), np.zeros(len(frames))
    if len(shown):
        # Moving spots do not sway a trimmed mean, and skewed noise moves it alike in every frame.
        flicker[shown] = [
            changes[k, counts[k] // 8 : counts[k] - counts[k] // 8].mean() for k in shown
        ]
        flicker[shown] -= flicker[shown].mean()
    time, sure = first + shown.sum() / max(len(shown), 1), len(shown) >= BLOCK // 2
    return _Level(smooth_background(mean, size, sign), time, sure, ~np.isnan(some[0]), flicker)


def _levelled(blocks: Iterator[_Block], size: int, sign: int) -> Iterator[_Block]:
    pairs = ((b, _level_of(b.left, BLOCK * k, size, sign)) for k, b in enumerate(blocks))
    earlier, start, current = list[_Level](), 0, next(pairs, None)
    while current is not None:
        ((frames, left), own), following = current, next(pairs, None)
        near = [b for b in (*earlier, own, following and following[1]) if b and b.sure] or [own]
        weights = _between(np.array([b.time for b in near]), start + np.arange(len(frames)))
        # Other blocks give only the shape. The level follows each frame.
        levels = [
            sampled(b.background, _SAMPLES)[0, own.seen].sum(dtype=float) for b in (own, *near)
        ]
        left = left - (own.flicker + (levels[0] - levels[1:] @ weights) / max(own.seen.sum(), 1))
        for other, weight in zip(near, weights, strict=True):
            left = left - other.background * weight if weight.any() else left
        yield _Block(frames, left)
        earlier, current, start = [*earlier[-1:], own], following, start + BLOCK


def _between(known_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The weights [known, times] of the line through the two nearest known times."""
    weights, columns = np.ones((len(known_times), len(times))), np.arange(len(times))
    if len(known_times) > 1:
        one, other = np.argsort(np.abs(known_times[:, None] - times), axis=0, kind="stable")[:2]
        share = (times - known_times[one]) / (known_times[other] - known_times[one])
        weights[:], weights[one, columns], weights[other, columns] = 0, 1 - share, share
    return weights
