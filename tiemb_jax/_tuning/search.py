"""A search among the few numbers of a model, for what the gradient of the tracking error misses.

Much of that error comes in jumps, as a track starts a frame later or is lost at a crossing. The
gradient is blind to those, and they make each value noisy. So the search moves the middle of a
cloud of points towards its better half, which follows the loss as smoothed over the cloud.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tiemb_jax._tuning.losses import Losses
from tiemb_jax._tuning.sample import Clip

# A parameter of more numbers than this is left to the gradient.
_FEW = 4
# Along each axis the cloud reaches as far as changes the loss by this share, within these limits
# on the optimiser's steps. By the last round it has shrunk by a factor.
_FELT, _NARROW, _WIDE, _SHRINKING = 0.1, 0.05, 1.5, 0.6
_LEAST_PAIRS, _MOST_PAIRS = 3, 8


def searched(
    losses: Losses,
    point: np.ndarray,
    clips: Sequence[Clip],
    rounds: int,
    advance: Callable[[], Any],
) -> np.ndarray:
    """The mean of the cloud's middle over the later half of some rounds."""
    pace = np.concatenate([np.full(p.size, p.pace * (p.size <= _FEW)) for p in losses.parameters])
    if not (rounds and pace.any()):
        return point
    pace = _deviations(losses, point, pace, clips)
    pairs = int(np.clip(np.count_nonzero(pace) + 1, _LEAST_PAIRS, _MOST_PAIRS))
    # The weights of the best, the second best and so on are the usual ones of CMA-ES.
    weights = np.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))
    random, path = np.random.default_rng(0), []
    for spread in np.geomspace(1, _SHRINKING, rounds):
        offsets = spread * pace * random.standard_normal((pairs, len(point)))
        cloud = (point + np.concatenate([offsets, -offsets])).astype(point.dtype)
        totals = np.array([losses.total(own, clips) for own in cloud])
        if np.isfinite(totals).any() and totals.min() < totals.max():
            point = np.average(cloud[np.argsort(totals)[:pairs]], 0, weights).astype(point.dtype)
        losses.resize(point, clips)
        path.append(point)
        advance()
    return np.mean(path[rounds // 2 :], axis=0)


def _deviations(
    losses: Losses, point: np.ndarray, pace: np.ndarray, clips: Sequence[Clip]
) -> np.ndarray:
    """Those of the cloud, so that no one parameter decides which points are the better."""
    loss, deviations = losses.total(point, clips), np.zeros(len(point))
    for axis in np.flatnonzero(pace):
        shift = np.where(np.arange(len(point)) == axis, pace / 2, 0).astype(point.dtype)
        change = np.mean([abs(losses.total(point + s, clips) - loss) for s in (shift, -shift)])
        reach = shift[axis] * _FELT * loss / change if change else _WIDE
        deviations[axis] = np.clip(reach, _NARROW, _WIDE * pace[axis])
    return deviations
