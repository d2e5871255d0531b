"""Shift-and-stack: sums of a matched filter along straight lines, in two stages.

Short blocks of frames are summed at a few velocities, and those sums are joined at many.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.filters import constant, highest, resampled, scaling
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import nonzero, values_at
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import Stack, cellwise

# The blocks of frames. At the root of the usual depth, both stages cost about the same.
_BLOCKS = 8
# In widths: how far apart the ends of neighbouring lines are, in a block and in all.
_COARSE, _FINE = 1.0, 2.0
# The best lines of each sign that are kept, which is enough to learn from.
_MOST_LINES = 32
# The velocities of one pass, and in deviations the least sum that is a line.
_AT_ONCE, _LEAST = 4, 3.5


class Lines(NamedTuple):
    """Places at time 0 and velocities [lines, axes], and the sums along them in deviations."""

    places: np.ndarray
    velocities: np.ndarray
    scores: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """[lines, times, axes]"""
        return self.places[:, None] + times[:, None] * self.velocities[:, None]

    def rows(self, index: np.ndarray) -> "Lines":
        return Lines._make(own[index] for own in self)


def fastest(shape: tuple[int, ...], times: np.ndarray, width: float, work: float) -> float:
    """The greatest speed that so many additions can search, for lines that stay mostly in view."""
    count = (work / _BLOCKS / math.prod(shape)) ** (1 / len(shape))
    return min(count / 2 * _FINE * width, 0.6 * max(shape)) / float(np.ptp(times))


def best_lines(scores: Stack, times: np.ndarray, width: float, speed: float) -> dict[int, Lines]:
    """For each sign, the lines whose sums are greatest among their neighbours, best first."""
    shape, rank = scores.shape, scores.rank
    # A block does not span a long wait, such as the day between two nights.
    waits = np.flatnonzero(np.diff(times) > np.ptp(times) / _BLOCKS) + 1
    cuts = np.union1d(
        waits, np.linspace(0, len(times), max(_BLOCKS - len(waits), 1) + 1)[1:-1].astype(int)
    )
    blocks = [own for own in np.split(np.arange(len(times)), cuts) if len(own)]
    middles = np.array([times[own].mean() for own in blocks])
    coarse = _COARSE * width / max(max(np.ptp(times[own]) for own in blocks), 1e-9)
    fine = _FINE * width / np.ptp(times)
    speeds = fine * np.arange(-(half := round(speed / fine)), half + 1)
    margin = math.ceil(speeds[-1] * np.abs(times).max() + _COARSE * width) + 1
    wide = resampled(scores, scaling(1, -margin, rank), tuple(n + 2 * margin for n in shape))
    block, rows = np.repeat(range(len(blocks)), list(map(len, blocks))), (shape[0], *wide.shape[1:])
    weights = (np.arange(_BLOCKS)[:, None] == block) / len(times) ** 0.5
    best, velocities = (constant(Stack.unset(rows, 1, scores.dtype), 0),) * 4, list[np.ndarray]()
    groups = np.split(speeds, np.flatnonzero(np.diff(np.round(speeds / coarse))) + 1)
    for group in itertools.product(groups, repeat=rank):
        shifts = np.rint(np.outer(times - middles[block], [g.mean() for g in group])).astype(int)
        # A page has room only after its frames, so all are read further on.
        least = np.minimum.reduceat(shifts, np.r_[0, [own[0] for own in blocks[1:]]].astype(int))
        sums = Stack.unset(wide.shape, _BLOCKS, wide.dtype, 1)
        sums.put(np.arange(_BLOCKS), wide, weights, shifts - least[block])
        images, fine_ones = [own for _, own in sums.parts()], np.array([*itertools.product(*group)])
        corners = margin + least + np.rint(fine_ones[:, None] * middles[:, None])
        corners = np.pad(corners, [(0, 0), (0, _BLOCKS - len(blocks)), (0, 0)])
        for first in range(0, len(corners), _AT_ONCE):
            taken = np.minimum(first + np.arange(_AT_ONCE), len(corners) - 1)
            best = _bettered(images, corners[None, taken], len(velocities), best, shape=rows)
            velocities.extend(fine_ones[taken])
    both = [resampled(own, scaling(1, 0, rank), shape) for own in best]
    return {
        sign: _peaks(sign * both[k], both[k + 1], np.array(velocities), width)
        for k, sign in ((0, 1), (2, -1))
    }


@cellwise
def _bettered(
    blocks: list[Near], corners: Array, first: Array, best: Any
) -> tuple[Array, Array, Array, Array]:
    """The greatest and the least sum so far, each with the number of its velocity."""
    high, high_one, low, low_one = best
    for number, own in enumerate(corners):
        whole = total(map(Near.moved, blocks, own))
        high_one = jnp.where(whole > high, first + number, high_one)
        low_one = jnp.where(whole < low, first + number, low_one)
        high, low = jnp.maximum(whole, high), jnp.minimum(whole, low)
    return high, high_one, low, low_one


def _peaks(best: Stack, numbers: Stack, velocities: np.ndarray, width: float) -> Lines:
    tops = (best > _LEAST) * (1 - (highest(best, math.ceil(2 * width)) - best > 0))
    cells, scores = nonzero(tops * best)
    own = values_at(numbers, cells[:, 0], cells[:, 1:]).astype(int)
    lines = Lines(cells[:, 1:].astype(float), velocities[own], scores)
    return lines.rows(np.argsort(-lines.scores)[:_MOST_LINES])


def along(scores: Stack, places: np.ndarray) -> np.ndarray:
    """Each frame's score at places [lines, frames, ..., axes]."""
    return np.moveaxis(values_at(scores, np.arange(len(scores)), np.moveaxis(places, 1, -2)), -1, 1)


def polished(lines: Lines, scores: Stack, times: np.ndarray, width: float) -> Lines:
    """The lines moved to their peaks, less those that owe their sums to better ones."""
    points, rank = np.c_[lines.places, lines.velocities * times.std()], lines.places.shape[1]
    moves = np.r_[np.zeros((1, 2 * rank)), np.eye(2 * rank), -np.eye(2 * rank)]
    for step in np.repeat(width * np.array([0.5, 0.25, 0.1]), 4):
        trials = points[:, None] + step * moves
        places = (
            trials[:, None, :, :rank]
            + (times / times.std())[:, None, None] * trials[:, None, :, rank:]
        )
        sums = along(scores, places).sum(axis=1) / len(times) ** 0.5
        points = trials[np.arange(len(points)), sums.argmax(axis=1)]
    lines = Lines(points[:, :rank], points[:, rank:] / times.std(), sums.max(axis=1))
    lines = lines.rows(np.argsort(-lines.scores))
    places = lines.at(times)
    for index, own in enumerate(places):
        shared = np.exp(-np.square(places[index + 1 :] - own).sum(axis=2) / (4 * width**2))
        lines.scores[index + 1 :] -= max(lines.scores[index], 0) * shared.mean(axis=1)
    return lines
