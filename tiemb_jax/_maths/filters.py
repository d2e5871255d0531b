"""Filters of the frames in a stack. NaN marks what is missing."""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft, ndimage

from tiemb_jax._maths.pages import FURTHEST
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import Stack, cellwise, places_of, products

# The pole of the filter that turns values into the coefficients of a cubic spline.
_POLE = math.sqrt(3) - 2
# A quantile over time is sought within this arcsinh of 0, by so many halvings.
_RANGE, _HALVINGS = 12.0, 16


@cellwise
def known(values: Array, otherwise: Array) -> Array:
    """The values, with a number in place of NaN."""
    return jnp.where(jnp.isnan(values), otherwise, values)


@cellwise
def present(values: Array) -> Array:
    """Marks where values are not missing."""
    return ~jnp.isnan(values)


@cellwise
def only(values: Array, marks: Array) -> Array:
    """The values, which are missing where they are not marked."""
    return jnp.where(marks > 0, values, np.nan)


@cellwise
def greater(first: Array, second: Array) -> Array:
    """The greater of two stacks."""
    return jnp.maximum(first, second)


@cellwise
def clipped(values: Array, least: Array, most: Array) -> Array:
    """The values, between two numbers."""
    return jnp.clip(values, least, most)


@cellwise
def rolled(frame: Near, moves: Array) -> Array:
    """Each cell has the value so many cells on, round the frame. A move is less than its side."""
    triples = zip(frame.places, moves, frame.shape, strict=True)
    moved = [(places + move, size) for places, move, size in triples]
    return frame.at([jnp.where(own < size, own, own - size) for own, size in moved])


@cellwise
def ratio(values: Array, weights: Array) -> Array:
    """The quotient, or 0 where there is no weight."""
    return jnp.where(weights > 0, values / (weights + 1e-30), 0)


@cellwise
def root(values: Array) -> Array:
    """The square root."""
    return jnp.sqrt(values)


def constant(like: Stack, value: float) -> Stack:
    """An image with one value."""
    return Stack.of(np.full((1, *like.shape), value, like.dtype), like.dtype)


@cellwise
def _five_taps(frame: Near, taps: Array, spacing: Array, closed: Array, *, axis: int) -> Array:
    here = frame.along(axis, 0, 0)
    sides = (frame.along(axis, k * spacing, closed * here) * taps[abs(k)] for k in (-2, -1, 1, 2))
    return taps[0] * here + total(sides)


