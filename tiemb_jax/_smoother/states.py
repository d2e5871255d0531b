"""The lit states of some tracks, as arrays with a row for each."""

from typing import NamedTuple

import numpy as np

from tiemb_jax._smoother.prior import Prior

FLAT = 400.0
"""The variance, in squared ranges, of a trait that a frame says nothing of."""


class States(NamedTuple):
    """A state's cavity is what all other frames say of it, and its site is what its own frame does.

    The site is exp(`ratio` + `slope` · δ - δ · `curvature` δ / 2) of the change δ in the motion's
    values, times a Gaussian for each trait that is 1 at its value.
    """

    frame: np.ndarray
    track: np.ndarray
    sign: np.ndarray
    values: np.ndarray
    """Where the signal is drawn and linearised: see `prior.py`."""
    motion: np.ndarray
    """All entries of the motion, where that is linearised."""
    cavity_mean: np.ndarray
    cavity_variance: np.ndarray
    ratio: np.ndarray
    """The frame's log likelihood with the target at its values, over that without it."""
    slope: np.ndarray
    curvature: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    """The mean and the variance of the site, for each trait."""
    support: np.ndarray
    """The logarithm of the site's mean under the cavity."""
    borrowed: np.ndarray
    """The part of `ratio` that would go if its neighbours were free to take its light."""
    misfit: np.ndarray
    """The factor by which a wrong shape weakens its site."""
    observed: np.ndarray
    """The share of its energy in cells that are not missing."""
    correlation: np.ndarray
    """Of the errors of x and y."""
    energy: np.ndarray
    """The sum of h²."""
    crowd: np.ndarray
    """How many others overlapped it when its site was measured, or -1 if that is out of date."""

    @classmethod
    def guessed(
        cls,
        prior: Prior,
        frame: np.ndarray,
        track: np.ndarray,
        sign: np.ndarray,
        motion: np.ndarray,
        traits: np.ndarray,
    ) -> "States":
        """States with flat sites, of which no more is known than of a newborn."""
        usual, count, size = prior.traits, len(frame), len(prior.entries)
        values = np.column_stack([motion[:, prior.entries], traits])
        mean = np.column_stack([values[:, :size], np.tile(usual.mean, (count, 1))])
        variance = np.r_[prior.newborn[1][prior.entries], usual.spread + usual.flicker]
        cavity, zero = (mean, np.tile(variance, (count, 1))), np.zeros(count)
        flat = np.zeros((count, size)), np.zeros((count, size, size))
        site = zero, *flat, traits, np.tile(FLAT * usual.range**2, (count, 1))
        rest = zero, zero, zero + 1, zero + 1, zero, zero + np.inf, np.full(count, -1)
        return cls._make((frame, track, sign, values, motion, *cavity, *site, *rest))

    @property
    def traits(self) -> np.ndarray:
        return self.values[:, self.slope.shape[1] :]

    @property
    def first(self) -> np.ndarray:
        """Whether each begins its track, if they are `in_order`."""
        return np.diff(self.track, prepend=-1) != 0

    @property
    def last(self) -> np.ndarray:
        return np.diff(self.track, append=-1) != 0

    @property
    def gaps(self) -> np.ndarray:
        """The frames since the state before on the track, or 0."""
        return np.where(self.first, 0, np.diff(self.frame, prepend=0))

    def rows(self, index: np.ndarray) -> "States":
        """Some of the states."""
        index = np.flatnonzero(index) if index.dtype == bool else index
        return States._make(field.take(index, axis=0) for field in self)

    def pulls(self, prior: Prior) -> np.ndarray:
        """The slope of each site where its track has the state."""
        size = self.slope.shape[1]
        away = self.motion[:, prior.entries] - self.values[:, :size]
        return self.slope - (self.curvature @ away[..., None])[..., 0]

    def ratio_at(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each site at some other values."""
        step, traits = np.split(values - self.values, [self.slope.shape[1]], axis=1)
        slope = self.slope - (self.curvature @ step[..., None])[..., 0] / 2
        pull = (self.measured - self.traits - traits / 2) / self.error
        return self.ratio + (slope * step).sum(axis=1) + (pull * traits).sum(axis=1)

    def weakened(self, factor: np.ndarray) -> "States":
        """The states as they would be, had their frames so many times the variance of noise."""
        names = "ratio", "slope", "curvature", "support", "borrowed"
        sites = {name: (getattr(self, name).T / factor).T for name in names}
        return self._replace(
            **sites, error=self.error * factor[:, None], misfit=self.misfit * factor
        )

    def shifted(self, prior: Prior, moves: np.ndarray) -> "States":
        """The states, each moved along x, y and z."""
        values, mean, motion = self.values.copy(), self.cavity_mean.copy(), self.motion.copy()
        values[:, prior.positions] += moves
        mean[:, prior.positions] += moves
        motion[:, np.take(prior.entries, prior.positions)] += moves
        return self._replace(values=values, cavity_mean=mean, motion=motion)

    def plus(self, other: "States") -> "States":
        """These and some more, in order."""
        return States._make(map(np.concatenate, zip(self, other, strict=True))).in_order()

    def in_order(self) -> "States":
        """Each track's rows together, in order of time."""
        order = np.lexsort((self.frame, self.track))
        return self if np.all(np.diff(order) > 0) else self.rows(order)

    def track_sums(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """For each state, the sum of some values over its track."""
        rows = np.cumsum(self.first) - 1
        return np.bincount(rows, np.broadcast_to(values, rows.shape))[rows]

    def running_sums(self, values: np.ndarray) -> np.ndarray:
        """For each state, the sum of some values over its track so far."""
        sums, first = np.cumsum(values), self.first
        return sums - (sums - values)[first][np.cumsum(first) - 1]
