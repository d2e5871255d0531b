"""Linking spots into tracks.

A sweep passes through the frames. At each it cuts every track, and joins the pasts to the futures
in the way that is most probable given all of both. A piece may also end, start, or be noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tiemb_jax._settling.beliefs import (
    Beliefs,
    Meeting,
    Sightings,
    first_seen,
    meeting_score,
    met,
    predicted,
    unseen,
    updated,
    usual,
)
from tiemb_jax._settling.population import LASTING, Population
from tiemb_jax._settling.spots import Footage, Spots

LONGEST_GAP = 64
# Links are tried out to this many deviations of the longest step, of up to so many frames.
_GATE, _GATED_FRAMES = 4.5, 4
# Up to so many pairs, trying all is quicker than building trees.
_ALL_PAIRS = 30_000


def sightings_of(footage: Footage, population: Population, spots: Spots) -> Sightings:
    """What the spots' frames measure, with the flicker as part of the error."""
    rank, lasting = spots.rank, spots.lasting
    traits = spots.measured[:, lasting], spots.error[:, lasting] + population.flicker[:LASTING]
    return Sightings(
        ((spots.measured[:, :rank] - footage.origins[spots.frame]) / footage.scale).T.copy(),
        (spots.error[:, :rank] / footage.scale**2).T.copy(),
        np.array([own.T for own in traits], order="C"),
        spots.evidence - np.log(footage.scale).sum(),
    )


