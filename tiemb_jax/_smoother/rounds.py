"""Rounds of proposing states, updating them, and linking those that earn their place."""

import contextlib
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from tiemb_jax._maths.pages import Layout
from tiemb_jax._maths.programs import COMPILING
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.clutter import against_lumps, worth
from tiemb_jax._smoother.dim import completed, converged, with_companions
from tiemb_jax._smoother.grow import grown, trimmed
from tiemb_jax._smoother.jumps import across_jumps
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.merge import merged, with_orphans
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import peaks
from tiemb_jax._smoother.residuals import residual
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import neighbours, updated

# The most rounds, and the gain in log odds for each state below which another is not worth it.
_ROUNDS, _GAIN = 4, 0.1

_prepared: set[Any] = set()


def best_tracks(span: Span, prior: Prior, seeds: States, *, dim: bool = False) -> Smoothed:
    """The most probable tracks that can be reached from some first ones, which may be `dim`."""
    states = updated(span, prior, seeds, 3)
    tracks = merged(linked(span, prior, completed(span, prior, states) if dim else states))
    for _ in range(_ROUNDS):
        before, tracks = tracks, improved(tracks, afresh=False, dim=dim)
        if (moved := across_jumps(tracks)) is not tracks:
            tracks = improved(moved, afresh=False, dim=dim)
        if tracks.total_odds() - before.total_odds() <= _GAIN * len(tracks.states.frame):
            break
    # A site's curvature, and so the stated error, is that of where it was last measured.
    span = tracks.span
    states = trimmed(prior, updated(span, prior, merged(tracks).states, 2))
    return (converged if dim else smoothed)(span, prior, states)


def prepare(prior: Prior, planes: Iterable[str], platform: Mapping[str, Any] | None = None) -> None:
    """Start to compile in another thread, by smoothing two states on frames of nothing."""
    parts, precision = (prior.sensor, prior.dynamics), prior.model.filter.precision
    key = (
        jax.tree.structure((parts, platform)),
        tuple(planes),
        Layout.of(prior.shape).length,
        precision,
    )
    if key in _prepared:
        return
    _prepared.add(key)

    def work() -> None:
        ones, frame = np.ones((1, *prior.shape), precision), np.zeros(3, int)
        origins = np.zeros((1, prior.rank))
        span = Span(ones, ones, dict.fromkeys(key[1], ones), None, origins, None, platform)
        cells = np.outer([0, 1, 9], prior.widths)
        known = span.at_cells(prior, frame, cells), np.tile(prior.traits.mean, (3, 1))
        states = States.guessed(prior, frame, np.arange(3), frame + 1, *known)
        # The run that needs these programs will report any error.
        with contextlib.suppress(Exception):
            relinked(span, prior, states)
            residual(span, prior, updated(span, prior, states, 1), 1)

    threading.Thread(target=work, name=COMPILING).start()


def improved(tracks: Smoothed, *, afresh: bool = True, dim: bool = False) -> Smoothed:
    """One round, for targets that may be `dim`. See `updated` for `afresh`."""
    span, prior, states = tracks[:3]
    if prior.spiky:
        # A spike may be a state that no link reached, such as one in the wrong fold. It would
        # keep its track from growing. The search for peaks finds the others again.
        states = states.rows(~(states.first & states.last))
    states = grown(span, prior, states, afresh=afresh)
    states = updated(span, prior, states.plus(peaks(span, prior, states)), 4, afresh=False)
    if dim:
        states = with_companions(span, prior, converged(span, prior, states).states)
    return with_orphans(states, linked(span, prior, states))


def linked(span: Span, prior: Prior, states: States) -> Smoothed:
    """The tracks of updated states that are more likely than not."""
    shown = span.shows(span.cells(prior, states), prior.width * prior.scales(states.traits)[0])
    shown &= prior.allows(states.values)
    tracks = relinked(span, prior, states.rows(shown))
    states = tracks.states
    # What is mostly outside may be an error of the scene's border, so only its part inside counts.
    inside = span.shows(span.cells(prior, states))
    outer = 2 * states.track_sums(inside) <= states.track_sums()
    tracks = tracks.replaced(outer, states.rows(outer & inside))
    tracks = tracks.rows(_needed(tracks))
    states = tracks.states
    factor = np.maximum(states.ratio / worth(span, prior, states), 1)
    touched = states.track_sums(factor > 1) > 0
    tracks = tracks.replaced(touched, states.rows(touched).weakened(factor[touched]))
    tracks = tracks.rows(tracks.odds() > 0)
    return tracks.rows(against_lumps(*tracks[:3]) > 0)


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
