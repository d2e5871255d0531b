"""Arithmetic along many tracks at once, whose rows lie end to end in one array."""

import numpy as np

from tiemb_jax._pipeline.steps import Linearised


class Chains:
    """Runs of equal `labels`."""

    def __init__(self, labels: np.ndarray) -> None:
        self.first = np.flatnonzero(np.diff(labels, prepend=labels[:1] - 1))
        self.length = np.diff(self.first, append=len(labels))
        self.last = self.first + self.length - 1
        self.of_row = np.repeat(np.arange(len(self.first)), self.length)

    def running_sum(self, values: np.ndarray) -> np.ndarray:
        """The sum of finite values up to each row of its chain."""
        sums = np.cumsum(values, dtype=float)
        return sums - (sums[self.first] - values[self.first])[self.of_row]

    def reduce(self, function: np.ufunc, values: np.ndarray) -> np.ndarray:
        """For each row, the reduction of its whole chain."""
        return function.reduceat(values, self.first)[self.of_row]

    def normalised(self, logarithms: np.ndarray) -> np.ndarray:
        """Probabilities that sum to 1 in each chain."""
        weights = np.exp(logarithms - self.reduce(np.maximum, logarithms))
        return weights / self.reduce(np.add, weights)

    def reached(self, stops: np.ndarray) -> np.ndarray:
        """Whether a chain more likely than not reaches each row, given where it may stop."""
        return self.running_sum(stops) - stops < 0.5


def smoothed(
    chains: Chains, mean: np.ndarray, covariance: np.ndarray, step: Linearised
) -> tuple[np.ndarray, np.ndarray]:
    """The Rauch-Tung-Striebel smoother, given the step from each row to the next."""
    (predicted, transition, noise) = step
    mean = mean.astype(float)
    covariance = covariance.astype(float)
    cross = transition @ covariance
    spread = cross @ transition.mT + noise
    # A constant that is known exactly would make the prediction singular.
    ridge = (1e-9 * spread + 1e-300) * np.eye(mean.shape[1])
    gain = np.linalg.solve(spread + ridge, cross).mT
    order = np.argsort(-chains.length, kind="stable")
    longer = np.searchsorted(-chains.length[order], -np.arange(1, chains.length.max(initial=0)))
    for back, count in enumerate(longer, 1):
        rows = chains.last[order[:count]] - back
        own = gain[rows]
        mean[rows] += (own @ (mean[rows + 1] - predicted[rows])[..., None])[..., 0]
        covariance[rows] += own @ (covariance[rows + 1] - spread[rows]) @ own.mT
    return mean, covariance
