"""A rough search for moving spots, which needs only a guess at their width and step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.spatial import KDTree

from tiemb_jax._background.statistics import quiet_deviation
from tiemb_jax._maths import filters
from tiemb_jax._maths.readout import nonzero, sampled_overall
from tiemb_jax._maths.stacks import Stack, cellwise

# The chance that a target ends in a frame, and the targets in a cell of a profile, an image and
# a volume. The search is not sensitive to either.
_ENDING, _DENSITY = 0.03, {1: 2e-3, 2: 3e-4, 3: 5e-5}
# No one frame counts for more than this log likelihood ratio, so that a flash makes no path.
_MOST_PER_FRAME = 7.0
# In cells: the width of the neighbourhood that holds one target.
_NEIGHBOURHOOD = 2.23
# The odds at which a cell is a point of a path, and the fewest points that make one.
_LIKELY, _LEAST_POINTS = 0.3, 3


class Paths(NamedTuple):
    """Spots in order of path and frame: their cells, and their matched filters there."""

    path: np.ndarray
    frame: np.ndarray
    places: np.ndarray
    scores: np.ndarray

    @staticmethod
    def none(rank: int) -> "Paths":
        return Paths(np.zeros(0, int), np.zeros(0, int), np.zeros((0, rank)), np.zeros(0))

    def only(self, kept: np.ndarray) -> "Paths":
        """Those paths that are marked, with new numbers."""
        rows = kept[self.path]
        return Paths((np.cumsum(kept) - 1)[self.path[rows]], *(own[rows] for own in self[1:]))


class Matched(NamedTuple):
    """A matched filter in units of its own noise, at cells that are `pitch` apart."""

    scores: Stack
    width: float
    pitch: int
    sigma: float
    """The deviation of the white noise that would disturb the filter as much."""


def matched(frames: Stack, width: float) -> Matched:
    """A matched filter for bright spots in frames with no background and noise of deviation 1."""
    pitch = filters.round_step(min(int(width / 1.1), min(frames.shape) // 8))
    own = math.sqrt(width**2 - (pitch**2 - 1) / 12) / pitch
    scores = filters.matched(filters.block_sums(frames, pitch) if pitch > 1 else frames, own)
    some, gain = sampled_overall(scores), pitch ** (frames.rank / 2)
    # Noise that is not white, and an uneven background, disturb the filter more than a cell.
    sigma = max(1, float(quiet_deviation(np.where(some, some, np.nan).reshape(1, -1))[0]) / gain)
    return Matched(scores / (gain * sigma), own, pitch, sigma)


def plain_score(values: int) -> float:
    """A score well beyond the highest that noise would give in so many values."""
    return math.sqrt(2 * math.log(values)) + 3


def scrambled(frames: Stack, seed: int = 0) -> Stack:
    """Each frame shifted at random: the same noise and spots, but no paths except by chance."""
    shares = np.random.default_rng(seed).random((len(frames), frames.rank))
    return filters.rolled(frames, np.floor(shares * frames.shape))


@cellwise
def _likelihood(scores: Array, strength: Array) -> Array:
    exponent = jnp.where(scores == 0, 0, strength * (scores - strength / 2))
    # A slight slope above the limit keeps the peak of a bright spot in its place.
    excess = jnp.maximum(exponent - _MOST_PER_FRAME, 0)
    return jnp.exp(exponent - excess) * (1 + excess / 4)


@cellwise
def _updated(survivors: Array, ratio: Array) -> Array:
    return (_ENDING + (1 - _ENDING) * survivors) * ratio


@cellwise
def _normalised(updated: Array, around: Array, crowding: Array) -> Array:
    return updated / (1 + crowding * around)


@cellwise
def _merit(before: Array, ratio: Array, after: Array, scores: Array, density: Array) -> Array:
    odds = density * _updated.function(after, _updated.function(before, ratio))
    # Of cells that are about as likely, the frame itself knows best.
    return jnp.where(
        odds > _LIKELY,
        odds * jnp.exp(jnp.clip(scores - 5, 0, 8)) * (1 + jnp.maximum(scores - 13, 0)),
        0,
    )


@cellwise
def _summits(merit: Array, highest: Array, scores: Array) -> Array:
    return jnp.where((merit > 0) & (merit >= highest), scores, 0)


def find_paths(
    filtered: Matched, films: Sequence[Stack], step: float, strength: float
) -> list[Paths]:
    """In each of some versions of a filter's scores, the paths of spots that move by `step` cells
    and raise it by about `strength`.

    This is a Bernoulli filter on the grid for each neighbourhood, forwards and backwards.
    """
    (count, rank), pitch = (len(films[0]), films[0].rank), filtered.pitch
    step, density, lanes = step / pitch, _DENSITY[rank] * pitch**rank, 2 * len(films)
    crowding = _ENDING * density * (2 * math.pi * _NEIGHBOURHOOD**2) ** (rank / 2)
    # All versions and both directions take each step together. Rows are [step, version, way].
    rows, unit = np.arange(count * lanes).reshape(count, -1, 2), np.eye(count)
    ratios = [_likelihood(film, strength) for film in films]
    work = Stack.unset(films[0].shape, rows.size, films[0].dtype)
    for own, ratio in zip(rows.swapaxes(0, 1), ratios, strict=True):
        work.put(own.T.ravel(), ratio, np.r_[unit, unit[::-1]])
    survivors = filters.constant(work, 1) * np.ones(lanes)
    for own in rows.reshape(count, lanes):
        updated = _updated(survivors, work[own])
        work.put(own, survivors, np.eye(lanes))
        around = filters.blurred(updated, _NEIGHBOURHOOD)
        survivors = filters.blurred(_normalised(updated, around, crowding), step)
    found = []
    for own, ratio, film in zip(rows.swapaxes(0, 1), ratios, films, strict=True):
        merit = _merit(work[own[:, 0]], ratio, work[own[::-1, 1]], film, density)
        tops = _summits(merit, filters.highest(merit, math.ceil(1.5 * filtered.width)), film)
        cells, scores = nonzero(tops)
        path = chained(cells[:, 0], cells[:, 1:], 1.5 + filtered.width + 3 * step)
        paths = Paths(path, cells[:, 0], cells[:, 1:] * pitch + (pitch - 1) / 2, scores)
        paths = Paths._make(own[np.argsort(path, kind="stable")] for own in paths)
        found.append(paths.only(np.bincount(path) >= min(_LEAST_POINTS, count)))
    return found


def successors(frame: np.ndarray, places: np.ndarray, gate: float) -> np.ndarray:
    """For each point, its row in the next frame if they are each other's nearest, or else -1."""
    if not len(frame):
        return frame
    tree, rows = KDTree(np.c_[2 * gate * frame, places]), np.arange(len(frame))
    after, before = (
        tree.query(np.c_[2 * gate * (frame + way), places], distance_upper_bound=gate)[1]
        for way in (1, -1)
    )
    return np.where(np.append(before, -1)[after] == rows, after, -1)


def chained(frame: np.ndarray, places: np.ndarray, gate: float) -> np.ndarray:
    """The number of each point's chain of `successors`."""
    rows = np.flatnonzero((after := successors(frame, places, gate)) >= 0)
    links = sparse.coo_array((np.ones(len(rows)), (rows, after[rows])), shape=(len(frame),) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1]
