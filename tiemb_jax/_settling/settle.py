"""Rounds of proposing spots, fitting them, and linking those that earn their place."""

import math

import numpy as np

from tiemb_jax._settling.echoes import duplicates, lumps, satellites
from tiemb_jax._settling.fit import fitted
from tiemb_jax._settling.light import stretches
from tiemb_jax._settling.link import Chains, chained, relinked
from tiemb_jax._settling.population import FLATNESS, SIZE, STRANGERS, Population, log_normal
from tiemb_jax._settling.propose import continuations, expecting, peaks
from tiemb_jax._settling.spots import Footage, Spots

_ROUNDS = 4
# Optics make no spot that is narrower than this share of the narrowest usual one.
_SHARPEST = 0.75


def settled(footage: Footage, population: Population, seeds: Spots) -> Chains:
    """The most probable tracks that can be reached from some first ones."""
    chains = linked(footage, population, fitted(footage, population, seeds, 3))
    for number in range(_ROUNDS):
        before, chains = chains, improved(chains, afresh=False)
        if _alike(before, chains) or (number and _total_odds(chains) <= _total_odds(before)):
            break
    return improved(chains, grow=False)


def _total_odds(chains: Chains) -> float:
    return float(chains.odds()[chains.after < 0].sum())


def _alike(old: Chains, new: Chains) -> bool:
    """Whether a round changed next to nothing."""
    counts = np.array([(len(own.after), np.sum(own.after < 0)) for own in (old, new)])
    return bool(np.all(np.ptp(counts, axis=0) <= [0.002, 0.01] * counts[1]))


def improved(chains: Chains, *, grow: bool = True, afresh: bool = True) -> Chains:
    """One round, which tries new spots if it may `grow`.

    Unless it fits all `afresh`, the population must be that which they were fitted under.
    """
    footage, population = chains[:2]
    spots = expecting(chains, chains.spots, chains.before, chains.after)
    if grow:
        spots = spots.plus(continuations(chains))
    spots = _lit(footage, population, fitted(footage, population, spots, 3, afresh=afresh))
    if grow:
        spots = spots.plus(peaks(footage, population, spots))
    spots = fitted(footage, population, spots, 4 if grow else 1, afresh=False)
    return linked(footage, population, spots)


def linked(footage: Footage, population: Population, spots: Spots) -> Chains:
    """The tracks of fitted spots that are more likely than not."""
    spots = spots.rows(_possible(footage, population, spots))
    chains = relinked(footage, population, spots)
    odds = chains.odds()
    inside = 2 * chains.spots.track_sums(footage.shows(spots.places)) > chains.spots.track_sums()
    kept = (odds > 0) & inside & ~duplicates(spots, chains.spots, odds)
    parts = satellites(footage, population, chains.spots.rows(kept))
    if np.any(parts & (chains.spots.rows(kept).track_sums(~parts) > 0)):
        spots = chains.spots.rows(kept).rows(~parts)
        chains = chained(footage, population, spots)
        kept = chains.odds() > 0
    else:
        kept[kept] = ~parts
    kept[kept] = ~lumps(footage, population, chains.spots.rows(kept))
    renumbered = np.append(np.cumsum(kept) - 1, -1)
    return Chains(
        footage,
        population,
        chains.spots.rows(kept),
        *(renumbered[links[kept]] for links in (chains.before, chains.after)),
        *(beliefs.rows(np.flatnonzero(kept)) for beliefs in (chains.forward, chains.backward)),
    )


def _possible(footage: Footage, population: Population, spots: Spots) -> np.ndarray:
    """Whether each spot is in view, and is not so sharp that it arose in the sensor."""
    size = spots.rank + SIZE
    least = population.mean[SIZE] - 2 * math.sqrt(population.variance[SIZE]) + math.log(_SHARPEST)
    least += _thinness(population.mean[None], spots.rank)[0]
    thinnest = spots.measured[:, size] + _thinness(spots.measured[:, spots.rank :], spots.rank)
    sharp = thinnest + 3 * np.sqrt(spots.error[:, size]) < least
    sharp &= spots.track_sums() < 3
    return footage.shows(spots.places, np.exp(spots.values[:, size])) & ~sharp


def _thinness(traits: np.ndarray, rank: int) -> np.ndarray:
    """The logarithm of each spot's least width over its mean one."""
    return np.linalg.eigvalsh(np.tensordot(traits[:, FLATNESS + 1 :], stretches(rank), 1))[:, 0]


def _lit(footage: Footage, population: Population, spots: Spots) -> Spots:
    """Without those spots inside tracks whose frames are better explained by darkness."""
    rank, lasting, (before, after) = spots.rank, spots.lasting, spots.links()
    logs = log_normal(spots.measured - spots.expected, spots.error + spots.doubt)
    jumped = population.log_density(spots.measured[:, lasting], spots.error[:, lasting])
    traits = np.logaddexp(logs[:, lasting], math.log(STRANGERS) + jumped)
    support = spots.evidence + logs[:, :rank].sum(axis=1) + traits.sum(axis=1)
    kept = np.ones(len(support), bool)
    # Darkness is cheaper next to darkness, so it spreads from the frames that are surely dark.
    for _ in range(3):
        rows = np.flatnonzero(kept)
        own = spots.rows(rows)
        before, after = own.links()
        gaps = np.stack([own.frame - own.frame[before], own.frame[after] - own.frame])
        dark = population.log_gap(gaps.sum(axis=0)) - population.log_gap(gaps).sum(axis=0)
        inside = (before >= 0) & (after >= 0)
        kept[rows] = support[rows] > np.where(inside, dark, math.log(population.ending))
    return spots.rows(kept)
