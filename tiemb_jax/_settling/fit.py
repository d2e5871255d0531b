"""Fitting the spots of each frame together, given what the other frames expect of them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._settling.light import Light, Patches, brightness_of, noise_at
from tiemb_jax._settling.population import BRIGHTNESS, FLATNESS, LASTING, SIZE, Population
from tiemb_jax._settling.spots import UNKNOWN, Footage, Spots

# In widths: how far a spot's patch reaches, and how near a neighbour must be to count.
_REACH, _OVERLAP = 3.2, 4.2
_NEIGHBOURS = 3
NEGLIGIBLE = 0.3
"""A step of so many deviations is as good as linear, so its spot need not be fitted again."""
# While no more than this share of the spots move, their neighbours are taken to stay the same.
_FEW = 0.2
_GRAM_VALUES = 1 << 19
# Beyond this many deviations, an expectation of a trait gives way to the frame.
_YIELDING = 2.5
# The widths in cells that a spot may take, and its heights in deviations at a width of 1.
_WIDTHS, _HEIGHTS = (0.3, 16.0), (0.2, 1e7)


class _Equations(NamedTuple):
    """The normal equations of some spots, each with the neighbours in its `members` after it."""

    members: np.ndarray
    gram: np.ndarray


def cell_noise(population: Population, variance: np.ndarray, light: np.ndarray) -> np.ndarray:
    """The variance of cells under some light."""
    light = np.abs(light)
    return variance + light * (np.float32(population.shot) + population.mismatch**2 * light)


def overlapping(spots: Spots) -> np.ndarray:
    """The rows [spots, 3] of those that overlap each, nearest first, and then -1."""
    widths = np.exp(spots.traits[:, SIZE])
    reach = _OVERLAP * widths.max()
    points = np.column_stack([2 * reach * spots.frame, spots.places])
    tree = KDTree(points, balanced_tree=False)
    distance, rows = tree.query(points, _NEIGHBOURS + 2, distance_upper_bound=reach)
    distance /= np.sqrt((widths[:, None] ** 2 + np.append(widths, 1)[rows] ** 2) / 2)
    distance[rows == np.arange(len(rows))[:, None]] = np.inf
    order = np.argsort(distance, axis=1)[:, :_NEIGHBOURS]
    distance, rows = (np.take_along_axis(a, order, 1) for a in (distance, rows))
    return np.where(distance < _OVERLAP, rows, -1)


def fitted(
    footage: Footage, population: Population, spots: Spots, steps: int, *, afresh: bool = True
) -> Spots:
    """The spots after up to so many steps of Gauss and Newton, and what their frames say of them.

    Each step takes only the spots that are out of date, and those beside them.
    """
    if not (steps and len(spots.frame)):
        return spots
    result, near = Spots._make(map(np.array, spots)), overlapping(spots)
    stale = afresh | (spots.crowd != (near >= 0).sum(axis=1))
    for _ in range(steps):
        if not len(rows := np.flatnonzero(stale | np.append(stale, False)[near].any(axis=1))):
            break
        result.put(rows, _Step(footage, population, spots, near, rows).taken())
        stale = result.crowd < 0
        # A negligible last step is not drawn.
        spots = spots._replace(values=np.where(stale[:, None], result.values, spots.values))
        if stale.mean() > _FEW:
            near = overlapping(spots)
    return result._replace(neighbour=np.where(near[:, 0] < 0, -1, spots.track[near[:, 0]]))


class _Step:
    """Each of some spots solves for itself and its neighbours, and keeps its own part."""

    def __init__(
        self,
        footage: Footage,
        population: Population,
        spots: Spots,
        near: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self.footage, self.population, self.spots, self.rows = footage, population, spots, rows
        self.light, self.near = Light(footage, spots, population.halo), near
        self.image = self.light.image().ravel()
        count, size = spots.values.shape
        self.gradient, self.own = np.zeros((count, size)), np.zeros((count, size, size))
        self.misfit, self.observed = np.ones((2, count))
        self.crowds, beside = (near >= 0).sum(axis=1), np.setdiff1d(near[rows], [-1, *rows])
        groups = [(rows[self.crowds[rows] == crowd], crowd) for crowd in range(_NEIGHBOURS + 1)]
        parts = [
            (patches, crowd, own is beside)
            for own, crowd in [*groups, (beside, 0)]
            for patches in self.light.parts(own, _REACH, 1 + crowd)
        ]
        found = in_parallel(lambda part: self._gathered(part[0](), part[1]), parts)
        self.equations = list[_Equations]()
        for crowd in np.unique(self.crowds[rows]):
            own = [e for e, part in zip(found, parts, strict=True) if part[1:] == (crowd, False)]
            members, gram = map(np.concatenate, zip(*own, strict=True))
            pieces = (np.array_split(a, 1 + gram.size // _GRAM_VALUES) for a in (members, gram))
            self.equations += map(_Equations, *pieces)

    def _gathered(self, patches: Patches, crowd: int) -> _Equations:
        (rows, cells, index, inside, shape), footage = patches, self.footage
        light, rank = self.image.take(index), self.spots.rank
        noise = cell_noise(self.population, footage.variance.take(index), light)
        weight = inside / np.sqrt(noise)
        left = (footage.frames.take(index) - light) * weight
        members = np.column_stack([rows, self.near[rows, :crowd]])
        size = self.own.shape[1]
        slopes = np.empty((len(rows), members.shape[1] * size, cells.shape[2]), np.float32)
        for number, own in enumerate(members.T):
            self.light.slopes(own, cells, slopes[:, number * size : (number + 1) * size])
        energy = slopes[:, rank + BRIGHTNESS] ** 2 + np.float32(1e-30)
        self.observed[rows] = (energy * (weight > 0)).sum(axis=1) / energy.sum(axis=1)
        slopes *= weight[:, None]
        gram = slopes @ slopes.mT
        self.gradient[rows] = (slopes[:, :size] @ left[..., None])[..., 0]
        self.own[rows] = gram[:, :size, :size]
        self.misfit[rows] = _misfit(left.reshape(-1, *shape))
        return _Equations(members, gram)

    def _solved(
        self, equations: _Equations, expected: np.ndarray, doubt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The step and the covariance of each first member, from the priors of all members."""
        members, gram = equations
        size, diagonal = self.own.shape[1], np.arange(gram.shape[1])
        gram, bright = gram.astype(float), self.spots.rank + BRIGHTNESS
        for number, rows in enumerate(members.T[1:], 1):
            # A neighbour is also held by its cells beyond this patch.
            block = gram[:, *[slice(number * size, (number + 1) * size)] * 2]
            share = block[:, bright, bright] / (self.own[rows, bright, bright] + 1e-30)
            block += np.maximum(1 - share, 0)[:, None, None] * self.own[rows]
        pull = self.gradient[members] + (expected - self.spots.values[members]) / doubt
        gram[:, diagonal, diagonal] *= 1 + 1e-5
        gram[:, diagonal, diagonal] += 1 / doubt.reshape(len(gram), -1)
        inverse = np.linalg.solve(gram, np.eye(len(diagonal), size)[None]).mT
        return (inverse @ pull.reshape(len(gram), -1, 1))[..., 0], inverse[:, :, :size]

    def taken(self) -> Spots:
        """The spots of the rows, after their step."""
        parts = in_parallel(self._taken, self.equations)
        order = np.argsort(np.concatenate([own.members[:, 0] for own in self.equations]))
        return Spots._make(np.concatenate(field)[order] for field in zip(*parts, strict=True))

    def _taken(self, equations: _Equations) -> Spots:
        members, rank = equations.members, self.spots.rank
        values, expected, doubt = (
            a[members] for a in (self.spots.values, self.spots.expected, self.spots.doubt)
        )
        doubt = _yielding(values, expected, doubt, rank)
        step, covariance = self._solved(equations, expected, doubt)
        spots = self._measured(equations, doubt[:, 0], step, covariance)
        limits = np.full_like(step, 0.3)
        limits[:, :rank], limits[:, rank + BRIGHTNESS] = 0.7 * self.light.widths[members[:, 0]], 0.7
        values = spots.values + step / np.maximum(np.abs(step) / limits, 1).max(axis=1)[:, None]
        traits, noise = values[:, rank:], noise_at(self.footage, spots.frame, spots.places)
        traits[:, SIZE] = np.clip(traits[:, SIZE], *np.log(_WIDTHS))
        traits[:, FLATNESS:] = np.clip(traits[:, FLATNESS:], -0.9, 1.5)
        least, most = (brightness_of(noise * height, 1, rank) for height in _HEIGHTS)
        traits[:, BRIGHTNESS] = np.clip(traits[:, BRIGHTNESS], least, most)
        moving = (step**2 > NEGLIGIBLE**2 * spots.variance).any(axis=1)
        return spots._replace(values=values, crowd=np.where(moving, -1, members.shape[1] - 1))

    def _measured(
        self, equations: _Equations, doubt: np.ndarray, step: np.ndarray, covariance: np.ndarray
    ) -> Spots:
        """Divide each posterior by its prior."""
        members, rows, rank = equations.members, equations.members[:, 0], self.spots.rank
        spots, misfit = self.spots.rows(rows), self.misfit[rows]
        measured, error, ratio = _likelihood(spots, doubt, step, covariance)
        variance, alone = np.diagonal(covariance, 0, 1, 2).copy(), ratio
        if members.shape[1] > 1:
            # Two tracks on one object would each vouch for the other's brightness.
            free = Spots.guessed(self.population, *(a[members.ravel()] for a in self.spots[:4]))
            loose = _yielding(free.values, free.expected, free.doubt, rank)
            priors = [a.reshape(*members.shape, -1) for a in (free.expected, loose)]
            priors[0][:, 0], priors[1][:, 0] = spots.expected, doubt
            own = _likelihood(spots, doubt, *self._solved(equations, *priors))
            measured[:, rank], error[:, rank], alone = own[0][:, rank], own[1][:, rank], own[2]
        error = np.minimum(error * misfit[:, None], UNKNOWN)
        # A dim spot looks brightest and sharpest where it was fitted, and may not be just there.
        blur = np.mean(variance[:, :rank] / self.light.widths[rows] ** 2, axis=1)
        measured[:, spots.lasting] += np.minimum(blur, 0.3)[:, None] * [-rank / 4, 1 / 2]
        # A spot is not less than dark, and a first-order guess holds only so far.
        measured[:, rank] = np.maximum(measured[:, rank], spots.values[:, rank] - 1)
        measured[:, rank:] = np.clip(measured[:, rank:], spots.traits - 3, spots.traits + 3)
        kept, rest = slice(rank + LASTING), slice(rank + LASTING, None)
        volume = (measured - spots.values) ** 2 / error + np.log(2 * np.pi * error)
        costs = (spots.values - spots.expected) ** 2 / doubt + np.log(doubt / variance)
        return spots._replace(
            variance=variance,
            correlation=covariance[:, rank - 1, rank - 2]
            / (variance[:, rank - 1] * variance[:, rank - 2]) ** 0.5,
            measured=measured,
            error=error,
            evidence=ratio / misfit + (volume[:, kept].sum(1) - costs[:, rest].sum(1)) / 2,
            borrowed=np.maximum(ratio - alone, 0) / misfit,
            observed=self.observed[rows],
        )


