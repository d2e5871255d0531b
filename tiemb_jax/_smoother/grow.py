"""Extending tracks beyond their ends and into their gaps, and trimming them again."""

import math

import numpy as np

from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import BEYOND, continuations, keys_of
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import updated

# A track stops growing once its new frames have cost this much in log odds.
_HOPELESS = 6.0


def grown(span: Span, prior: Prior, states: States, *, afresh: bool) -> States:
    """The tracks, carried on beyond their ends and into their gaps for as long as that pays."""
    growing = states
    for _ in range(1 + len(span.times) // BEYOND):
        new = continuations(span, prior, growing)
        states, afresh = updated(span, prior, states.plus(new), 3, afresh=afresh), False
        added, paying = np.isin(keys_of(span, states), keys_of(span, new)), list[np.ndarray]()
        for way in (slice(None), slice(None, None, -1)):
            ordered = States._make(own[way] for own in states)
            hopeless, going = _beyond_ends(prior, ordered, added[way])
            paying.append(states.track[going[way]])
            states, added = states.rows(~hopeless[way]), added[~hopeless[way]]
        states = trimmed(prior, states, added)
        if not len((growing := states.rows(np.isin(states.track, np.concatenate(paying)))).frame):
            break
    return trimmed(prior, updated(span, prior, states, 1, afresh=False))


def _beyond_ends(prior: Prior, states: States, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the new states that end their tracks: those past hope, and those that call for more."""
    (off, on), old = prior.blinking, states.running_sums(1.0 * ~added)
    beyond = added & (old == states.track_sums(~added))
    dark = beyond & (states.support < math.log(off))
    darkness = np.where(np.roll(dark, 1), math.log1p(-on), math.log(off))
    gains = states.running_sums(beyond * np.where(dark, darkness, states.support - states.borrowed))
    lost = states.running_sums(1.0 * (gains < -_HOPELESS)) > 0
    return lost, states.last & ~lost & (gains > 0) & (states.track_sums(beyond) >= BEYOND)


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
