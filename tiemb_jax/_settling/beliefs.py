"""Beliefs about targets from one side in time: a Gaussian for each mode of motion, and traits.

The motion is the same backwards as forwards, so one filter serves both directions.
"""

import math
from typing import NamedTuple

import numpy as np

from tiemb_jax._settling.population import LASTING, STRANGERS, Movement, Population, log_normal
from tiemb_jax._settling.spots import UNKNOWN

# A trait that is further than this many deviations from its prediction has jumped.
_JUMP = 3.0


class Sightings(NamedTuple):
    """What single frames measure, with the variances. Places are in units of motion."""

    place: np.ndarray
    place_error: np.ndarray
    traits: np.ndarray
    trait_error: np.ndarray
    evidence: np.ndarray

    def rows(self, index: np.ndarray | slice) -> "Sightings":
        return Sightings._make(field[index] for field in self)


class Beliefs(NamedTuple):
    """Each field has a row for each target."""

    modes: np.ndarray
    moments: np.ndarray
    """[targets, 5, modes, axes]: position, velocity, and their covariances xx, xv and vv."""
    traits: np.ndarray
    """[targets, 2, traits]: mean and variance, with no regard to the population."""
    score: np.ndarray
    """The log likelihood ratio of the sightings, under flat priors on place and traits."""

    def rows(self, index: np.ndarray | slice) -> "Beliefs":
        return Beliefs._make(field[index] for field in self)

    def put(self, index: np.ndarray | slice, others: "Beliefs") -> None:
        for field, values in zip(self, others, strict=True):
            field[index] = values


class Meeting(NamedTuple):
    """Two beliefs about the same moment, from before it and from after it, as one."""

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
    count, rank = seen.place.shape
    moments = np.zeros((count, 5, len(movement.shares), rank))
    moments[:, 0], moments[:, 2] = seen.place[:, None], seen.place_error[:, None]
    moments[:, 4] = movement.speed**2
    traits = np.stack([seen.traits, seen.trait_error], axis=1)
    return Beliefs(np.tile(movement.shares, (count, 1)), moments, traits, seen.evidence.copy())


def unseen(population: Population, places: np.ndarray) -> Beliefs:
    """Beliefs that say nothing."""
    traits = np.tile(population.mean[:LASTING], (len(places), 1))
    unknown = places, np.full_like(places, UNKNOWN), traits, np.full_like(traits, UNKNOWN)
    return first_seen(population.movement, Sightings(*unknown, np.zeros(len(places))))


