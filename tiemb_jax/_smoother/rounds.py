"""Rounds of proposing states, updating them, and linking those that earn their place."""

import contextlib
import math
import threading
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from tiemb_jax._maths.pages import Layout
from tiemb_jax._maths.programs import COMPILING
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.clutter import lumps, satellites, spikes
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.merge import merged
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import BEYOND, continuations, keys_of, peaks
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import neighbours, updated

# The most rounds, and the gain in log odds for each state below which another is not worth it.
_ROUNDS, _GAIN = 4, 0.1
# A track stops growing once its new frames have cost this much in log odds.
_HOPELESS = 6.0

_prepared: set[Any] = set()


def best_tracks(span: Span, prior: Prior, seeds: States) -> Smoothed:
    """The most probable tracks that can be reached from some first ones."""
    tracks = merged(linked(span, prior, updated(span, prior, seeds, 3)))
    for _ in range(_ROUNDS):
        before, tracks = tracks, improved(tracks, afresh=False)
        if total_odds(tracks) - total_odds(before) <= _GAIN * len(tracks.states.frame):
            break
    # A site's curvature, and so the stated error, is that of where it was last measured.
    states = updated(span, prior, merged(tracks).states, 2)
    return smoothed(span, prior, _trimmed(prior, states))


def prepare(prior: Prior, planes: Iterable[str]) -> None:
    """Start to compile in another thread, by smoothing two states on frames of nothing."""
    parts, precision = (prior.sensor, prior.dynamics), prior.model.filter.precision
    key = jax.tree.structure(parts), tuple(planes), Layout.of(prior.shape).length, precision
    if key in _prepared:
        return
    _prepared.add(key)

    def work() -> None:
        ones, frame = np.ones((1, *prior.shape), precision), np.zeros(3, int)
        span = Span(ones, ones, dict.fromkeys(key[1], ones), None, np.zeros((1, prior.rank)))
        cells = np.outer([0, 1, 9], prior.widths)
        known = span.at_cells(prior, frame, cells), np.tile(prior.traits.mean, (3, 1))
        states = States.guessed(prior, frame, np.arange(3), frame + 1, *known)
        # The run that needs these programs will report any error.
        with contextlib.suppress(Exception):
            relinked(span, prior, states)
            span.residual(prior, updated(span, prior, states, 1), 1)

    threading.Thread(target=work, name=COMPILING).start()


def total_odds(tracks: Smoothed) -> float:
    """The objective: the log odds of all the tracks against none."""
    return float(tracks.odds()[tracks.states.last].sum())


def improved(tracks: Smoothed, *, afresh: bool = True) -> Smoothed:
    """One round. See `updated` for `afresh`."""
    span, prior, states = tracks[:3]
    states = _grown(span, prior, states, afresh=afresh)
    states = states.plus(peaks(span, prior, states))
    return linked(span, prior, updated(span, prior, states, 4, afresh=False))


def _grown(span: Span, prior: Prior, states: States, *, afresh: bool) -> States:
    """The tracks, carried on beyond their ends and into their gaps for as long as that pays."""
    growing = states
    for _ in range(1 + len(span.times) // BEYOND):
        new = continuations(span, prior, growing)
        states, afresh = updated(span, prior, states.plus(new), 3, afresh=afresh), False
        added, paying = np.isin(keys_of(span, states), keys_of(span, new)), list[np.ndarray]()
        for way in (slice(None), slice(None, None, -1)):
            hopeless, going = _beyond_ends(
                prior, states.rows(np.arange(len(added))[way]), added[way]
            )
            paying.append(states.track[going[way]])
            states, added = states.rows(~hopeless[way]), added[~hopeless[way]]
        states = _trimmed(prior, states, added)
        if not len((growing := states.rows(np.isin(states.track, np.concatenate(paying)))).frame):
            break
    return _trimmed(prior, updated(span, prior, states, 1, afresh=False))


def _beyond_ends(prior: Prior, states: States, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the new states that end their tracks: those past hope, and those that call for more."""
    (off, on), old = prior.blinking, states.running_sums(1.0 * ~added)
    beyond = added & (old == states.track_sums(~added))
    dark = beyond & (states.support < math.log(off))
    darkness = np.where(np.roll(dark, 1), math.log1p(-on), math.log(off))
    gains = states.running_sums(beyond * np.where(dark, darkness, states.support - states.borrowed))
    lost = states.running_sums(1.0 * (gains < -_HOPELESS)) > 0
    return lost, states.last & ~lost & (gains > 0) & (states.track_sums(beyond) >= BEYOND)


def linked(span: Span, prior: Prior, states: States) -> Smoothed:
    """The tracks of updated states that are more likely than not."""
    shown = span.shows(span.cells(prior, states), prior.width * prior.scales(states.traits)[0])
    tracks = relinked(span, prior, states.rows(shown & ~spikes(prior, states)))
    states = tracks.states
    inside = 2 * states.track_sums(span.shows(span.cells(prior, states))) > states.track_sums()
    tracks = tracks.rows(inside & _needed(tracks))
    parts = satellites(span, prior, tracks.states)
    if np.any(parts & (tracks.states.track_sums(~parts) > 0)):
        tracks = smoothed(span, prior, tracks.states.rows(~parts))
        parts = tracks.odds() <= 0
    tracks = tracks.rows(~parts)
    return tracks.rows(~lumps(span, prior, tracks.states))


def _needed(tracks: Smoothed) -> np.ndarray:
    """Whether deleting each track would lower the odds, once its neighbours have taken its light.

    Of two neighbours that each could stand in for the other, the weaker goes.
    """
    states, odds = tracks.states, tracks.odds()
    free = odds - states.track_sums(states.borrowed)
    if not np.any((free < 0) & (odds > 0)):
        return odds > 0
    other = neighbours(*tracks[:3])[:, 0]
    stronger = (free[other] > free) & (odds[other] > 0) & (other >= 0)
    replaced = (free < 0) & (2 * states.track_sums(stronger * states.borrowed) > odds - free)
    return (odds > 0) & ~replaced


def _trimmed(prior: Prior, states: States, new: np.ndarray | None = None) -> States:
    """Without those states whose frames are better explained by darkness, or by an end.

    If some are marked as `new`, the rest all stay.
    """
    safe = np.zeros(len(states.frame), bool) if new is None else ~new
    # Darkness is cheaper next to darkness, so it spreads from the frames that are surely dark.
    for _ in range(3):
        gaps = np.stack([states.gaps, np.roll(states.gaps, -1)])
        dark = prior.log_gap(gaps.sum(axis=0)) - prior.log_gap(gaps).sum(axis=0)
        kept = safe | (states.support > np.where(gaps.all(axis=0), dark, math.log(prior.ending)))
        if kept.all():
            break
        states, safe = states.rows(kept), safe[kept]
    return states
