"""The states that the smoother starts from, out of what the filter found."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tiemb_jax._pipeline.records import Records, lasting_rows, together
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.laps import whole_laps
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, peaks_of
from tiemb_jax._smoother.states import States

# Each of the filter's states repeats what those before it knew, so it counts this many times less.
_SHARED = 4.0
# The least share of the usual brightness that a state starts with, which keeps a logarithm finite.
_FAINTEST = 0.01
# The least frames to each side that give the slope of a range. The filter lags by one or two.
_FOLD_FRAMES = 4


class Found(NamedTuple):
    """Lit states as the filter on tiles gives them, in cells along each axis of a frame."""

    frame: np.ndarray
    track: np.ndarray
    sign: np.ndarray
    cells: np.ndarray
    variances: np.ndarray
    shares: np.ndarray
    """Of the usual peak."""


def seeds_at(span: Span, prior: Prior, seen: Found, depth: int) -> States:
    """The states of the tracks on tiles, whose bank adds up `depth` frames."""
    order = np.lexsort((seen.frame, seen.track))
    seen = Found._make(own[order] for own in seen)
    motion = span.at_cells(prior, seen.frame, _unfolded(span, prior, seen, depth))
    states = States.guessed(prior, *seen[:3], motion, traits_of(prior, seen.shares))
    if not depth:
        return states
    # A radar's cells are about linear in the state over a small share of a newborn's deviation.
    steps = 1e-3 * prior.newborn[1][prior.entries] ** 0.5
    slopes = span.moves(prior, seen.frame, motion[:, prior.entries], steps) / steps[:, None]
    return _held(span, prior, states, slopes / seen.variances[:, None] @ slopes.mT)


def _unfolded(span: Span, prior: Prior, seen: Found, depth: int) -> np.ndarray:
    """The cells of tracks in order, with each range rate in the fold that the ranges call for.

    Those are the ranges of a few frames around it, since a track may have changed its target.
    """
    grid, cells, period = prior.grid, seen.cells.copy(), prior.model.motion.period
    if "vx" not in grid.measured or not (lap := prior.lap_cells[-2]):
        return cells
    # The next fold is then two cells of range away, on either side.
    half = max(2 * abs(grid.spacing[0] / (grid.spacing[1] * lap * period)), _FOLD_FRAMES, depth)
    rows = np.arange(len(cells))
    first = np.maximum(np.searchsorted(seen.track, seen.track), rows - round(half))
    last = np.minimum(np.searchsorted(seen.track, seen.track, "right") - 1, rows + round(half))
    time = (span.times[seen.frame[last]] - span.times[seen.frame[first]]) * period
    # The slope of ranges that are known to a cell, given the speeds of newborns.
    doubt = grid.spacing[0] ** 2 / prior.newborn[1][prior.model.state_names.index("vx")]
    rates = grid.spacing[0] * (cells[last, -1] - cells[first, -1]) * time / (time**2 + doubt)
    cells[:, -2] += whole_laps((rates - grid.first_centre[1]) / grid.spacing[1] - cells[:, -2], lap)
    return cells


def seeds_of(timeline: Timeline, records: Records, span: Span, prior: Prior, first: int) -> States:
    """The lit states of the tracks on whole frames, in a span that begins at frame `first`."""
    model, rows, read = timeline.model, lasting_rows(records), prior.entries

    def doubt(rows: Records) -> np.ndarray:
        state = rows.mean[:, 0, read].astype(float), rows.covariance[:, read, read]
        return span.doubt(prior, rows.at - first, *state)

    if timeline.depth:
        rows = carried_back(rows, Steps(model, timeline.gaps), timeline.depth, first, doubt)
    if model.signal.blinking is not None:
        rows = rows.rows(rows.chances[:, 0] < 0.5)
    mean = rows.mean[:, 0].astype(float)
    sign, traits = _traits(prior, dict(zip(model.state_names, mean.T, strict=True)), len(mean))
    motion = mean[:, : len(model.motion.state_names)]
    frame, track = rows.at.astype(int) - first, rows.track.astype(int)
    states = States.guessed(prior, frame, track, sign, motion, traits)
    if not timeline.depth:
        return states.in_order()
    variances = np.maximum(rows.covariance[:, read, read, None].astype(float), 1e-12)
    return _held(span, prior, states, np.eye(len(read)) / variances)


def carried_back(
    rows: Records, steps: Steps, depth: int, first: int, doubt: Callable[[Records], np.ndarray]
) -> Records:
    """The rows, with each track carried back over the frames whose sum found it.

    That ends at frame `first`, or where the `doubt` of its place exceeds a squared width.
    """
    pasts = [rows.rows(np.diff(rows.track, prepend=-1) != 0)]
    for _ in range(depth):
        own = pasts[-1].rows(pasts[-1].at > first)
        if not len((own := own.rows(doubt(own) < 1)).at):
            break
        mean, transition, noise = steps.backward(own.at, own.mean[:, 0], own.covariance)
        covariance = transition @ own.covariance @ transition.mT + noise
        pasts.append(own._replace(at=own.at - 1, mean=mean[:, None], covariance=covariance))
    return together([rows, *pasts[1:]])


def _held(span: Span, prior: Prior, states: States, precisions: np.ndarray) -> States:
    """Dim states in order, each where its whole track puts it, given the filter's `precisions`."""
    states.curvature[:] = precisions / _SHARED
    states = smoothed(span, prior, states.in_order()).states
    states.values[:, : len(prior.entries)] = states.motion[:, prior.entries]
    return states


def traits_of(prior: Prior, shares: np.ndarray) -> np.ndarray:
    """Those of Gaussian spots with some shares of the usual peak."""
    traits, shares = np.tile(prior.traits.mean, (len(shares), 1)), shares.clip(_FAINTEST)
    if prior.spot is not None:
        traits[:, BRIGHTNESS] += np.log(shares)
    elif "amplitude" in prior.model.signal.own_entries():
        traits[:, -1] += np.log(shares) if prior.logged[-1] else traits[:, -1] * (shares - 1)
    return traits


def _traits(prior: Prior, entries: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, ...]:
    """The signs and the traits of some of the filter's states."""
    usual, sign = prior.traits.mean, np.full(count, prior.signs[0])
    traits = np.tile(usual, (count, 1))
    if len(prior.signs) > 1:
        sign = np.where(entries["amplitude"] < 0, -1, 1)
    if prior.spot is None:
        for index, name in enumerate(prior.model.signal.own_entries()):
            own = entries[name]
            traits[:, index] = np.log(np.abs(own) + 1e-30) if prior.logged[index] else own
    elif "amplitude" in entries:
        traits = traits_of(prior, np.abs(entries["amplitude"]) / peaks_of(usual, prior.rank))
    return sign, traits
