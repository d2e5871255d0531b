"""Shift-and-stack: sums of a matched filter along straight lines, in two stages.

Short blocks of frames are summed at a few velocities, and those sums are joined at many.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# The blocks of frames. At the root of the usual depth, both stages cost about the same.
_BLOCKS = 8
# In widths: how far apart the ends of neighbouring lines are, in a block and in all.
_COARSE, _FINE = 1.0, 2.0
# The best lines of each sign that are kept, which is enough to learn from.
_MOST_LINES = 32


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


def best_lines(
    scores: np.ndarray, times: np.ndarray, width: float, speed: float
) -> dict[int, Lines]:
    """For each sign, the lines whose sums are greatest among their neighbours, best first."""
    shape, rank = scores.shape[1:], scores.ndim - 1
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
    wide = np.pad(scores / np.float32(len(times) ** 0.5), [(0, 0), *[(margin, margin)] * rank])
    best, chosen = np.zeros((2, *shape), np.float32), np.zeros((2, *shape, rank), np.float32)
    groups = np.split(speeds, np.flatnonzero(np.diff(np.round(speeds / coarse))) + 1)
    for group in itertools.product(groups, repeat=rank):
        sums, rough = (
            np.zeros((len(blocks), *wide.shape[1:]), np.float32),
            np.array([g.mean() for g in group]),
        )
        for total, own, middle in zip(sums, blocks, middles, strict=True):
            for frame in own:
                shift = np.rint(rough * (times[frame] - middle)).astype(int)
                total[_block(margin - shift, shape)] += wide[frame][_block([margin] * rank, shape)]
        for velocity in itertools.product(*group):
            corners = margin + np.rint(np.outer(middles, velocity)).astype(int)
            whole: np.ndarray = sum(  # type: ignore[assignment]
                own[_block(corner, shape)] for own, corner in zip(sums, corners, strict=True)
            )
            for side, own in enumerate((whole, -whole)):
                better = np.nonzero(own > np.maximum(best[side], 3.5))
                best[side][better], chosen[side][better] = own[better], velocity
    return {sign: _peaks(best[side], chosen[side], width) for side, sign in enumerate((1, -1))}


def _block(corner: np.ndarray | list[int], shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(first, first + size) for first, size in zip(corner, shape, strict=True))


def _peaks(best: np.ndarray, velocities: np.ndarray, width: float) -> Lines:
    tops = (best > 0) & (best == ndimage.maximum_filter(best, 2 * math.ceil(2 * width) + 1))
    lines = Lines(np.argwhere(tops).astype(float), velocities[tops].astype(float), best[tops])
    return lines.rows(np.argsort(-lines.scores)[:_MOST_LINES])


def along(scores: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each frame's score at places [lines, frames, ..., axes]."""
    numbers = np.arange(len(scores)).reshape(-1, *(1,) * (places.ndim - 3))
    return ndimage.map_coordinates(
        scores, [np.broadcast_to(numbers, places.shape[:-1]), *np.moveaxis(places, -1, 0)], order=1
    )


def polished(lines: Lines, scores: np.ndarray, times: np.ndarray, width: float) -> Lines:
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
