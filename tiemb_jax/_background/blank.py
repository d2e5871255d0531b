"""Recognising frames that have no scene: an even level, white noise, and compact objects.

There, nothing needs fitting, and no part of a large or slow object can be taken for the scene.
"""

import itertools
import math

import numpy as np
from scipy import ndimage

from tiemb_jax._background.background import median_image
from tiemb_jax._background.images import each, grown, matched, quantiles, quiet_deviation, sampled
from tiemb_jax._background.noise import cell_variance

# In deviations of a matched filter: what is an object, and the most that the rest may spread by.
_OBJECT, _SPREAD = 3.7, 1.25
_LEAST_FREE = 0.1
# Of the filter, in cells. The answer must not hang on a guess at the spots.
_WIDTH = 1.2
# Objects are looked at in the median of so many frames, where fast ones leave no trail.
_WINDOW = 7
# An object covers no more than so many times the largest ball in it, unlike a ring or a thread.
_SPRAWL = 4.5
# In cells: the radius of the largest object, and how far one that is no point must move.
_LARGEST, _MOVE = 18.0, 0.5


def on_blank(frames: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The frames less their level, and the variance of each value, unless they have a scene."""
    seen = ~np.isnan(frames)
    # The level is where values lie densest, even if objects cover most of the frame.
    marks = np.nan_to_num(quantiles(sampled(frames), np.linspace(0, 1, 21).tolist()))
    left = frames - each(
        marks[2 + (marks[4:] - marks[:-4]).argmin(axis=0), range(len(frames))], frames
    )
    some = slice(None, None, 1 + len(frames) // 8)
    # Most scenes show at once, in a few frames.
    if not (found := _levelled(left[some], seen[some], least) and _levelled(left, seen, least)):
        return None
    left, variance, free = found
    values = left / np.sqrt(variance)
    looks = free.sum(axis=0)
    lasting = np.where(free, values, 0).sum(axis=0) / np.sqrt(np.where(looks > 2, looks, np.nan))
    if np.mean(looks > 2) < _LEAST_FREE:
        return None
    lasting = lasting[None].astype(np.float32)
    # The trails of dim targets are smooth and have one sign. Those of a scene or a sensor do not.
    steps = [np.diff(lasting, axis=axis) / 2**0.5 for axis in range(1, lasting.ndim)]
    scores = np.where(np.isnan(lasting), np.nan, matched(lasting, _WIDTH))
    low, middle, high = np.quantile(scores[~np.isnan(scores)], [0.02, 0.5, 0.98])
    spreads = [
        min(middle - low, high - middle) / 2.05,
        *(np.std(s[~np.isnan(s)]) for s in steps if not np.isnan(s).all()),
    ]
    return (left, variance) if max(spreads) < _SPREAD and _compact(values) else None


def _levelled(
    left: np.ndarray, seen: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The frames, their variance and where they are free of objects, if all that is white noise."""
    free, axes = seen, tuple(range(1, left.ndim))
    variance = cell_variance(left, np.zeros_like(left), free, least)
    for turn in range(3):
        values = left / np.sqrt(variance)
        scores = matched(values, _WIDTH)
        objects = (np.abs(scores) > _OBJECT) | (np.abs(matched(values, 3 * _WIDTH)) > 2 * _OBJECT)
        free = seen & ~grown(objects, 1.5 * _WIDTH)
        if free.sum() < _LEAST_FREE * seen.sum() * (turn > 0) + 10:
            return None
        level = np.where(free, left, 0).sum(axes) / np.maximum(free.sum(axes), 1)
        left = left - each(level, left)
        if not turn:
            variance = cell_variance(left, np.zeros_like(left), free, least)
    spreads = np.nan_to_num(quiet_deviation(sampled(np.where(free, scores, np.nan))))
    chance = 4 * math.sqrt((3.5 * _WIDTH) ** len(axes) / left[0].size)
    white = np.median(spreads) < (1 + _SPREAD) / 2 and spreads.max() < _SPREAD + chance
    return (left, variance, free) if white else None


def _compact(values: np.ndarray) -> bool:
    """Whether all that lingers is round, solid and bounded, and moves unless it is a point."""
    rank, wide, holes = values.ndim - 1, [], []
    ball = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1)
    for start in np.unique(np.linspace(0, max(len(values) - _WINDOW, 0), 4).astype(int)):
        window = values[start : start + _WINDOW]
        scores = (
            np.abs(matched(median_image(window)[None], _WIDTH)[0]) * (len(window) / 1.57) ** 0.5
        )
        labels, count = ndimage.label(scores > _OBJECT)
        names = np.arange(1, count + 1)
        depth = ndimage.distance_transform_edt(np.pad(labels, 1, "edge"))[(slice(1, -1),) * rank]
        radii, sizes = ndimage.maximum(depth, labels, names), np.bincount(labels.ravel())[1:]
        if np.any(
            (radii > _LARGEST) | (sizes > _SPRAWL * ball * np.maximum(radii, 2 * _WIDTH) ** rank)
        ):
            return False
        holes.append(rank > 1 and (ndimage.binary_fill_holes(labels) & (labels == 0)).sum() > ball)
        centres = ndimage.center_of_mass(labels > 0, labels, names[radii > 4.5 * _WIDTH])
        wide.append(np.reshape(centres, (-1, rank)))
    moves = [
        np.linalg.norm(a[:, None] - b, axis=2).min(axis=1, initial=np.inf)
        for a, b in itertools.product(wide[:1], wide)
    ]
    return bool(np.mean(holes) < 0.5 and np.all(np.max(moves, axis=0) > _MOVE))
