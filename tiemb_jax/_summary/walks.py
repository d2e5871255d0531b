"""Positions as single frames measured them, without the drift that all tracks share.

Smoothing pulls a track's positions together, so their steps understate the motion.
"""

from typing import NamedTuple

import numpy as np

from tiemb_jax._files.selection import axes_of, edges_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, resolved
from tiemb_jax._models.motion import Brownian

# The frames each way over which drift may be averaged.
_SMOOTHING = (0, 1, 3, 8, 24, 80, 300)
# A jump of the stage is at least this many times as long as what the tracks differ from it by.
_JUMP = 5.0


class Walks(NamedTuple):
    """A row for each measured position, in the order of tracks and frames."""

    track: np.ndarray
    """From 0, in the order of the table."""
    frame: np.ndarray
    time: np.ndarray
    places: np.ndarray
    errors: np.ndarray | None
    """The variances of the places, if the table states them."""

    @property
    def linked(self) -> np.ndarray:
        """Whether each row but the last is followed by one of its own track."""
        return np.diff(self.track) == 0

    def rows(self, index: np.ndarray) -> "Walks":
        """Some of the rows."""
        return Walks._make(None if field is None else field[index] for field in self)


def track_of(states: Tracks) -> np.ndarray:
    """The number from 0 of each row's trajectory, in an ordered table."""
    lengths = np.diff(edges_of(states))
    return np.repeat(np.arange(len(lengths)), lengths)


def unwrapped(places: np.ndarray, model: Model | None) -> np.ndarray:
    """Successive places, with no jumps along axes that wrap."""
    grid = None if model is None else model.geometry
    if isinstance(grid, Grid) and not grid.measured and grid.cells is not None:
        places, lengths = places.copy(), np.abs(grid.spacing * np.array(grid.cells))
        for axis in np.flatnonzero(grid.periodic):
            places[:, axis] = np.unwrap(places[:, axis], period=lengths[axis])
    return places


def walks_of(states: Tracks, time: np.ndarray, model: Model | None) -> Walks:
    """Of an ordered table whose rows are at some times."""
    axes, track = axes_of(states), track_of(states)

    def column(prefix: str) -> np.ndarray:
        return np.stack([states[prefix + axis] for axis in axes], axis=1).astype(float)

    def has(prefix: str) -> bool:
        return all(prefix + axis in states.columns for axis in axes)

    walks = Walks(track, states["frame"], time, unwrapped(column(""), model), None)
    if has("measured_") and has("measured_sigma_"):
        places = walks.places + column("measured_") - column("")
        walks = walks._replace(places=places, errors=column("measured_sigma_") ** 2)
    elif model is not None and type(model.motion) is Brownian and has("sigma_"):
        smoothed = resolved(model).smooth or not model.filter.sequential
        if smoothed and not model.per_frame:
            walks = _unsmoothed(walks, column("sigma_") ** 2, np.asarray(model.motion.intensity))
    ways = [walks]
    if has("scene_"):
        ways.append(walks._replace(places=walks.places + column("scene_") - column("")))
    seen = np.isfinite(walks.places).all(axis=1)
    seen &= states["dark"] < 0.5 if "dark" in states.columns else True
    return min((without_drift(without_jumps(way.rows(seen))) for way in ways), key=_roughness)


def _roughness(walks: Walks) -> float:
    squares = np.square(np.diff(walks.places, axis=0)[walks.linked]).sum(axis=1)
    return float(np.median(squares)) if len(squares) else 0.0


