"""Measuring how the scene moves."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.correlation import correlations, window_side
from tiemb_jax._background.poses import Poses, composed, map_of, undone
from tiemb_jax._background.statistics import cells_in, quantiles, quiet_deviation
from tiemb_jax._maths.filters import (
    block_sums,
    clipped,
    known,
    line_sums,
    local_mean,
    present,
    ratio,
    resampled,
    round_step,
    slope_at,
    spread_out,
)
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise, products

# Detail between these widths, in cells, is registered. Finer is noise, and coarser is lighting.
_FINE, _COARSE = 1.0, 5.0
# Detail counts for no more than so many deviations, so that one bright mover is outvoted.
_LOUDEST = 6.0
# The deviations by which a peak of the cross-correlation must stand out.
_SURE = 5.5
# The share of the running mean that is kept for the next frame.
_MEMORY = 0.7
# A scene keeps this share of its likeness over half a span, and a crowd does not.
_LASTING = 0.8
# How far a feature reaches at least, in cells.
_FEATURE = 8
# The most that a frame is expected to turn, in radians, from one estimate to the next.
_TURN = 0.01


@cellwise
def _compressed(detail: Array, seen: Array, unit: Array) -> Array:
    size = jnp.abs(detail / unit)
    return seen * jnp.sign(detail) * jnp.log(size + jnp.sqrt(size**2 + 1))


def detail_of(frames: Stack) -> Stack:
    """What is registered of each frame: its detail, in deviations, without its stripes."""
    seen, frames = present(frames), frames - np.nan_to_num(quantiles(sampled(frames), [0.5])[0])
    detail = known(frames - local_mean(frames, seen, _COARSE), 0)
    limit = 2 * quiet_deviation(sampled(detail))
    for axis in range(frames.rank)[-2:] if frames.rank > 1 else ():
        lines = line_sums(clipped(detail, -limit, limit), axis).sum(axis + 1, keepdims=True)
        detail = detail - spread_out(lines / frames.shape[axis], frames.shape)
    some = sampled(detail := local_mean(detail, seen, _FINE))
    deviation = np.maximum(quiet_deviation(some), 1e-3 * some.std(axis=1))
    return _compressed(detail, seen, _LOUDEST * deviation + 1e-30)


def registered(detail: Stack) -> tuple[Poses, np.ndarray]:
    """The poses of frames, and whether each showed enough of the scene to be sure of its own.

    Each frame is laid on a fading mean of those before it, and then on the mean of all.
    """
    shape, count = detail.shape, len(detail)
    values, sure = np.zeros((count, len(shape) + 1)), np.zeros(count, bool)
    some = sampled(detail)
    likeness = np.sum((some[1:] + some[:-1]) ** 2, axis=1)
    likeness /= np.sum(some[1:] ** 2 + some[:-1] ** 2, axis=1) + 1e-30
    anchor = int(np.argmax(likeness)) if count > 1 else 0
    for numbers in (range(anchor + 1, count), range(anchor - 1, -1, -1)):
        mean, pose = detail[anchor], values[anchor]
        for number in numbers:
            if (move := _whole_move(frame := detail[number], mean)) is not None:
                for _ in range(2):
                    move = composed(_corrections(frame, _moved(mean, move))[0], move)
                mean = _MEMORY * _moved(mean, move) + (1 - _MEMORY) * frame
                pose, sure[[number, anchor]] = composed(move, pose), True
            values[number] = pose
    for _ in range(2 if sure.any() else 0):
        poses = Poses(shape, values)
        total, cover = (
            poses.to_canvas(own, 1).mixed(sure[None]) for own in (detail, present(detail))
        )
        moves = _corrections(detail, poses.to_frames(ratio(total, cover), 1)) * sure[:, None]
        values = np.array(list(map(composed, moves, values)))
    return Poses(shape, values), sure


def _moved(image: Stack, pose: np.ndarray) -> Stack:
    return resampled(image, undone(map_of(pose, image.shape)), image.shape, 1)


def _whole_move(image: Stack, mean: Stack) -> np.ndarray | None:
    """The move by whole cells, of up to a third of the frame, if one stands out.

    A large frame is first correlated in blocks, and then its middle in cells.
    """
    side, move = window_side(image.rank), None
    for steps in dict.fromkeys(
        [tuple(round_step(-(-n // side)) for n in image.shape), (1,) * image.rank]
    ):
        pair = [image, mean if move is None else _moved(mean, move)]
        pair = [block_sums(own, steps) for own in pair] if max(steps) > 1 else pair
        reach = np.minimum(pair[0].shape, side) // 3
        (scores,) = correlations(pair[0], pair[1], reach)
        best = np.unravel_index(scores.argmax(), scores.shape)
        if scores[best] > _SURE * 1.48 * np.median(np.abs(scores)) * (
            0.6 if image.rank == 1 else 1
        ):
            move = np.append((best - reach) * steps, 0.0) + (0 if move is None else move)
    return move


@cellwise
def _term(image: Near, expected: Near, factors: Array) -> Array:
    """Of the slopes, the turning, the expected image and the image, where both are known."""
    rank, used = len(image.shape), image.here != 0
    for axis in range(rank):
        for move in (-1, 1):
            used &= (image.along(axis, move, 0) != 0) & (expected.along(axis, move, 0) != 0)
    slopes = [slope_at(expected, axis) for axis in range(rank)]
    arms = [at - (size - 1) / 2 for at, size in zip(image.places, image.shape, strict=True)]
    turning = (slopes[-1] * arms[0] - slopes[0] * arms[-1]) * (rank == 2)
    terms = (*slopes, turning, expected.here, image.here)
    return jnp.where(used, sum(map(jnp.multiply, factors, terms)), 0)


def _corrections(frames: Stack, expected: Stack) -> np.ndarray:
    """The small moves that best turn the expected frames into these, by least squares."""
    rank = frames.rank
    sums = products(*(_term(frames, expected, own[None]) for own in np.eye(rank + 3)))
    power = sums[:, -1:, -1:] / frames.layout.cells
    prior = np.diag(np.append(np.full(rank, 0.25), [_TURN**-2, 0])) * 10 * power
    normal = sums[:, :-1, :-1] + prior + 1e-12 * np.eye(rank + 2)
    solved, limit = (
        np.linalg.solve(normal, sums[:, :-1, -1:])[..., 0],
        np.append(np.ones(rank), 2 * _TURN),
    )
    return np.clip(-solved[:, :-1] / np.maximum(solved[:, -1:], 0.3), -limit, limit)


def agreement(detail: Stack, poses: Poses) -> float:
    """How much the detail of different frames agrees where the poses lay it."""
    aligned = poses.to_canvas(detail, 1)
    return float(products(aligned.sum()).sum() - products(aligned).sum())


def _beside_features(image: np.ndarray) -> np.ndarray:
    """1 away from an image's two strongest features. Each ends where its ring fades."""
    kept, cells = np.ones_like(image), np.indices(image.shape)
    usual = np.median(np.abs(image[image != 0])) if image.any() else 0
    for _ in range(2):
        peak = np.unravel_index(np.argmax(np.abs(image) * kept), image.shape)
        away = np.abs(cells.T - peak).max(axis=-1).T
        rings = np.bincount(away.ravel(), image.ravel()) / np.bincount(away.ravel())
        loud = np.append(np.abs(rings[_FEATURE + 1 :]) > usual, False)
        kept *= away > _FEATURE + loud.argmin()
    return kept