def _mixed(movement: Movement, beliefs: Beliefs, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modes after some time, and for each the moments before it."""
    modes, moments = beliefs[:2]
    if len(movement.shares) == 1:
        return modes, moments
    redrawn = 1 - (1 - movement.switching) ** time[:, None]
    entering = redrawn * movement.shares
    later = (1 - redrawn) * modes + entering + 1e-30
    weights = modes[:, None, :, None]
    away = (weights * moments[:, :2]).sum(axis=2, keepdims=True) - moments[:, :2]
    products = away[:, [0, 0, 1]] * away[:, [0, 1, 1]]
    whole = (weights * (moments[:, 2:] + products)).sum(axis=2, keepdims=True)
    change = (
        whole - moments[:, 2:] + (1 - (share := (entering / later)[:, None, :, None])) * products
    )
    return later, moments + share * np.concatenate([away, change], axis=1)


def predicted(population: Population, beliefs: Beliefs, time: np.ndarray) -> Beliefs:
    """The beliefs after some time each. A velocity fades, so that its spread stays the same."""
    movement, speed = population.movement, population.movement.speed**2
    modes, moments = _mixed(movement, beliefs, time)
    x, v, xx, xv, vv = moments.swapaxes(0, 1)
    carried, time = np.isfinite(movement.acceleration)[:, None], time[:, None, None]
    fading = np.where(carried, movement.acceleration[:, None], 0) / (2 * speed) + 1e-9
    lost = -np.expm1(-fading * time)
    kept, reach = carried * (1 - lost), carried * lost / fading
    gained = speed * (1 - kept**2)
    xx = xx + reach * (2 * xv + reach * (vv + gained / 3)) + movement.intensity[:, None] * time
    later = x + reach * v, kept * v, xx, kept * (xv + reach * vv) + reach * gained / 2
    traits = beliefs.traits.copy()
    traits[:, 1] += population.drift * time[:, 0]
    return Beliefs(modes, np.stack([*later, kept**2 * vv + gained], 1), traits, beliefs.score)


def _weighed(modes: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bayes' rule over modes: the posterior, and the log of the evidence."""
    top = logs.max(axis=1, keepdims=True)
    modes = (modes + 1e-30) * np.exp(logs - top)
    total = modes.sum(axis=1, keepdims=True)
    return modes / total, (top + np.log(total))[:, 0]


def _joined_traits(
    population: Population, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood that two beliefs about traits add by meeting, and their product."""
    offset = second[:, 0] - first[:, 0]
    alike = log_normal(offset, first[:, 1] + second[:, 1])
    jumped = math.log(STRANGERS) + population.log_density(second[:, 0], second[:, 1])
    variance = np.maximum(first[:, 1], (offset / _JUMP) ** 2 - second[:, 1])
    gain = variance / (variance + second[:, 1])
    product = np.stack([first[:, 0] + gain * offset, gain * second[:, 1]], axis=1)
    return np.logaddexp(alike, jumped).sum(axis=1), product


def updated(population: Population, beliefs: Beliefs, seen: Sightings) -> Beliefs:
    """Predicted beliefs after a sighting each."""
    x, v, xx, xv, vv = beliefs.moments.swapaxes(0, 1)
    offset, error = seen.place[:, None] - x, seen.place_error[:, None]
    total = xx + error
    modes, score = _weighed(beliefs.modes, log_normal(offset, total).sum(axis=2))
    near, fast = xx / total, xv / total
    moments = x + near * offset, v + fast * offset, near * error, fast * error, vv - fast * xv
    own = np.stack([seen.traits, seen.trait_error], axis=1)
    alike, traits = _joined_traits(population, beliefs.traits, own)
    return Beliefs(
        modes, np.stack(moments, 1), traits, beliefs.score + score + alike + seen.evidence
    )


def usual(population: Population, traits: np.ndarray) -> np.ndarray:
    """The log density of beliefs about traits in the population."""
    return population.log_density(traits[:, 0], traits[:, 1]).sum(axis=1)


def met(population: Population, first: Beliefs, second: Beliefs) -> Meeting:
    """Join beliefs that come from opposite directions. Each had the prior, which counts once."""
    movement, speed = population.movement, population.movement.speed**2
    x, v, xx, xv, vv = first.moments.swapaxes(0, 1)
    other = second.moments.swapaxes(0, 1)
    dx, dv, a, b, c = other[0] - x, -other[1] - v, xx + other[2], xv - other[3], vv + other[4]
    size = a * c - b**2
    a, b, c = c / size, -b / size, a / size
    px, pv = a * dx + b * dv, b * dx + c * dv
    means = x + xx * px + xv * pv, v + xv * px + vv * pv
    spread = xx - a * xx**2 - 2 * b * xx * xv - c * xv**2
    pace = np.minimum(vv - a * xv**2 - 2 * b * xv * vv - c * vv**2, 0.9 * speed)
    logs = means[1] ** 2 / (speed - pace) - dx * px - dv * pv
    logs -= np.log(2 * np.pi * size * (speed - pace) / speed**2)
    modes, score = _weighed(first.modes * second.modes / movement.shares, logs.sum(axis=2) / 2)
    alike, traits = _joined_traits(population, first.traits, second.traits)
    return Meeting(
        score + alike + usual(population, traits),
        modes,
        np.stack(means, axis=1),
        np.stack([spread, pace], axis=1),
        np.stack([px**2 - a, pv**2 - c], axis=1) / 2,
        np.stack([a**2, c**2], axis=1) / 2,
        traits,
    )