def _unsmoothed(walks: Walks, variance: np.ndarray, intensity: np.ndarray) -> Walks:
    """The measurements from which a smoother of Brownian motion got these means and variances.

    The posterior is a Markov chain whose links are the prior's, so its marginals fix the rest.
    """
    step = np.maximum(np.diff(walks.time)[:, None] * intensity, 1e-30)
    products, linked = variance[:-1] * variance[1:], walks.linked[:, None]
    shared = 2 * products / (step + np.sqrt(step**2 + 4 * products))
    # What each neighbour tells a row is its link's precision, less what the link passes on.
    told = np.zeros_like(variance)
    told[:-1] += linked * (1 - shared / variance[:-1]) / step
    told[1:] += linked * (1 - shared / variance[1:]) / step
    precision = 1 / variance - told
    pull = np.diff(linked * np.diff(walks.places, axis=0) / step, axis=0, prepend=0, append=0)
    precision = np.where(precision * variance > 1e-3, precision, np.nan)
    return walks._replace(places=walks.places - pull / precision, errors=1 / precision)


def without_jumps(walks: Walks) -> Walks:
    """The tracks less each step that two or more share, if it is far longer than their others.

    Drift is shrunk towards none, and would leave much of it.
    """
    rows = np.flatnonzero(walks.linked & (np.diff(walks.frame) == 1))
    steps, frame = np.diff(walks.places, axis=0)[rows], walks.frame[rows]
    lengths, places = np.linalg.norm(steps, axis=1), walks.places.copy()
    least = _JUMP * np.median(lengths) if len(rows) else 0
    numbers, index, counts = np.unique(frame, return_inverse=True, return_counts=True)
    for number in numbers[2 * np.bincount(index, lengths > least) > np.maximum(counts, 2)]:
        jump = np.median(own := steps[frame == number], axis=0)
        if np.linalg.norm(jump) > _JUMP * np.median(np.linalg.norm(own - jump, axis=1)):
            places[walks.frame > number] -= jump
    return walks._replace(places=places)


def without_drift(walks: Walks) -> Walks:
    """Each track less the mean motion of the others, smoothed so that it predicts best.

    With few tracks, or none of that motion, taking nothing away predicts best.
    """
    rows = np.flatnonzero(walks.linked)
    if not len(rows) or np.ptp(walks.frame) > 1000 * len(rows):
        return walks
    steps, track = np.diff(walks.places, axis=0)[rows], walks.track[rows]
    single = np.diff(walks.frame)[rows] == 1
    elapsed, frame = np.diff(walks.time)[rows, None], walks.frame[rows] - walks.frame.min()
    squares = np.square(steps).mean(axis=1)
    usual = np.median(squares) + 1e-30
    variance = (np.bincount(track, squares) + 2 * usual) / (np.bincount(track) + 2)
    noise = 0 if walks.errors is None else (walks.errors[rows] + walks.errors[rows + 1]).mean(1)
    weights = single / (variance[track] + noise)
    terms = np.column_stack([steps, elapsed]) * weights[:, None]
    totals = np.stack([np.bincount(frame, term) for term in terms.T], axis=1)
    spacing = np.cumsum(np.r_[0, np.where(np.diff(track), 1 << 30, np.diff(frame))])
    best, least = np.zeros_like(steps), weights @ squares
    for reach in _SMOOTHING:
        others = _within(np.arange(len(totals)), totals, reach)[frame]
        others -= _within(spacing, terms, reach)
        # No drift counts as much as one more step of the track itself.
        drift = elapsed * others[:, :-1] / (others[:, -1:] + elapsed / variance[track, None])
        gains = np.bincount(track, weights * (squares - np.square(steps - drift).mean(axis=1)))
        cost = weights @ squares - gains.sum() + 1.5 * np.linalg.norm(gains)
        if cost < least:
            best, least = drift, cost
    moves = np.zeros_like(walks.places)
    moves[rows + 1] = best
    return walks._replace(places=walks.places - np.cumsum(moves, axis=0))


def _within(keys: np.ndarray, values: np.ndarray, reach: int) -> np.ndarray:
    """For each row, the sum over those whose ordered keys are within a reach of its own."""
    sums = np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)
    return (
        sums[np.searchsorted(keys, keys + reach, "right")]
        - sums[np.searchsorted(keys, keys - reach)]
    )
