"""How sure each link across a gap is, and cutting the links that should not stand."""

import functools

import numpy as np

from tiemb_jax._models.model import position_entries
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.link import swept, within_limits

# In log odds: as good as certain, and far from overflowing.
_CERTAIN = 50.0


def with_sure_links(tracks: Smoothed) -> tuple[Smoothed, np.ndarray]:
    """The tracks, cut at links that are more likely wrong than right or that pass a user's limit.

    Also gives the probability of the link to each state that follows a gap, and NaN for the rest.
    """
    (span, prior, states), places = tracks[:3], list(position_entries(tracks.prior.model))
    chances = np.full(len(states.frame), np.nan)
    if (longest := states.gaps.max(initial=0)) > 1:
        swept(span, prior, states, longest, functools.partial(_held, states.first, chances))
        # The sweep does not even try a link that the motion rules out.
        chances = np.where(states.gaps > 1, np.nan_to_num(chances), np.nan)
    while True:
        states, means = tracks.states, tracks.posterior.mean[:, places]
        steps = means - np.roll(means, 1, axis=0)
        cut = ~states.first & ((chances < 0.5) | ~within_limits(prior, states.gaps, steps))
        if not cut.any():
            return tracks, np.where(states.first, np.nan, chances)
        tracks = smoothed(span, prior, states._replace(track=np.cumsum(states.first | cut)))


def _held(
    first: np.ndarray, chances: np.ndarray, tails: np.ndarray, heads: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """A `Choice` of the links as they are, which notes the least chance that any cut gives each."""
    held = (heads == tails + 1) & ~first[heads]
    own = heads[held]
    chances[own] = np.fmin(chances[own], link_chances(tails, heads, gains, held))
    return np.flatnonzero(held)


def link_chances(
    tails: np.ndarray, heads: np.ndarray, gains: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """The probability of each `held` pair, given the log odds that every pair gains.

    Its rivals are an end and a birth, another pair with its tail or its head, and a swap.
    """
    tails, heads = (np.unique(own, return_inverse=True)[1] for own in (tails, heads))
    links, count = np.flatnonzero(held), len(gains)
    # The held pair of each tail and each head. One more pair, which gains nothing, stands for none.
    of_tail, of_head = np.full((2, count), count)
    of_tail[tails[links]], of_head[heads[links]] = links, links
    rivals, gains = np.flatnonzero(~held), np.append(gains, 0)
    one, other = of_tail[tails[rivals]], of_head[heads[rivals]]
    change = gains[rivals] - gains[one] - gains[other]
    # A swap is met from both of its pairs, so each counts half.
    keys, wanted = tails * count + heads, np.append(tails, count)[other] * count
    wanted, order = wanted + np.append(heads, count**2)[one], np.argsort(keys)
    partner = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    swap = np.where(keys[partner] == wanted, gains[partner] - np.log(2), -np.inf)
    odds = np.exp(np.minimum(change + np.logaddexp(0, swap), _CERTAIN))
    against = np.bincount(np.r_[one, other], np.tile(odds, 2), count + 1)[links]
    return 1 / (1 + against + np.exp(np.minimum(-gains[links], _CERTAIN)))
