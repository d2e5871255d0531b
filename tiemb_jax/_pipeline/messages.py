"""Gaussian messages along tracks. Every array may have leading axes."""

from typing import NamedTuple

import numpy as np

from tiemb_jax._pipeline.steps import Linearised


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


class Belief(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    def moved(self, step: Linearised) -> "Belief":
        """After a step that was linearised at the mean."""
        return Belief(
            step.mean, step.transition @ self.covariance @ step.transition.mT + step.noise
        )


class Site(NamedTuple):
    """The function exp(`log` + `slope` · x - x · `curvature` x / 2) of a state x."""

    log: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    @staticmethod
    def flat(shape: tuple[int, ...], size: int) -> "Site":
        return Site._make(np.zeros((*shape, *(size,) * rank)) for rank in range(3))

    @staticmethod
    def between(prior: Belief, posterior: Belief, log: np.ndarray, entries: list[int]) -> "Site":
        """The function of some entries that turns a prior into a posterior, with that evidence."""
        site, block = (
            Site.flat(log.shape, prior.mean.shape[1]),
            np.ix_(range(len(log)), entries, entries),
        )
        for sign, (mean, covariance) in ((1, posterior), (-1, prior)):
            precision = np.linalg.inv(covariance[block])
            site.curvature[block] += sign * precision
            site.slope[:, entries] += sign * times(precision, mean[:, entries])
        return site._replace(log=log - site.on(prior)[1])

    def plus(self, other: "Site") -> "Site":
        """The product of two functions."""
        return Site._make(map(np.add, self, other))

    def on(self, belief: Belief) -> tuple[Belief, np.ndarray]:
        """The belief times this function, normalised, and the logarithm of its integral."""
        mean, pull = belief.mean, times(self.curvature, belief.mean)
        factor = np.eye(mean.shape[-1]) + belief.covariance @ self.curvature
        covariance = np.linalg.solve(factor, belief.covariance)
        move = times(covariance, self.slope - pull)
        log = ((self.slope - pull / 2) * mean + (self.slope - pull) * move / 2).sum(axis=-1)
        log += self.log - np.linalg.slogdet(factor)[1] / 2
        return Belief(mean + move, (covariance + covariance.mT) / 2), log

    def before(self, step: Linearised, around: np.ndarray) -> "Site":
        """The mean of this function over a step, which was linearised `around` some states."""
        offset, transition = step.mean - times(step.transition, around), step.transition
        factor = np.linalg.inv(np.eye(around.shape[-1]) + self.curvature @ step.noise)
        slope, curvature = times(factor, self.slope), factor @ self.curvature
        pull = times(curvature, offset)
        log = (times(step.noise, self.slope) * slope / 2 + (slope - pull / 2) * offset).sum(axis=-1)
        log += self.log + np.linalg.slogdet(factor)[1] / 2
        return Site(log, times(transition.mT, slope - pull), transition.mT @ curvature @ transition)
