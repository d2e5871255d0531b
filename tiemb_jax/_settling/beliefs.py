"""Beliefs about targets from one side in time: a Gaussian for each mode of motion, and traits.

The motion is the same backwards as forwards, so one filter serves both directions. Targets lie
along the last axis of each array, since NumPy is slow along short ones.
"""

from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._settling.population import (
    LASTING,
    STRANGERS,
    Movement,
    Population,
    log_normal,
    normal,
)
from tiemb_jax._settling.spots import UNKNOWN

# A trait that is further than this many deviations from its prediction has jumped.
_JUMP = 3.0


class Sightings(NamedTuple):
    """What single frames measure, with the variances. Places are in units of motion."""

    place: np.ndarray
    """[axes, targets]"""
    place_error: np.ndarray
    traits: np.ndarray
    """[2, traits, targets]: mean and variance."""
    evidence: np.ndarray

    def rows(self, index: np.ndarray) -> "Sightings":
        return Sightings._make([field.take(index, -1) for field in self])


class Beliefs(NamedTuple):
    """What is known of some targets."""

    modes: np.ndarray
    moments: np.ndarray
    """[5, axes, modes, targets]: position, velocity, and their covariances xx, xv and vv."""
    traits: np.ndarray
    """As in `Sightings`, with no regard to the population."""
    score: np.ndarray
    """The log likelihood ratio of the sightings, under flat priors on place and traits."""

    def rows(self, index: np.ndarray) -> "Beliefs":
        return Beliefs._make([field.take(index, -1) for field in self])

    def put(self, index: np.ndarray, others: "Beliefs") -> None:
        for field, values in zip(self, others, strict=True):
            field[..., index] = values


class Meeting(NamedTuple):
    """The beliefs from before a moment and from after it, as one. Targets come first."""

    score: np.ndarray
    """The log likelihood that joining them adds to their own scores, with the population's."""
    modes: np.ndarray
    means: np.ndarray
    """[targets, 2, modes, axes]: position and velocity."""
    variances: np.ndarray
    slopes: np.ndarray
    """Of the log likelihood, by the variance of the position and of the velocity."""
    information: np.ndarray
    """Fisher's, on the same two."""
    traits: np.ndarray


def first_seen(movement: Movement, seen: Sightings) -> Beliefs:
    """Beliefs from one sighting each."""
    rank, count = seen.place.shape
    moments = np.zeros((5, rank, len(movement.shares), count))
    moments[0], moments[2] = seen.place[:, None], seen.place_error[:, None]
    moments[4] = movement.speed**2
    modes = np.repeat(movement.shares[:, None], count, axis=1)
    return Beliefs(modes, moments, seen.traits.copy(), seen.evidence.copy())


def unseen(population: Population, places: np.ndarray) -> Beliefs:
    """Beliefs that say nothing, at places [targets, axes]."""
    traits = np.full((2, LASTING, len(places)), UNKNOWN)
    traits[0] = population.mean[:LASTING, None]
    unknown = Sightings(places.T, np.full_like(places.T, UNKNOWN), traits, np.zeros(len(places)))
    return first_seen(population.movement, unknown)


