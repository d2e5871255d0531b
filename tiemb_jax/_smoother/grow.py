"""Extending tracks beyond their ends and into their gaps, and trimming them again."""

import math

import numpy as np

from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import BEYOND, continuations, keys_of
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.split import with_room_for
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import updated

# A track stops growing once its new frames have cost this much more in log odds than an end.
_HOPELESS = 6.0


def grown(
    span: Span, prior: Prior, states: States, *, afresh: bool, among: np.ndarray | None = None
) -> States:
    """The tracks, carried on beyond their ends and into their gaps for as long as there is hope.

    Only the tracks that are `among` some grow. See `updated` for `afresh`.
    """
    growing, old = states if among is None else states.rows(among), keys_of(span, states)
    for _ in range(1 + len(span.times) // BEYOND):
        new = continuations(span, prior, growing, states)
        states = with_room_for(span, prior, states, new)
        states, afresh = updated(span, prior, states, 3, afresh=afresh), False
        keys, hopeful = keys_of(span, states), list[np.ndarray]()
        marks = np.stack([np.isin(keys, keys_of(span, new)), ~np.isin(keys, old)])
        for way in (slice(None), slice(None, None, -1)):
            ordered = States._make(own[way] for own in states)
            hopeless, going = _beyond_ends(prior, ordered, *marks[:, way])
            hopeful.append(states.track[going[way]])
            states, marks = states.rows(~hopeless[way]), marks[:, ~hopeless[way]]
        states = trimmed(prior, states, marks[0])
        if not len((growing := states.rows(np.isin(states.track, np.concatenate(hopeful)))).frame):
            break
    return trimmed(prior, updated(span, prior, states, 1, afresh=False))


def _beyond_ends(
    prior: Prior, states: States, newest: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the `newest` states that end their tracks: those past hope, and those that call for more.

    A few frames of a dim target may well lose, so a loss ends its growth only once it is great.
    """
    (off, on), sums = prior.blinking, states.track_sums
    beyond = new & (states.running_sums(1.0 * ~new) == sums(~new))
    dark, newest = beyond & (states.support < math.log(off)), beyond & newest
    darkness = np.where(np.roll(dark, 1), math.log1p(-on), math.log(off))
    gains = np.where(dark, darkness, states.support - states.borrowed)
    least = np.minimum(*(states.running_sums(own * gains) for own in (beyond, newest)))
    lost = states.running_sums(1.0 * (newest & (least < math.log(prior.ending) - _HOPELESS))) > 0
    hopeful = (sums(newest * gains) > 0) | (sums(newest & dark) == 0)
    return lost, states.last & ~lost & hopeful & (sums(newest) >= BEYOND)


def trimmed(prior: Prior, states: States, new: np.ndarray | None = None) -> States:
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