class Chains(NamedTuple):
    """Tracks, with the beliefs at each spot given it and all before it, or all after it."""

    footage: Footage
    population: Population
    spots: Spots
    before: np.ndarray
    after: np.ndarray
    forward: Beliefs
    backward: Beliefs

    def _from(
        self, known: Beliefs, rows: np.ndarray, frames: np.ndarray, places: np.ndarray
    ) -> Beliefs:
        footage, real = self.footage, rows >= 0
        beliefs = unseen(self.population, (places - footage.origins[frames]) / footage.scale)
        time = np.abs(footage.times[frames[real]] - footage.times[self.spots.frame[rows[real]]])
        beliefs.put(real, predicted(self.population, known.rows(rows[real]), time))
        return beliefs

    def between(
        self, frames: np.ndarray, places: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> Meeting:
        """The beliefs in some frames, from the spots at rows `before` and `after`, or -1."""
        past = self._from(self.forward, before, frames, places)
        return met(self.population, past, self._from(self.backward, after, frames, places))

    def around(self, rows: np.ndarray) -> Meeting:
        """The beliefs at some spots, given their whole tracks."""
        spots = self.spots.rows(rows)
        future = self._from(self.backward, self.after[rows], spots.frame, spots.places)
        return met(self.population, self.forward.rows(rows), future)

    def placed(self, frames: np.ndarray, meeting: Meeting) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the place, in cells."""
        weights, means = meeting.modes[..., None], meeting.means[:, 0]
        mean = (weights * means).sum(axis=1)
        variance = (weights * (meeting.variances[:, 0] + (means - mean[:, None]) ** 2)).sum(axis=1)
        scale = self.footage.scale
        return mean * scale + self.footage.origins[frames], np.maximum(variance, 1e-8) * scale**2

    def joints(self) -> tuple[np.ndarray, Meeting]:
        """The time of each link, and the beliefs at its later end."""
        later, times = np.flatnonzero(self.before >= 0), self.footage.times[self.spots.frame]
        time = times[later] - times[self.before[later]]
        past = predicted(self.population, self.forward.rows(self.before[later]), time)
        return time, met(self.population, past, self.backward.rows(later))

    def evidence(self) -> np.ndarray:
        """For each spot, the log likelihood ratio of its track, given that one starts there."""
        total = self.forward.score + usual(self.population, self.forward.traits)
        return self.spots.track_sums(np.where(self.after < 0, total, 0))

    def end_odds(self) -> np.ndarray:
        """For each spot, the log odds of its track if that ended there, less a constant."""
        ends = _edge(self.footage, self.population, self.spots.frame)[1]
        return self.forward.score + usual(self.population, self.forward.traits) + ends

    def odds(self) -> np.ndarray:
        """For each spot, the log odds of its track against noise."""
        edges = _edge(self.footage, self.population, self.spots.frame)
        edges = edges[0] * (self.before < 0) + edges[1] * (self.after < 0)
        prior = self.spots.track_sums(edges) + _log_density(*self[:2])
        return self.evidence() + _or_flash(*self[:2], prior, (self.before < 0) & (self.after < 0))


def _log_density(footage: Footage, population: Population) -> float:
    return math.log(population.density * footage.scale.prod())


def _or_flash(
    footage: Footage, population: Population, prior: np.ndarray, single: np.ndarray
) -> np.ndarray:
    """The log prior of tracks, given that those of a `single` spot may also be flashes."""
    flash = math.log(population.flashes * footage.scale.prod())
    return np.where(single, np.logaddexp(prior, flash), prior)


def _edge(footage: Footage, population: Population, frames: np.ndarray) -> list[np.ndarray]:
    """The log chance that a target is not lit before each frame, and not after it."""
    (off, on), ending = population.blinking, population.ending
    left = frames, len(footage.frames) - 1 - frames
    return [np.log(np.where(n > 0, ending + off * (1 - on) ** (n - 1.0), 1)) for n in left]


def chained(footage: Footage, population: Population, spots: Spots) -> Chains:
    """The beliefs along the spots' tracks as they are."""
    sweeps, (before, after) = _Sweeps(footage, population, spots), spots.links()
    return Chains(footage, population, spots, before, after, *map(sweeps.along, (before, after)))


def relinked(footage: Footage, population: Population, spots: Spots) -> Chains:
    """The spots with better links, and with new numbers for their tracks."""
    sweeps, after = _Sweeps(footage, population, spots), spots.links()[1]
    longest = int(np.clip(6 / population.blinking[1], 4, LONGEST_GAP))
    # A gap could not take in a spot by changing one link, so the first sweep allows none.
    before, forward = sweeps.across(1, after, sweeps.along(after), 1)
    after, backward = sweeps.across(-1, before, forward, longest)
    before, forward = sweeps.across(1, after, backward, longest)
    later = np.flatnonzero(before >= 0)
    links = sparse.coo_array((later + 1, (later, before[later])), shape=(len(before),) * 2)
    track = sparse.csgraph.connected_components(links, directed=False)[1].astype(int)
    after = _reversed(before)
    spots = spots._replace(track=track)
    return Chains(footage, population, spots, before, after, forward, sweeps.along(after))


def _reversed(links: np.ndarray) -> np.ndarray:
    result = np.full_like(links, -1)
    result[links[links >= 0]] = np.flatnonzero(links >= 0)
    return result


class _Sweeps:
    def __init__(self, footage: Footage, population: Population, spots: Spots) -> None:
        self.footage, self.population, self.spots = footage, population, spots
        self.seen, self.times = sightings_of(footage, population, spots), footage.times[spots.frame]
        self.places = (spots.places - footage.origins[spots.frame]) / footage.scale
        self.density = _log_density(footage, population)
        self.pace = np.diff(footage.times).max(initial=0)

    def _extend(
        self, beliefs: Beliefs, rows: np.ndarray, sources: np.ndarray, past: Beliefs
    ) -> None:
        """`past` is what the sources predict."""
        population, frames = self.population, self.spots.frame
        now = updated(population, past, self.seen.rows(rows))
        gaps = population.log_gap(np.abs(frames[rows] - frames[sources]))
        beliefs.put(rows, now._replace(score=now.score + gaps))

    def _predicted(self, beliefs: Beliefs, rows: np.ndarray, sources: np.ndarray) -> Beliefs:
        time = np.abs(self.times[rows] - self.times[sources])
        return predicted(self.population, beliefs.rows(sources), time)

    def along(self, sources: np.ndarray) -> Beliefs:
        """Filter along links, each of which names the spot that comes before in this direction."""
        beliefs, onward = first_seen(self.population.movement, self.seen), _reversed(sources)
        rows = np.flatnonzero(sources < 0)
        while len(rows := (following := onward[rows])[following >= 0]):
            own = sources[rows]
            self._extend(beliefs, rows, own, self._predicted(beliefs, rows, own))
        return beliefs

    def across(
        self, direction: int, onward: np.ndarray, futures: Beliefs, longest: int
    ) -> tuple[np.ndarray, Beliefs]:
        """Choose each spot's source again. `futures` were filtered along `onward` to each spot."""
        population, count = self.population, len(onward)
        turn = direction * self.spots.frame
        order = np.argsort(turn, kind="stable")
        old = np.append(turn, -np.inf)[_reversed(onward)]
        beliefs, sources = first_seen(population.movement, self.seen), np.full(count, -1)
        starts, ends = _edge(self.footage, population, self.spots.frame)[::direction]
        # The log chance of each piece's far end.
        far = np.arange(count)
        for _ in range(len(self.footage.frames).bit_length()):
            far = (far := np.where(onward[far] >= 0, onward[far], far))[far]
        future = futures.score + ends[far]
        apart = _or_flash(self.footage, population, ends[far] + starts + self.density, onward < 0)
        apart = np.maximum(apart + futures.score + usual(population, futures.traits), 0)
        origin, taken, turns = starts + self.density, np.zeros(count, bool), turn[order]
        for now in np.unique(turn):
            low, middle, high = np.searchsorted(turns, [now - longest, now, now + longest])
            heads, tails = order[low:middle], order[middle:high]
            heads, tails = self._candidates(heads[~taken[heads]], tails[old[tails] < now], longest)
            if not np.any(turn[tails] == now):
                continue
            own = beliefs.score[heads] + origin[heads]
            ended = _or_flash(
                self.footage, population, origin[heads] + ends[heads], sources[heads] < 0
            )
            ended += beliefs.score[heads] + usual(population, beliefs.traits.take(heads, -1))
            ended, past = np.maximum(ended, 0), self._predicted(beliefs, tails, heads)
            joined = own + future[tails] + meeting_score(population, past, futures.rows(tails))
            joined += population.log_gap(turn[tails] - turn[heads])
            chosen = _best_pairs(heads, tails, joined - ended - apart[tails])
            chosen = chosen[turn[tails[chosen]] == now]
            heads, tails = heads[chosen], tails[chosen]
            sources[tails], origin[tails], taken[heads] = heads, origin[heads], True
            self._extend(beliefs, tails, heads, past.rows(chosen))
        return sources, beliefs

    def _candidates(
        self, heads: np.ndarray, tails: np.ndarray, longest: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that are near enough to be linked."""
        movement, spots = self.population.movement, self.spots
        if not len(heads) or not len(tails):
            return heads[:0], tails[:0]
        speed = movement.speed * np.isfinite(movement.acceleration).any()
        blur = (self.population.width / self.footage.scale.min()) ** 2 / 2

        def gate(time: np.ndarray | float) -> np.ndarray:
            return _GATE * np.sqrt(blur + movement.intensity.max() * time + (speed * time) ** 2)

        reach = gate(self.pace * min(longest, _GATED_FRAMES))
        i, j, distance = _within(self.places[heads], self.places[tails], float(reach))
        heads, tails = heads[i], tails[j]
        near = distance < gate(np.abs(self.times[tails] - self.times[heads]))
        near &= np.abs(spots.frame[tails] - spots.frame[heads]) <= longest
        near &= spots.sign[heads] == spots.sign[tails]
        return heads[near], tails[near]


def _within(these: np.ndarray, those: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """The rows of the pairs of points that are within a reach, and their distances."""
    if len(these) * len(those) < _ALL_PAIRS:
        distance = cdist(these, those)
        return *(rows := np.nonzero(distance <= reach)), distance[rows]
    first, second = (KDTree(own, balanced_tree=False) for own in (these, those))
    pairs = first.sparse_distance_matrix(second, reach, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]


def _best_pairs(heads: np.ndarray, tails: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Which pairs to take for the greatest gain, with no head or tail in two."""
    useful = np.flatnonzero(gains > 0)
    rows, columns = heads[useful], tails[useful]
    contested = (np.bincount(rows)[rows] > 1) | (np.bincount(columns)[columns] > 1)
    if not contested.any():
        return useful
    rows, columns = (np.unique(a[contested], return_inverse=True)[1] for a in (rows, columns))
    pairs = np.full((rows.max() + 1, columns.max() + 1), -1)
    pairs[rows, columns] = useful[contested]
    best = pairs[optimize.linear_sum_assignment(np.append(gains, 0)[pairs], maximize=True)]
    return np.concatenate([useful[~contested], best[best >= 0]])
