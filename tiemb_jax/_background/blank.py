"""Recognising frames that have no scene: an even level, white noise, and compact objects.

There, nothing needs fitting, and no part of a large or slow object can be taken for the scene.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from tiemb_jax._background.noise import cell_variance
from tiemb_jax._background.statistics import quantiles, quiet_deviation
from tiemb_jax._maths.filters import (
    highest,
    known,
    matched,
    only,
    present,
    quantile_over_time,
    root,
    sums,
)
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise, products

# In deviations of a matched filter: what is an object, and the most that the rest may spread by.
_OBJECT, _SPREAD = 3.7, 1.25
# The least share of the cells that must be free of objects.
_LEAST_FREE = 0.1
# Of the filter, in cells. The answer must not hang on a guess at the spots.
_WIDTH = 1.2
# Objects are looked at in the median of so many frames, where fast ones leave no trail.
_WINDOW = 7
# An object covers no more than so many times the largest ball in it, unlike a ring or a thread.
_SPRAWL = 4.5
# In cells: the radius of the largest object, and how far one that is no point must move.
_LARGEST, _MOVE = 18.0, 0.5
# In cells: the largest ball within half the height of a filtered spot that is 2 wide.
_POINT = 3.7


def on_blank(frames: Stack, least: float) -> tuple[Stack, Stack] | None:
    """The frames less their level, and the variance of each value, unless they have a scene."""
    # The level is where values lie densest, even if objects cover most of the frame.
    marks = np.nan_to_num(quantiles(sampled(frames), np.linspace(0, 1, 21).tolist()))
    levels = marks[2 + (marks[4:] - marks[:-4]).argmin(axis=0), range(len(frames))]
    # Most scenes show at once, in a few frames.
    few = slice(None, None, 1 + len(frames) // 4)
    found = _levelled(frames[few], levels[few], least) and _levelled(frames, levels, least)
    if not found:
        return None
    left, variance, free = found
    values, looks = left / root(variance), free.sum()
    if sampled(looks > 2).mean() < _LEAST_FREE:
        return None
    lasting = only((known(values, 0) * free).sum() / root(looks), looks > 2)
    # The trails of dim targets are smooth and have one sign. Those of a scene or a sensor do not.
    steps = [sampled(_step(lasting, axis=axis)) for axis in range(frames.rank)]
    scores = sampled(only(matched(lasting, _WIDTH), looks > 2))
    low, middle, high = quantiles(scores, [0.02, 0.5, 0.98])[:, 0]
    spreads = [
        min(middle - low, high - middle) / 2.05,
        *(np.std(s[~np.isnan(s)]) for s in steps if not np.isnan(s).all()),
    ]
    return (left, variance) if max(spreads) < _SPREAD and _compact(values) else None


@cellwise
def _step(image: Near, *, axis: int) -> Array:
    return (image.along(axis, 1) - image.here) / 2**0.5


@cellwise
def _objects(narrow: Array, wide: Array) -> Array:
    return (jnp.abs(narrow) > _OBJECT) | (jnp.abs(wide) > 2 * _OBJECT)


def _levelled(frames: Stack, levels: np.ndarray, least: float) -> tuple[Stack, Stack, Stack] | None:
    """The frames, their variance and where they are free of objects, if all that is white noise."""
    free = seen = present(left := frames - levels)
    variance, shown = cell_variance(left, seen * 0.0, free, least), sums(seen).sum()
    for turn in range(3):
        values = left / root(variance)
        scores = matched(values, _WIDTH)
        free = seen * (1 - highest(_objects(scores, matched(values, 3 * _WIDTH)), 1.5 * _WIDTH))
        counts, totals = products(free, left)[:, 0].T
        if counts.sum() < _LEAST_FREE * shown * (turn > 0) + 10:
            return None
        errors = np.median(sampled(variance, 64), axis=1) / np.maximum(counts, 0.1)
        left = frames - (levels := _steadied(levels + totals / np.maximum(counts, 1), errors))
        if not turn:
            variance = cell_variance(left, seen * 0.0, free, least)
    spreads = quiet_deviation(sampled(only(scores, free)))
    chance = 4 * math.sqrt((3.5 * _WIDTH) ** left.rank / left.layout.cells)
    white = np.median(spreads) < (1 + _SPREAD) / 2 and spreads.max() < _SPREAD + chance
    return (left, variance, free) if white else None


def _steadied(levels: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Levels with some variances, drawn towards their neighbours' as far as they do not flicker.

    Objects may leave a small frame too few cells to measure its own.
    """
    sums, weights = (ndimage.uniform_filter1d(own / errors, _WINDOW) for own in (levels, 1))
    changes = levels - sums / weights
    flicker = max(np.average(changes**2 - errors, weights=1 / errors), 0)
    return levels - changes * errors / (flicker + errors)


def _radii(labels: np.ndarray, names: np.ndarray) -> np.ndarray:
    """That of the largest ball in each object, which may reach beyond the frame."""
    depth = ndimage.distance_transform_edt(np.pad(labels, 1, "edge"))
    return np.asarray(ndimage.maximum(depth[(slice(1, -1),) * labels.ndim], labels, names))


def _compact(values: Stack) -> bool:
    """Whether all that lingers is round, solid and bounded, and moves unless it is a point."""
    rank, wide, holes = values.rank, [], []
    ball = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1)
    for start in np.unique(np.linspace(0, max(len(values) - _WINDOW, 0), 4).astype(int)):
        window = values[start : start + _WINDOW]
        scores = np.abs(matched(quantile_over_time(window), _WIDTH).host()[0])
        labels, count = ndimage.label(scores * (len(window) / 1.57) ** 0.5 > _OBJECT)
        names = np.arange(1, count + 1)
        radii, sizes = _radii(labels, names), np.bincount(labels.ravel())[1:]
        if np.any(
            (radii > _LARGEST) | (sizes > _SPRAWL * ball * np.maximum(radii, 2 * _WIDTH) ** rank)
        ):
            return False
        holes.append(rank > 1 and (ndimage.binary_fill_holes(labels) & (labels == 0)).sum() > ball)
        # A bright point reaches far too, but not at half its height.
        cores = labels * (2 * scores > np.r_[0, ndimage.maximum(scores, labels, names)][labels])
        large = (radii > 4.5 * _WIDTH) & (_radii(cores, names) > _POINT)
        centres = ndimage.center_of_mass(labels > 0, labels, names[large])
        wide.append(np.reshape(centres, (-1, rank)))
    moves = [
        np.linalg.norm(a[:, None] - b, axis=2).min(axis=1, initial=np.inf)
        for a, b in itertools.product(wide[:1], wide)
    ]
    return bool(np.mean(holes) < 0.5 and np.all(np.max(moves, axis=0) > _MOVE))
