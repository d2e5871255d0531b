"""Each track's diffusion constant, by the likelihood of its measured steps.

A step has the variance of the motion plus the errors at its two ends, and shares one of those with
each neighbour. Moving during the exposure acts as a negative error (Berglund, Phys. Rev. E 2010).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from tiemb_jax._summary.walks import Walks

# Tried for each track, over a rough guess from its steps.
_FACTORS = np.geomspace(1e-3, 10, 9)
_MOST_BLUR = 1 / 6
# The deviation of the logarithm of true over stated errors, or over a guess where none are stated.
_TRUST = 0.3, 3.0
_DIRECTED = 2.3
_MOST_ROWS = 10_000


class Errors(NamedTuple):
    """What all positions of a table share."""

    scale: float
    """Of the stated variances, or the variance itself if there are none."""
    blur: float
    """The share of a step's variance that blur takes from the error."""

    def of(self, walks: Walks) -> np.ndarray:
        """The variance of each place, apart from blur."""
        return self.scale * (np.ones_like(walks.places) if walks.errors is None else walks.errors)


class _Steps:
    def __init__(self, walks: Walks, count: int) -> None:
        self.walks, self.rows, self.count = walks, np.flatnonzero(walks.linked), count
        self.steps = np.diff(walks.places, axis=0)[self.rows].T
        self.elapsed, self.track = np.diff(walks.time)[self.rows], walks.track[self.rows]
        self.exposure, self.joined = np.quantile(self.elapsed, 0.1), np.diff(self.track) == 0
        rates = np.square(self.steps).mean(axis=0) / self.elapsed
        weights = np.ones(len(rates))
        if walks.errors is not None:
            noise = (walks.errors[self.rows] + walks.errors[self.rows + 1]).mean(axis=1)
            weights = 1 / (noise + np.median(noise) + 1e-30)
        self.rough = self._sums(weights * rates) / (self._sums(weights) + 1e-30) + 1e-30

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.track, values, self.count)

    def log_likelihood(self, intensity: np.ndarray, errors: Errors, size: int = 1) -> np.ndarray:
        """Of each track's steps times `size`, if they gain the variance `intensity` in time 1."""
        own, noise = intensity[self.track], errors.of(self.walks).T
        blur = errors.blur * self.exposure * own
        first, second = noise[:, self.rows] - blur, noise[:, self.rows + 1] - blur
        beside = (-second * np.append(self.joined, False)).ravel()[: max(first.size - 1, 1)]
        pivots, below, _ = lapack.dpttrf((own * self.elapsed + first + second).ravel(), beside)
        solved = lapack.dpttrs(pivots, below, self.steps.ravel())[0]
        terms = np.log(pivots) + size * solved * self.steps.ravel()
        return -self._sums(terms.reshape(self.steps.shape).sum(axis=0)) / 2

    def information(self, intensity: np.ndarray, errors: Errors) -> np.ndarray:
        """Fisher's, on each track's intensity: half the log determinant's downward curvature."""
        nudge = 0.02 * intensity + 1e-4 * self.rough
        low, middle, high = (
            self.log_likelihood(intensity + n * nudge, errors, 0) for n in range(3)
        )
        return np.maximum((low - 2 * middle + high) / nudge**2, 1e-6 / self.rough**2)

    def over(self, factors: np.ndarray, errors: Errors) -> np.ndarray:
        """The log likelihood [factors, tracks] of multiples of the rough guesses."""
        return np.stack([self.log_likelihood(own * self.rough, errors) for own in factors])


def _directed(walks: Walks) -> np.ndarray:
    """The rows of tracks whose steps are alike beyond their neighbours, which is not blur."""
    steps = np.diff(walks.places, axis=0, append=0) * np.append(walks.linked, False)[:, None]
    products = np.sum(steps * np.roll(steps, 2, axis=0), axis=1)
    products *= walks.track == np.roll(walks.track, 2)
    scores = np.bincount(walks.track, products) / np.sqrt(
        np.bincount(walks.track, products**2) + 1e-300
    )
    return scores[walks.track] > _DIRECTED


def shared_errors(walks: Walks) -> Errors:
    """The most probable errors, whatever the pace of each track that diffuses."""
    random = ~_directed(walks)
    random &= walks.track % (1 + random.sum() // _MOST_ROWS) == 0
    if not (kept := walks.rows(np.flatnonzero(random))).linked.any():
        return Errors(1.0 if walks.errors is not None else 0.0, 0.0)
    steps = _Steps(kept, kept.track[-1] + 1)
    stated = walks.errors is not None
    unit = 1.0 if stated else float(np.median(np.square(steps.steps))) / 2 + 1e-30

    def errors(point: np.ndarray) -> Errors:
        return Errors(unit * float(np.exp(point[0])), _MOST_BLUR * float(point[1]))

    def cost(point: np.ndarray) -> float:
        best, doubt = _peak(steps, errors(point), 3)
        # Laplace's integral over the logarithm of each track's own intensity.
        top = steps.log_likelihood(best, errors(point)) + np.log(doubt / (best + doubt))
        return float((point[0] / _TRUST[not stated]) ** 2 / 2 + 2 * point[1] - top.sum())

    options = {"xatol": 0.02, "fatol": 0.05, "initial_simplex": [[0, 0], [0.3, 0], [0, 0.5]]}
    bounds = [(-9, 3), (0, 1)]
    return errors(
        optimize.minimize(cost, [0, 0], method="Nelder-Mead", bounds=bounds, options=options).x
    )


def _peak(steps: _Steps, errors: Errors, rounds: int) -> tuple[np.ndarray, ...]:
    """The intensity of greatest likelihood and its standard error, by Fisher's scoring."""
    value = _FACTORS[steps.over(_FACTORS, errors).argmax(axis=0)] * steps.rough
    for _ in range(rounds):
        nudge = 1e-4 * (value + 0.01 * steps.rough)
        here, there = (steps.log_likelihood(own, errors) for own in (value, value + nudge))
        information = steps.information(value, errors)
        change = (there - here) / nudge / information
        value = np.clip(value + change, value / 30, 4 * value + steps.rough / 10)
    return value, information**-0.5


def noise_of(walks: Walks) -> np.ndarray:
    """The variance that each place adds to a displacement, over all axes. Blur takes some away."""
    errors, steps = shared_errors(walks), _Steps(walks, walks.track[-1] + 1)
    blur = errors.blur * steps.exposure * _peak(steps, errors, 8)[0]
    return (errors.of(walks) - blur[walks.track, None]).sum(axis=1)


def diffusion_of(walks: Walks, count: int) -> tuple[np.ndarray, np.ndarray]:
    """D and its standard error for each of `count` tracks, or NaN for one with no step."""
    errors, steps = shared_errors(walks), _Steps(walks, count)
    known = np.bincount(steps.track, minlength=count) > 0
    value, error = (np.where(known, own / 2, np.nan) for own in _peak(steps, errors, 8))
    return value, error