def _yielding(values: np.ndarray, expected: np.ndarray, doubt: np.ndarray, rank: int) -> np.ndarray:
    """The variances under which a Gaussian prior on the traits pulls as a heavy-tailed one does."""
    far = ((values - expected) / _YIELDING) ** 2
    far[..., :rank] = 0
    return np.maximum(doubt, far)


def _likelihood(
    spots: Spots, doubt: np.ndarray, step: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a frame measures of each value, its variance, and the log ratio to having no spot."""
    variance, bright = np.diagonal(covariance, 0, 1, 2), spots.rank + BRIGHTNESS
    pull = (spots.expected - spots.values) / doubt
    error = 1 / np.maximum(1 / variance - 1 / doubt, 1 / UNKNOWN)
    measured = spots.values + np.where(error < UNKNOWN / 2, error * (step / variance - pull), 0)
    # To first order, a step of -1 in the brightness takes all of the light away.
    row = np.linalg.inv(covariance)[:, bright]
    ratio = (row * step).sum(axis=1) - pull[:, bright] + (row[:, bright] - 1 / doubt[:, bright]) / 2
    return measured, error, ratio


def _misfit(left: np.ndarray) -> np.ndarray:
    """How many times the noise's variance a fit on each patch is misled by.

    Noise is new in each cell, but a wrong shape leaves neighbouring cells alike.
    """
    axes, cells = range(1, left.ndim), left[0].size
    moved = [np.moveaxis(left, axis, 1) for axis in axes]
    alike = sum((own[:, 1:] * own[:, :-1]).sum(tuple(axes)) for own in moved) / len(axes)
    power = np.maximum(np.mean(left**2, tuple(axes)), 1)
    # The sum is the energy of the error, which about three shapes of a spot's size share.
    return 1 + np.maximum(alike - 2.5 * power * math.sqrt(cells / len(axes)), 0) / 3
