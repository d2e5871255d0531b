"""The moves for tracks that no single frame shows, each of whose states rests on many others."""

import math

import numpy as np

from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.grow import grown
from tiemb_jax._smoother.laps import shortest
from tiemb_jax._smoother.merge import CLOSE
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import HOPEFUL, beside
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import neighbours, updated

# Passes stop when under this share of the states move by so many deviations, or after so many.
_UNSETTLED, _MOVED, _PASSES = 0.05, 0.2, 12
# In each round, the share of its states that a losing track may have on a better one.
_SHARED = 0.5, 0.0, 0.0


def completed(span: Span, prior: Prior, states: States) -> States:
    """The tracks, with those that do not pay yet grown to their full length.

    A dim target pays only over most of its life. Two tracks that share its light both lose, so the
    weaker gives way: at once if they mostly coincide, and otherwise after both have grown.
    """
    tracks = smoothed(span, prior, states)
    for most in _SHARED:
        states, odds = tracks.states, tracks.odds()
        if not (weak := odds <= 0).any():
            break
        other = neighbours(span, prior, states)[:, 0]
        cells = span.cells(prior, states)
        apart = np.linalg.norm(shortest(prior, cells - cells[other]) / prior.widths, axis=1)
        close = (other >= 0) & (apart < CLOSE)
        kept = ~weak | (
            states.track_sums(close & (odds[other] > odds)) <= most * states.track_sums()
        )
        longer = grown(span, prior, states.rows(kept), afresh=False, among=weak[kept])
        tracks = converged(span, prior, longer)
    return tracks.states


def with_companions(span: Span, prior: Prior, states: States) -> States:
    """The states, with the best single one beside each track carried along it as far as that pays.

    A track on two targets lies between them, and leaves peaks too few to be linked.
    """
    single, host = states.first & states.last, neighbours(span, prior, states)[:, 0]
    peaks = single & (host >= 0) & ~single[host] & (states.support > 0)
    if not len(best := np.flatnonzero(peaks)[np.argsort(-states.support[peaks])]):
        return states
    hosts, firsts = np.unique(states.track[host[best]], return_index=True)
    rows = np.flatnonzero(np.isin(states.track, hosts))
    own = best[firsts][np.searchsorted(hosts, states.track[rows])]
    new = beside(prior, states, rows, states.frame[rows])
    new = new.shifted(prior, (states.values[own] - states.values[host[own]])[:, prior.positions])
    new = new._replace(track=new.track + (first := states.track.max() + 1))
    trial = converged(span, prior, states.rows(~peaks).plus(new)).states
    new, trial = trial.rows(trial.track >= first), trial.rows(trial.track < first)
    moved = trial.rows(hosting := np.isin(trial.track, hosts))
    # Each of the two would vouch for the other, so the first is also weighed without the second.
    alone = updated(span, prior, trial, 1, among=hosting).rows(hosting)
    before = states.misfit[rows] * states.ratio[rows]
    gains = new.support + (alone.misfit * alone.ratio_at(moved.values) - before) / new.misfit
    paying = _best_runs(new, gains, -math.log(prior.density))
    rest = states.rows(~np.isin(np.arange(len(host)), rows[paying]))
    rest = rest.rows(~np.isin(rest.track, states.track[peaks])) if paying.any() else rest
    return rest.plus(moved.rows(paying)).plus(new.rows(paying))


def _best_runs(states: States, gains: np.ndarray, cost: float) -> np.ndarray:
    """The consecutive states of each track that gain most, if that is more than some cost."""
    kept = np.zeros(len(gains), bool)
    for rows in np.split(np.arange(len(gains)), np.flatnonzero(states.first)[1:]):
        sums = np.r_[0, np.cumsum(gains[rows])]
        stop = (rises := sums - np.minimum.accumulate(sums)).argmax()
        kept[rows[sums[: stop + 1].argmin() : stop]] = rises[stop] > cost
    return kept


def converged(span: Span, prior: Prior, states: States) -> Smoothed:
    """The tracks, once the sites of the dim ones were measured where all their frames put them.

    So are those that overlap, since each holds the other back. Bright ones that stand alone gain
    nothing by that. It would bend them to links that may be wrong.
    """
    size = len(prior.entries)
    for _ in range(_PASSES):
        states = updated(span, prior, states, 3, afresh=False)
        dim = states.track_sums(states.ratio) < HOPEFUL**2 / 2 * states.track_sums()
        dim |= states.crowd != 0
        states = (tracks := smoothed(span, prior, states)).states
        means, variances = (
            own[:, prior.entries] for own in (states.motion, tracks.posterior.variance)
        )
        moved = dim & ((means - states.values[:, :size]) ** 2 > _MOVED**2 * variances).any(axis=1)
        if moved.sum() <= _UNSETTLED * dim.sum():
            break
        values = np.where(moved[:, None], np.c_[means, states.traits], states.values)
        states = states._replace(values=values, crowd=np.where(moved, -1, states.crowd))
    return tracks