def scene_moves(detail: Stack, poses: Poses) -> bool:
    """Whether the poses make frames more alike, also without the two features that weigh most.

    Any one target could be held still by moving the frames, but the rest would not follow it.
    """
    if poses.still:
        return False
    aligned = poses.to_canvas(detail, 1)
    marks = Stack.of(_beside_features(aligned.sum().host()[0])[None])
    resting, aligned = detail * poses.to_frames(marks), aligned * marks
    # Fitting the poses to noise gains about a cell of the detail for each of their numbers.
    chance = (detail.rank + 2) * cells_in(_FINE, detail.rank) / _LOUDEST**2
    likeness, better, seen = [], [], poses.to_canvas(present(detail), 1)
    for lag in (max(len(detail) // share, 1) for share in (8, 2)):
        # What has drifted out of one frame's view counts in neither.
        earlier, later = (seen[np.roll(range(len(seen)), own)] for own in (lag, -lag))
        fixed = (
            (resting * poses.to_frames(earlier))[lag:],
            (resting * poses.to_frames(later))[:-lag],
        )
        moved = products((aligned * earlier)[lag:], (aligned * later)[:-lag])
        gain, shared = (moved - products(*fixed))[:, 0, 1], moved.sum(axis=0)
        likeness.append(shared[0, 1] / np.sqrt(shared[0, 0] * shared[1, 1] + 1e-30))
        better.append(gain.mean() > 2 * chance + 2.5 * gain.std() / np.sqrt(len(gain)))
    # A slow drift shows only over a long time. A scene lasts that long, and a crowd does not.
    return bool(better[0] or (better[1] and likeness[1] > _LASTING * likeness[0]))