def _mixed(movement: Movement, beliefs: Beliefs, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modes after some time, and for each the moments before it."""
    modes, moments = beliefs[:2]
    if len(movement.shares) == 1:
        return modes, moments
    redrawn = 1 - (1 - movement.switching) ** time
    entering = redrawn * movement.shares[:, None]
    later = (1 - redrawn) * modes + entering + 1e-30
    away = (modes * moments[:2]).sum(axis=2, keepdims=True) - moments[:2]
    products, share = away[[0, 0, 1]] * away[[0, 1, 1]], entering / later
    whole = (modes * (moments[2:] + products)).sum(axis=2, keepdims=True)
    change = whole - moments[2:] + (1 - share) * products
    return later, moments + share * np.concatenate([away, change])


def predicted(population: Population, beliefs: Beliefs, time: np.ndarray) -> Beliefs:
    """The beliefs after some time each. A velocity fades, so that its spread stays the same."""
    movement, speed = population.movement, population.movement.speed**2
    modes, (x, v, xx, xv, vv) = _mixed(movement, beliefs, time)
    carried = np.isfinite(movement.acceleration)[:, None]
    fading = np.where(carried, movement.acceleration[:, None], 0) / (2 * speed) + 1e-9
    lost = -np.expm1(-fading * time)
    kept, reach = carried * (1 - lost), carried * lost / fading
    gained = speed * (1 - kept**2)
    xx = xx + reach * (2 * xv + reach * (vv + gained / 3)) + movement.intensity[:, None] * time
    later = x + reach * v, kept * v, xx, kept * (xv + reach * vv) + reach * gained / 2
    traits = beliefs.traits.copy()
    traits[1] += population.drift[:, None] * time
    return Beliefs(modes, np.array([*later, kept**2 * vv + gained]), traits, beliefs.score)


def _weighed(modes: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bayes' rule over modes: the posterior, and the log of the evidence."""
    top = logs.max(axis=0)
    modes = (modes + 1e-30) * np.exp(np.maximum(logs - top, -300))
    total = modes.sum(axis=0)
    return modes / total, top + np.log(total)


def _joined_traits(
    population: Population, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood that two beliefs about traits add by meeting, and their product."""
    offset = second[0] - first[0]
    alike = normal(offset, first[1] + second[1])
    jumped = STRANGERS * population.density_of(second[0].T, second[1].T).T
    variance = np.maximum(first[1], (offset / _JUMP) ** 2 - second[1])
    gain = variance / (variance + second[1])
    product = np.array([first[0] + gain * offset, gain * second[1]])
    return np.log((alike + jumped).prod(axis=0)), product


def updated(population: Population, beliefs: Beliefs, seen: Sightings) -> Beliefs:
    """Predicted beliefs after a sighting each."""
    x, v, xx, xv, vv = beliefs.moments
    offset, error = seen.place[:, None] - x, seen.place_error[:, None]
    total = xx + error
    modes, score = _weighed(beliefs.modes, log_normal(offset, total).sum(axis=0))
    near, fast = xx / total, xv / total
    moments = x + near * offset, v + fast * offset, near * error, fast * error, vv - fast * xv
    alike, traits = _joined_traits(population, beliefs.traits, seen.traits)
    return Beliefs(modes, np.array(moments), traits, beliefs.score + score + alike + seen.evidence)


def usual(population: Population, traits: np.ndarray) -> np.ndarray:
    """The log density of beliefs about traits in the population."""
    return np.log(population.density_of(traits[0].T, traits[1].T).prod(axis=1))


def met(population: Population, first: Beliefs, second: Beliefs) -> Meeting:
    """Join beliefs that come from opposite directions. Each had the prior, which counts once."""
    score, modes, means, variances, (px, pv), (a, c), traits = _met(population, first, second)
    pairs = means, variances, ((px**2 - a) / 2, (pv**2 - c) / 2), (a**2 / 2, c**2 / 2)
    stacks = (np.array(pair).transpose(3, 0, 2, 1) for pair in pairs)
    return Meeting._make([score, modes.T, *stacks, traits.transpose(2, 0, 1)])


def meeting_score(population: Population, first: Beliefs, second: Beliefs) -> np.ndarray:
    """The `score` of their `Meeting`."""
    return _met(population, first, second)[0]


def _met(population: Population, first: Beliefs, second: Beliefs) -> tuple[Any, ...]:
    movement, speed = population.movement, population.movement.speed**2
    (x, v, xx, xv, vv), other = first.moments, second.moments
    dx, dv, a, b, c = other[0] - x, -other[1] - v, xx + other[2], xv - other[3], vv + other[4]
    size = a * c - b**2
    a, b, c = c / size, -b / size, a / size
    px, pv = a * dx + b * dv, b * dx + c * dv
    means = x + xx * px + xv * pv, v + xv * px + vv * pv
    spread = xx - a * xx**2 - 2 * b * xx * xv - c * xv**2
    pace = np.minimum(vv - a * xv**2 - 2 * b * xv * vv - c * vv**2, 0.9 * speed)
    logs = (means[1] ** 2 / (speed - pace) - dx * px - dv * pv).sum(axis=0)
    logs -= np.log((size * (speed - pace) * (2 * np.pi / speed**2)).prod(axis=0))
    modes, score = _weighed(first.modes * second.modes / movement.shares[:, None], logs / 2)
    alike, traits = _joined_traits(population, first.traits, second.traits)
    score += alike + usual(population, traits)
    return score, modes, means, (spread, pace), (px, pv), (a, c), traits
