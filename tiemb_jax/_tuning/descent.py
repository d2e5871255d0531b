"""Stochastic gradient descent with clipping, and early stopping on held-out clips."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import optax

from tiemb_jax._errors import InputError
from tiemb_jax._tuning.losses import Losses
from tiemb_jax._tuning.sample import Clip, Sample

_LEARNING_RATE = 0.15
_STEPS_PER_CHECK = 5
# Checks without progress.
_PATIENCE = 4
# A check that adds less than this share of the gain so far counts as no progress.
_NEGLIGIBLE = 1e-3
_VALUES_PER_STEP, _CLIPS_PER_STEP = 1 << 19, 3


def default_optimiser(steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, because gradients shrink a hundredfold on the way."""
    rate = optax.linear_schedule(
        _LEARNING_RATE, _LEARNING_RATE / 10, steps - steps // 3, steps // 3
    )
    return optax.adam(rate, b1=0.5, b2=0.9)


def scored_frames(clips: Sequence[Clip]) -> float:
    """How many frames a loss is summed over."""
    return sum(float(clip.run.weights[: clip.run.length].sum()) for clip in clips)


def descend(
    losses: Losses,
    start: np.ndarray,
    sample: Sample,
    optimiser: optax.GradientTransformation,
    steps: int,
    limit: float | None,
    advance: Callable[[float], Any],
) -> tuple[np.ndarray, np.ndarray]:
    """The best point, and [steps, 2] training and held-out losses per frame.

    It is the best on the held-out clips. Tracking errors on so few are noisy, so with truth it must
    also beat the start and the means of the later points on all clips.

    Each check is made at the mean of the points since the last, which is steadier than any of them.
    Without truth, half way to giving up, it goes back to the best point and takes shorter steps.
    """
    point = best = start
    memory, update = optimiser.init(point), jax.jit(optimiser.update)
    first = lowest = losses.total(best, sample.held_out)
    batches, clipper, frames = _batches(sample), _Clipper(limit), scored_frames(sample.held_out)
    pace = np.concatenate([np.full(p.size, p.pace, point.dtype) for p in losses.parameters])
    curve, path, stalls = [[np.nan, lowest / frames]], [], 0
    noisy = sample.clips[0].run.truth is not None
    for step in range(1, steps + 1):
        batch = next(batches)
        values, gradients = zip(*(losses.gradient(point, clip) for clip in batch), strict=True)
        if (gradient := clipper.mean(gradients)) is not None:
            change, memory = update(gradient, memory, point)
            point = np.asarray(optax.apply_updates(point, pace * change))
        else:
            point = (point + best) / 2
        path.append(point)
        curve[-1][0] = sum(values) / scored_frames(batch)
        curve.append([np.nan, np.nan])
        if step % _STEPS_PER_CHECK == 0 or step == steps:
            mean = np.mean(path[-_STEPS_PER_CHECK:], axis=0)
            if losses.resize(mean, sample.clips):
                lowest = losses.total(best, sample.held_out)
            loss = losses.total(mean, sample.held_out)
            stalls = 0 if loss < lowest - _NEGLIGIBLE * (first - lowest) else stalls + 1
            best, lowest = (mean, loss) if loss < lowest else (best, lowest)
            curve[-1][1] = loss / frames
            if stalls == _PATIENCE // 2 and not noisy:
                point, pace = best, pace / 2
        advance(lowest / frames)
        if stalls == _PATIENCE:
            break
    if not clipper.history:
        raise InputError(
            "The gradient is not finite at the starting model. Check that the frames are in the "
            "model's units, and that your own functions have finite derivatives."
        )
    means = [np.mean(path[len(path) * part // 4 :], axis=0) for part in (1, 2, 3)]
    if noisy:
        best = min([start, best, *means], key=lambda own: losses.total(own, sample.clips))
    return best, np.array(curve)


def _batches(sample: Sample) -> Iterator[list[Clip]]:
    clips, random = sample.training, np.random.default_rng(0)
    size = np.clip(_VALUES_PER_STEP // max(clip.run.frames.size for clip in clips), 1, None)
    size = min(size, max(_CLIPS_PER_STEP, math.ceil(len(clips) / 4)), len(clips))
    order = (index for _ in itertools.count() for index in random.permutation(len(clips)))
    while True:
        yield [clips[index] for index in itertools.islice(order, size)]


class _Clipper:
    """Shortens the gradient of a clip in which the filter was chaotic, judged by recent ones."""

    def __init__(self, limit: float | None) -> None:
        self.limit = limit
        self.history: collections.deque[np.ndarray] = collections.deque(maxlen=16)

    def mean(self, gradients: Sequence[np.ndarray]) -> np.ndarray | None:
        """The mean of those that are finite, each clipped, or None if none is."""
        finite = np.array([gradient for gradient in gradients if np.isfinite(gradient).all()])
        if not len(finite):
            return None
        self.history.extend(np.abs(finite))
        if self.limit is None:
            return finite.mean(axis=0)
        # Clips with no target give zeros, which say nothing of a gradient's usual size.
        usual = np.ma.median(np.ma.masked_equal(self.history, 0), axis=0).filled(1)
        sizes = np.sqrt(np.mean((finite / usual.astype(float)) ** 2, axis=1, keepdims=True))
        return np.mean(finite / np.maximum(sizes / self.limit, 1), axis=0).astype(finite.dtype)
