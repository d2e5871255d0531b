"""Learning what the targets are like, from a sample.

It starts from a population that rules out little, and from every rough path and plain peak. Then
it settles the tracks and refits the population from them, in turn. On the way, what the tracks
leave is searched again, and rival explanations are compared by their likelihood.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._background.images import matched
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.motion import (
    any_movement,
    log_likelihood,
    refitted_life,
    refitted_movement,
    simplest_motion,
    with_movement,
)
from tiemb_jax._learning.paths import Path, plain_score
from tiemb_jax._learning.search import Guess, best_paths
from tiemb_jax._learning.traits import refitted_light, refitted_traits
from tiemb_jax._settling.fit import fitted
from tiemb_jax._settling.light import brightness_of, noise_at, stretches
from tiemb_jax._settling.link import Chains, chained, relinked
from tiemb_jax._settling.population import FLATNESS, LASTING, LEAST, Population
from tiemb_jax._settling.propose import expecting, peaks, residual
from tiemb_jax._settling.settle import improved, linked
from tiemb_jax._settling.spots import Footage, Spots

# How far a track's log likelihood ratio must exceed the logarithm of the number of values.
_MARGIN = 7.0
# In cells, the widest spot. In widths, a first guess at the step, and the reach of a spot's dips.
_WIDEST, _STEP, _APART = 12.0, 1.5, 7.0


class Learnt(NamedTuple):
    """The settled tracks of a sample, with their population."""

    chains: Chains
    motion: str
    carried: bool
    """Whether the targets shake with the scene."""
    deep: bool = False
    """Whether only sums over many frames showed them."""


Filming = Callable[[float, int], Footage]
"""The sample, separated from its scene for spots of a width and a sign, or 0 for either."""


def learnt_from(
    guess: Guess, film: Filming, shifts: np.ndarray | None, known: Known
) -> Learnt | None:
    """What a guess leads to, unless that is nothing. The scene may have moved by `shifts`."""
    footage = film(guess.width, 0)
    population = wide_open(footage, guess)
    none = spots_on(footage, population, [], guess.sign, 0)
    chains = _rounds(_with_more(chained(footage, population, none), guess.paths, guess.sign), 2)
    if not _credible(chains, known):
        return None
    if len(known.signs) > 1 and known.additive:
        chains = _with_other_sign(chains, always="signal.polarity" in known)
    signs, width = chains.population.signs, chains.population.width
    footage = film(width, sum(signs))._replace(origins=footage.origins)
    chains = _refreshed(footage, chains.population, chains.spots)
    for sign in signs:
        left = residual(footage, chains.population, chains.spots)
        chains = _with_more(chains, best_paths(left, max(chains.population.width, 0.6), sign), sign)
    chains = _rounds(chains, 2)
    if not _credible(chains, known):
        return None
    ways = [footage.origins] if shifts is None else [shifts, 0 * shifts]
    trials = [
        simplest_motion(chains._replace(footage=footage._replace(origins=origins)), known.motions)
        for origins in ways
    ]
    chains, motion = max(trials, key=lambda trial: log_likelihood(trial[0]))
    chains = _rounds(_flashes_if_needed(chains), 2)
    return Learnt(chains, motion, bool(chains.footage.origins.any())) if len(chains.after) else None


def _credible(chains: Chains, known: Known) -> bool:
    """Whether some track has more evidence than noise would give any, and is of a spot."""
    needed = math.log(chains.footage.frames.size) + _MARGIN
    spot = known.width is not None or chains.population.width < _WIDEST
    return bool(spot and chains.evidence().max(initial=0) > needed and np.ptp(chains.spots.frame))


def _with_more(chains: Chains, paths: list[Path], sign: int) -> Chains:
    """The tracks, with some rough paths and the peaks that are plain beside them."""
    footage, population, spots = chains[:3]
    new = spots_on(footage, population, paths, sign, spots.track.max(initial=-1) + 1)
    spots = fitted(footage, population, spots.plus(new), 3 * bool(paths))
    plain = peaks(footage, population._replace(signs=(sign,)), spots, plain_score(footage.frames))
    if not paths and not len(plain.frame):
        return chains
    # What is new need not move as the rest does.
    open_minded = population._replace(movement=any_movement(_STEP * population.width))
    chains = _refreshed(footage, open_minded, spots.plus(plain))
    chains = with_movement(chains, refitted_movement(chains))
    return _refitted(linked(footage, chains.population, chains.spots))


def _flashes_if_needed(chains: Chains) -> Chains:
    """The tracks without flashes, unless those beat targets that come back after a long time."""
    footage, population, spots = chains[:3]
    rival = chains._replace(population=population._replace(flashes=LEAST.flashes))
    if not np.any((chains.before < 0) & (chains.after < 0)):
        return rival
    off, on = population.blinking
    patient = rival.population._replace(blinking=(max(off, 0.03), min(on, 0.1)))
    for _ in range(3):
        rival = relinked(footage, patient, spots)
        spots, patient = (
            rival.spots,
            refitted_life(rival)._replace(movement=refitted_movement(rival)),
        )
    own, other = (np.maximum(each.odds()[each.after < 0], 0).sum() for each in (chains, rival))
    return chains if own > other + _MARGIN else linked(footage, patient, spots)


def _with_other_sign(chains: Chains, *, always: bool) -> Chains:
    """The tracks with those of the other polarity, if it has plain spots that stand alone."""
    sign = -chains.population.signs[0]
    both = chains._replace(population=chains.population._replace(signs=(1, -1)))
    left = residual(*chains[:3])
    if not always and (sign * matched(left, chains.population.width)).max() < plain_score(left):
        return chains
    both = _with_more(both, [], sign)
    spots = both.spots
    plain = both.evidence() / spots.track_sums() > plain_score(left) ** 2 / 2
    # A bright spot that is fitted badly, or lost some light to the scene, has dips beside it.
    apart = KDTree(_events(spots.rows(spots.sign != sign), 20 * _WIDEST)).query(
        _events(spots, 20 * _WIDEST)
    )[0]
    alone = 2 * spots.track_sums(apart > _APART * chains.population.width) > spots.track_sums()
    count = np.sum((spots.sign == sign) & plain & alone & (spots.track_sums() > 4))
    return both if always or count > max(0.05 * len(plain), 10) else chains


def _events(spots: Spots, pace: float) -> np.ndarray:
    return np.column_stack([pace * spots.frame, spots.places])


def wide_open(footage: Footage, guess: Guess) -> Population:
    """A population that rules out little, around a guess."""
    _, width, sign, score, _ = guess
    rank, noise = (
        footage.rank,
        math.sqrt(np.median(footage.variance[np.isfinite(footage.variance)])),
    )
    mean = np.zeros(FLATNESS + 1 + len(stretches(rank)))
    mean[:LASTING] = math.log(score * noise) - rank / 4 * math.log(math.pi), math.log(width)
    flicker = np.full(len(mean), 0.1**2)
    flicker[FLATNESS] = 0.03**2
    return Population(
        signs=(sign,),
        mean=mean,
        spread=np.square([0.7, 0.25]),
        drift=np.square([0.05, 0.03]),
        flicker=flicker,
        halo=np.zeros(3),
        shot=0.0,
        mismatch=0.3,
        movement=any_movement(_STEP * width),
        blinking=(0.1, 0.12),
        ending=0.02,
        density=8 / footage.frames[0].size,
        flashes=0.1 / footage.frames[0].size,
    )


def spots_on(
    footage: Footage, population: Population, paths: list[Path], sign: int, first: int
) -> Spots:
    """Spots along rough paths, whose tracks are numbered from `first`."""
    rank, width, none = footage.rank, population.width, np.zeros(0, int)
    frame = np.concatenate([none, *(path.frames for path in paths)])
    track = np.repeat(first + np.arange(len(paths)), [len(path.frames) for path in paths])
    places = np.concatenate([np.zeros((0, rank)), *(path.places for path in paths)])
    scores = np.concatenate([none, *(np.maximum(path.scores, 1.5) for path in paths)])
    peaks = scores * noise_at(footage, frame, places) / (math.sqrt(math.pi) * width) ** (rank / 2)
    values = np.column_stack([places, brightness_of(peaks, width, rank)])
    return Spots.guessed(population, frame, track, np.full(len(frame), sign), values)


def _refitted(chains: Chains) -> Chains:
    """The same tracks, under the population that they show."""
    if not len(chains.before):
        return chains
    for refit in (refitted_traits, refitted_light, refitted_life):
        chains = chains._replace(population=refit(chains))
    for _ in range(2):
        chains = with_movement(chains, refitted_movement(chains))
    return chains


def _refreshed(footage: Footage, population: Population, spots: Spots) -> Chains:
    """Rough tracks, fitted with their links as they are."""
    chains = chained(footage, population, fitted(footage, population, spots, 4))
    spots = expecting(chains, chains.spots, chains.before, chains.after)
    return chained(footage, population, fitted(footage, population, spots, 3))


def _rounds(chains: Chains, rounds: int) -> Chains:
    """Some rounds of refitting the population and settling the tracks."""
    for _ in range(rounds):
        chains = _refitted(improved(chains))
    return chains