@functools.lru_cache(256)
def _passes(width: float) -> list[tuple[int, np.ndarray]]:
    """The spacing and the taps of each pass of a Gaussian. The finest hides the others' seams."""
    passes, done = [], 0.0
    while (lacking := width**2 - done**2) > 1e-3 * width**2:
        # What is smooth over some cells loses nothing to taps that far apart.
        spacing = int(np.clip(min(2 * done + 1e-6, math.ceil(lacking**0.5)), 1, FURTHEST // 2))
        variance = min(lacking / spacing**2, 1)
        taps = np.array([variance, 4 - 2 * variance, variance]) / 4
        passes.append((spacing, np.convolve(taps, taps)[None, 2:]))
        done = math.sqrt(done**2 + variance * spacing**2)
    return passes[::-1]


def blurred(frames: Stack, width: Any, *, closed: bool = False) -> Stack:
    """A Gaussian mean. What is missing or beyond the frame counts as 0, unless that is `closed`."""
    for axis, own in enumerate(np.broadcast_to(width, frames.rank).tolist()):
        for spacing, taps in _passes(own):
            frames = _five_taps(frames, taps, spacing, closed, axis=axis)
    return frames


def matched(frames: Stack, width: Any) -> Stack:
    """The matched filter for a Gaussian spot, scaled so that white noise keeps its deviation."""
    widths = tuple(np.broadcast_to(width, frames.rank).tolist())
    return blurred(frames, width) * _gains(frames.shape, widths, frames.dtype)


@functools.lru_cache(4)
def _gains(shape: tuple[int, ...], widths: tuple[float, ...], dtype: Any) -> Stack:
    """One over the root of the sum of squared weights, which is less near the border."""
    gains = []
    for size, width in zip(shape, widths, strict=True):
        weights = np.eye(near := min(size, 2 * math.ceil(6 * width) + 1))
        for spacing, (taps,) in _passes(width):
            spaced = np.kron(np.r_[taps[:0:-1], taps], np.eye(spacing)[0])[: 4 * spacing + 1]
            weights = ndimage.correlate1d(weights, spaced, 0, mode="constant")
        repeats = 1 + (size - near) * (np.arange(near) == near // 2)
        gains.append(np.repeat(np.sum(weights**2, axis=1), repeats).astype(dtype) ** -0.5)
    return Stack.of(functools.reduce(np.multiply.outer, gains)[None], dtype)


def local_mean(frames: Stack, weights: Stack, width: float, usual: float = 0) -> Stack:
    """A weighted Gaussian mean. Where there is no weight, it tends to `usual`."""
    sums, weights = (blurred(own, width) for own in ((frames - usual) * weights, weights))
    return sums / (weights + float(1e-3 * sampled(weights).mean() + 1e-30)) + usual


@cellwise
def _plane(mean: Near, centres: list[Near]) -> Array:
    result = mean.here
    for axis, (centre, places) in enumerate(zip(centres, mean.places, strict=True)):
        moved = jnp.maximum(slope_at(centre, axis), 1e-3)
        result += (places - centre.here) * slope_at(mean, axis) / moved
    return result


def local_plane(image: Stack, width: float) -> Stack:
    """A Gaussian-weighted plane, and the same again of what that leaves.

    A local mean is the value at the centre of its weights, and the plane carries that to the cell.
    """
    # A blur loses what leaves the frame in any of its passes, so the image gets room around it.
    room = np.minimum(math.ceil(2 * width), np.array(image.shape))
    shape, out = tuple((image.shape + 2 * room).tolist()), scaling(1, -room, image.rank)
    wide, inside = (resampled(own, out, shape) for own in (image, constant(image, 1)))
    weight, smooth = blurred(inside, width) + 1e-9, inside * 0.0
    centres = [blurred(own * inside, width) / weight for own in places_of(shape)]
    for _ in range(2):
        smooth = smooth + _plane(blurred((wide - smooth) * inside, width) / weight, centres)
    return resampled(smooth, scaling(1, room, image.rank), image.shape)


@cellwise
def _highest(frame: Near, near: Array, far: Array, *, axis: int) -> Array:
    moves = (-far, -near, 0, near, far)
    return functools.reduce(jnp.maximum, (frame.along(axis, own, -np.inf) for own in moves))


def highest(frames: Stack, radius: float) -> Stack:
    """The greatest value within about `radius` along each axis. Marks grow by that much."""
    done = 0
    while (lacking := round(radius) - done) > 0:
        near = min(2 * done + 1, lacking, FURTHEST // 2)
        far = min(2 * near, lacking)
        for axis in range(frames.rank):
            frames = _highest(frames, near, far, axis=axis)
        done += far
    return frames


@cellwise
def _median(frame: Near, spacing: Array, *, axis: int, reach: int) -> Array:
    values = [frame.here]
    for k in range(1, reach + 1):
        low, high = (frame.along(axis, sign * k * spacing) for sign in (-1, 1))
        values += [jnp.where(jnp.isnan(low), high, low), jnp.where(jnp.isnan(high), low, high)]
    values = [jnp.where(jnp.isnan(own), values[0], own) for own in values]
    for turn in range(len(values)):
        for k in range(turn % 2, len(values) - 1, 2):
            values[k : k + 2] = jnp.minimum(*values[k : k + 2]), jnp.maximum(*values[k : k + 2])
    return values[reach]


def local_median(frames: Stack, reach: int, spacing: int = 1) -> Stack:
    """Along each axis in turn, the median of a cell and so many to each side, a spacing apart."""
    for axis in range(frames.rank):
        frames = _median(frames, min(spacing, FURTHEST // reach), axis=axis, reach=reach)
    return frames


def slope_at(frame: Near, axis: int) -> Array:
    """The central difference, or at the border the only one that there is."""
    low, high = (frame.along(axis, move) for move in (-1, 1))
    below, above = (jnp.where(jnp.isnan(own), frame.here, own) for own in (low, high))
    return (above - below) * jnp.where(jnp.isnan(low + high), 1, 0.5)


@cellwise
def slope(frame: Near, *, axis: int) -> Array:
    """The gradient along an axis."""
    return slope_at(frame, axis)


@cellwise
def laplacian(frame: Near) -> Array:
    """The sum of the second differences, with a closed border."""
    sides = itertools.product(range(len(frame.shape)), (-1, 1))
    return total(frame.along(axis, move, frame.here) - frame.here for axis, move in sides)


@cellwise
def finest(frame: Near) -> Array:
    """The difference along every axis, scaled so that white noise keeps its size."""
    corners = itertools.product((0, 1), repeat=len(frame.shape))
    return total((-1) ** sum(c) * frame.beside(c) for c in corners) / 2 ** (len(frame.shape) / 2)


@cellwise
def _boxed(frame: Near, length: Array, *, axis: int) -> Array:
    return total(jnp.where(k < length, frame.along(axis, k, 0), 0) for k in range(5))


def round_step(step: float) -> int:
    """The side of a block that `block_sums` takes: one with no prime factor above 5."""
    return int(fft.next_fast_len(max(round(step), 1), real=True))


def block_sums(frames: Stack, step: Any) -> Stack:
    """Sums over blocks whose sides are some `round_step`."""
    steps = np.broadcast_to(step, frames.rank)
    sides = np.array([next(k for k in (5, 4, 3, 2, 1) if own % k == 0) for own in steps])
    if sides.max() == 1:
        return frames.paged(frames.layout.frames)
    for axis in np.flatnonzero(sides > 1).tolist():
        frames = _boxed(frames, sides[axis], axis=axis)
    shape = tuple((-(-np.array(frames.shape) // sides)).tolist())
    return block_sums(resampled(frames, scaling(sides, 0, len(shape)), shape), steps // sides)


def line_sums(frames: Stack, axis: int) -> np.ndarray:
    """On the host, the sums over some short stretches of each line along an axis."""
    step = 25 if frames.shape[axis] > 200 else 5 if frames.shape[axis] > 20 else 1
    return block_sums(frames, np.where(np.arange(frames.rank) == axis, step, 1)).host()


@cellwise
def _resampled(frame: Near, maps: Array, beyond: Array, *, order: int) -> Array:
    places = [own[-1] + total(map(jnp.multiply, own, frame.places)) for own in maps]
    slack, inside = 0.5 * (order == 0) + 1e-3, beyond > 0
    within = [
        (own >= -slack) & (own <= n - 1 + slack) for own, n in zip(places, frame.shape, strict=True)
    ]
    inside |= functools.reduce(jnp.logical_and, within)

    def interpolated(cells: list[Array]) -> Array:
        if len(cells) == len(places):
            return frame.at(cells)
        place = jnp.clip(places[len(cells)], 0, frame.shape[len(cells)] - 1)
        if not order:
            return interpolated([*cells, place + 0.5])
        after = place - (low := jnp.floor(place))
        before, weights = 1 - after, {0: 1 - after, 1: after}
        if order == 3:
            inner = (2 / 3 - own**2 * (1 - own / 2) for own in (after, before))
            weights = dict(enumerate((before**3 / 6, *inner, after**3 / 6), -1))
        return total(weight * interpolated([*cells, low + k]) for k, weight in weights.items())

    return jnp.where(inside, interpolated([]), 0)


def resampled(
    frames: Stack, maps: np.ndarray, shape: tuple[int, ...], order: int = 0, *, closed: bool = False
) -> Stack:
    """Frames of some shape, whose cell c has the value at `maps` @ [c, 1], by a spline of an order.

    There is one map [axes, axes + 1] for each frame, or for all. Beyond the frame all is 0 or, if
    it is `closed`, as at its border.
    """
    for axis in range(frames.rank) if order == 3 else ():
        # 1 / (1 - p) is the product of 1 + p, 1 + p², 1 + p⁴ and so on.
        first, second, third = ([p, 1 + p**2, p] for p in _POLE ** np.array([1, 2, 4]))
        for spacing, taps in (
            (1, [*first[1:], 0]),
            (2, np.convolve(np.kron(third, [1, 0])[:-1], second)[3:6]),
        ):
            taps = np.array([taps]) / (2 * sum(taps) - taps[0])
            frames = _five_taps(frames, taps, spacing, True, axis=axis)
    maps = maps.reshape(-1, *maps.shape[-2:])
    return _resampled(frames, maps, closed, shape=shape, order=order)


def scaling(factors: Any, offsets: Any, rank: int) -> np.ndarray:
    """The map for `resampled` that takes cell c from `factors` × c + `offsets`."""
    return np.column_stack([np.eye(rank) * factors, np.broadcast_to(offsets, rank)])


def enlarged(coarse: Stack, step: int, shape: tuple[int, ...]) -> Stack:
    """Smooth frames of some shape, from their values in blocks of `step` cells a side."""
    blocks = resampled(coarse, scaling(1 / step, 0.5 / step - 0.5, len(shape)), shape, closed=True)
    return blurred(blocks, (step > 1) * 0.45 * step, closed=True)


def spread_out(lines: np.ndarray, shape: tuple[int, ...]) -> Stack:
    """Frames of some shape, from an array that broadcasts to them."""
    return resampled(Stack.of(lines), scaling(1, 0, len(shape)), shape, closed=True)


def lingering(frames: Stack, count: int) -> Stack:
    """The mean over so many frames around each, with zeros beyond both ends."""
    lags = np.arange(len(frames)) - np.arange(len(frames))[:, None] + count // 2
    return frames.mixed(((lags >= 0) & (lags < count)) / count)


def mean_over_time(frames: Stack) -> Stack:
    """Of the values that are not missing, or NaN where all are."""
    return known(frames, 0).sum() / present(frames).sum()


@cellwise
def _votes(values: Array, trial: Array, share: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0, share - (values < trial))


@cellwise
def _halved(votes: Array, guess: Array, step: Array) -> tuple[Array, Array]:
    guess += step * jnp.sign(votes)
    return guess, (jnp.exp(guess) - jnp.exp(-guess)) / 2


def quantile_over_time(frames: Stack, share: float = 0.5) -> Stack:
    """Of values in units near their spread, to 4 parts in 10,000. NaN where all are missing."""
    trial = guess = constant(frames, 0)
    for step in _RANGE / 2 ** np.arange(1, _HALVINGS + 1):
        guess, trial = _halved(_votes(frames, trial, share).sum(), guess, step)
    return only(trial, present(frames).sum())


def sums(frames: Stack) -> np.ndarray:
    """The sum of each frame, on the host."""
    return products(frames, present(frames))[:, 0, 1]
