"""Where the scene lies in each frame: a shift, and in an image a small rotation."""

import functools
import math

import numpy as np
from scipy import fft, ndimage

from tiemb_jax._background.images import each, local_mean, quiet_deviation, sampled, space_of
from tiemb_jax._files.sky import Sky

# Detail between these widths, in cells, is registered. Finer is noise, and coarser is lighting.
_FINE, _COARSE = 1.0, 5.0
# Detail counts for no more than so many deviations, so that one bright mover is outvoted.
_LOUDEST = 6.0
# The deviations by which a peak of the cross-correlation must stand out.
_SURE = 5.5
_MEMORY = 0.7
_LASTING = 0.8
# How far a feature reaches, in cells.
_FEATURE = 8
# The most that a frame is expected to turn, in radians, from one estimate to the next.
_TURN = 0.01


class Poses:
    """For each frame: cell = turn × (place in the scene - middle) + middle + shift.

    Places and shifts are in the order of the array's axes. The canvas is the block of the scene
    that holds every frame.
    """

    def __init__(self, shape: tuple[int, ...], values: np.ndarray) -> None:
        """`values` are [frames, axes + 1]: the shift, and then the angle."""
        self.shape, self.values = shape, values
        self.middle = (np.array(shape) - 1) / 2
        self.still = not values.any()
        shifts, reach = values[:, :-1], min(np.abs(values[:, -1]).max(), 0.75) * max(shape) / 2
        self.corner = np.floor(-shifts.max(axis=0) - reach)
        far = np.ceil(np.array(shape) - shifts.min(axis=0) + reach)
        self.canvas = tuple((far - self.corner).astype(int).tolist())

    def to_canvas(
        self, frames: np.ndarray, order: int, numbers: np.ndarray | None = None
    ) -> np.ndarray:
        """Frames as they lie on the canvas. All around them is 0."""
        if self.still:
            return frames
        if not order and numbers is None:
            return np.append(frames, np.float32(0))[self._nearest_cells]
        poses = self.values if numbers is None else self.values[numbers]
        pairs = zip(frames, poses, strict=True)
        return np.stack(
            [_warped(f, *self._map(p), self.canvas, order, "constant") for f, p in pairs]
        )

    def to_frames(self, image: np.ndarray, order: int) -> np.ndarray:
        """What each frame shows of an image on the canvas. If nothing moves, that is one frame."""
        if self.still:
            return image[None]
        if not order:
            return image.ravel()[self._nearest_places]
        if order > 1:
            image = ndimage.spline_filter(image, order, np.float32, "nearest")
        maps = ((turn.T, -turn.T @ offset) for turn, offset in map(self._map, self.values))
        return np.stack([_warped(image, *own, self.shape, order, "nearest", False) for own in maps])

    @functools.cached_property
    def _nearest_cells(self) -> np.ndarray:
        """For each frame and place on the canvas, an index into all values, or -1."""
        size = math.prod(self.shape)
        cells, numbers = np.arange(1.0, size + 1).reshape(self.shape), np.arange(len(self.values))
        own = np.stack(
            [_indices(cells, *self._map(pose), self.canvas, "constant") for pose in self.values]
        )
        return np.where(own > 0, (own.T + size * numbers).T - 1, -1).astype(np.int32)

    @functools.cached_property
    def _nearest_places(self) -> np.ndarray:
        places = np.arange(float(math.prod(self.canvas))).reshape(self.canvas)
        maps = ((turn.T, -turn.T @ offset) for turn, offset in map(self._map, self.values))
        return np.stack([_indices(places, *own, self.shape, "nearest") for own in maps])

    def _map(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turn = turn_of(pose)
        return turn, turn @ (self.corner - self.middle) + self.middle + pose[:-1]


def turn_of(pose: np.ndarray) -> np.ndarray:
    """The matrices [..., axes, axes] of poses [..., axes + 1]."""
    rank, cosine, sine = pose.shape[-1] - 1, np.cos(pose[..., -1]), np.sin(pose[..., -1])
    if rank != 2:
        return np.broadcast_to(np.eye(rank), (*pose.shape[:-1], rank, rank))
    return np.stack([cosine, -sine, sine, cosine], axis=-1).reshape(*pose.shape[:-1], 2, 2)


def composed(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The poses of moving by one pose, and then by each of some others."""
    return later + np.concatenate(
        [turn_of(later) @ earlier[:-1], np.broadcast_to(earlier[-1], later[..., -1:].shape)],
        axis=-1,
    )


def inverse(pose: np.ndarray) -> np.ndarray:
    """The pose that undoes one."""
    return -np.append(turn_of(pose).T @ pose[:-1], pose[-1])


def _warped(
    image: np.ndarray,
    turn: np.ndarray,
    offset: np.ndarray,
    shape: tuple[int, ...],
    order: int,
    mode: str,
    prefilter: bool = True,
) -> np.ndarray:
    return ndimage.affine_transform(
        image, turn, offset, shape, np.float32, order, mode, 0, prefilter
    )


def _indices(
    image: np.ndarray, turn: np.ndarray, offset: np.ndarray, shape: tuple[int, ...], mode: str
) -> np.ndarray:
    return ndimage.affine_transform(image, turn, offset, shape, np.int32, 0, mode)


def _moved(image: np.ndarray, pose: np.ndarray) -> np.ndarray:
    middle, back = (np.array(image.shape) - 1) / 2, turn_of(pose).T
    return _warped(image, back, middle - back @ (middle + pose[:-1]), image.shape, 1, "constant")


def detail_of(frames: np.ndarray) -> np.ndarray:
    """What is registered of each frame: its detail, in deviations, without its stripes."""
    seen = ~np.isnan(frames)
    frames = frames - each(
        np.nan_to_num(np.ma.masked_invalid(sampled(frames)).mean(axis=1).filled(0)), frames
    )
    detail = np.where(seen, frames - local_mean(frames, seen, _COARSE), 0)
    for axis in space_of(frames)[-2:] if frames.ndim > 2 else ():
        detail -= np.median(detail, axis=axis, keepdims=True)
    detail = local_mean(detail, seen, _FINE)
    deviation = np.maximum(quiet_deviation(sampled(detail)), 1e-3 * sampled(detail).std(axis=1))
    detail = np.arcsinh(detail / each(_LOUDEST * deviation + 1e-30, detail))
    return detail * seen


def registered(detail: np.ndarray) -> tuple[Poses, np.ndarray]:
    """The poses of frames, and whether each showed enough of the scene to be sure of its own.

    Each frame is laid on a fading mean of those before it, and then on the mean of all.
    """
    shape, count = detail.shape[1:], len(detail)
    values, sure = np.zeros((count, len(shape) + 1)), np.zeros(count, bool)
    some = sampled(detail)
    likeness = np.sum((some[1:] + some[:-1]) ** 2, axis=1)
    likeness /= np.sum(some[1:] ** 2 + some[:-1] ** 2, axis=1) + 1e-30
    anchor = int(np.argmax(likeness)) if count > 1 else 0
    for numbers in (range(anchor + 1, count), range(anchor - 1, -1, -1)):
        known, pose = detail[anchor], values[anchor]
        for number in numbers:
            if (move := _whole_move(detail[number], known)) is not None:
                for _ in range(2):
                    move = composed(_correction(detail[number], _moved(known, move)), move)
                known = _MEMORY * _moved(known, move) + (1 - _MEMORY) * detail[number]
                pose, sure[[number, anchor]] = composed(move, pose), True
            values[number] = pose
    for _ in range(2 if sure.any() else 0):
        poses, shown = Poses(shape, values), np.flatnonzero(sure)
        total = poses.to_canvas(detail[shown], 1, shown).sum(axis=0)
        cover = poses.to_canvas(np.ones_like(detail[shown]), 0, shown).sum(axis=0)
        expected = np.broadcast_to(poses.to_frames(total / np.maximum(cover, 1), 1), detail.shape)
        values = values.copy()
        for number in shown.tolist():
            values[number] = composed(_correction(detail[number], expected[number]), values[number])
    return Poses(shape, values), sure


def poses_on_sky(
    sky: Sky, frames: range, corner: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The poses of a block of cells from those of the first frame, and whether each has a WCS.

    A frame without one keeps the pose of the one before it.
    """
    middle = np.add(corner, (np.array(shape) - 1) / 2)
    arms = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * np.array(shape) / 3
    values, known = np.zeros((len(frames), 3)), np.zeros(len(frames), bool)
    for index, frame in enumerate(frames):
        values[index] = values[index - 1] * bool(index)
        if (cells := sky.moved(middle + arms, frame)) is not None and np.isfinite(cells).all():
            turn = np.vdot(arms @ [1, 1j], (cells - cells.mean(axis=0)) @ [1, 1j])
            values[index], known[index] = [*(cells.mean(axis=0) - middle), np.angle(turn)], True
    return np.round(values, 6), known


def from_middle(values: np.ndarray) -> np.ndarray:
    """Poses from that of the middle frame."""
    own = composed(values, inverse(values[len(values) // 2]))
    own[:, -1] = (own[:, -1] + np.pi) % (2 * np.pi) - np.pi
    return own


def agreement(detail: np.ndarray, poses: Poses) -> float:
    """How much the detail of different frames agrees where the poses lay it."""
    aligned = poses.to_canvas(detail, 1)
    return float(np.square(aligned.sum(axis=0)).sum() - np.square(aligned).sum())


def _whole_move(image: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The move by whole cells, of up to a third of the frame, if one stands out."""
    reach = np.array(image.shape) // 3
    sizes = [fft.next_fast_len(int(size), real=True) for size in image.shape + reach]
    product = fft.rfftn(image, sizes) * np.conj(fft.rfftn(known, sizes))
    moves = np.ix_(*(np.arange(-far, far + 1) for far in reach))
    scores = fft.irfftn(product, sizes)[moves]
    best = np.unravel_index(scores.argmax(), scores.shape)
    if not scores[best] > _SURE * 1.48 * np.median(np.abs(scores)) * (
        0.6 if image.ndim == 1 else 1
    ):
        return None
    return np.append(best - reach, 0.0)


def _correction(image: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The small move that best turns the expected image into this one, by least squares."""
    slopes = [np.gradient(expected, axis=axis) for axis in range(image.ndim)]
    y, x = (np.arange(size, dtype=np.float32) - (size - 1) / 2 for size in (image.shape * 2)[:2])
    turning = slopes[1] * y[:, None] - slopes[0] * x if image.ndim == 2 else 0 * expected
    used = ndimage.minimum_filter((expected != 0) & (image != 0), 3, mode="constant")
    terms, values = np.stack([term[used] for term in (*slopes, turning, expected)]), image[used]
    normal = (terms @ terms.T).astype(float)
    prior = np.append(np.full(image.ndim, 0.25), [_TURN**-2, 0]) * 10 * np.mean(image**2)
    *moves, gain = np.linalg.solve(normal + np.diag(prior + 1e-12), terms @ values)
    limit = np.append(np.ones(image.ndim), 2 * _TURN)
    return np.clip(-np.array(moves) / max(gain, 0.3), -limit, limit)


def scene_moves(detail: np.ndarray, poses: Poses) -> bool:
    """Whether the poses make frames more alike, also without the two features that weigh most.

    Any one target could be held still by moving the frames, but the rest would not follow it.
    """
    if poses.still:
        return False
    aligned = poses.to_canvas(detail, 1)
    weight, kept = np.abs(aligned.mean(axis=0)), np.ones(poses.canvas, np.float32)
    for _ in range(2):
        peak = np.unravel_index(np.argmax(weight * kept), kept.shape)
        kept[tuple(slice(max(at - _FEATURE, 0), at + _FEATURE + 1) for at in peak)] = 0
    resting, aligned = detail * poses.to_frames(kept, 0), aligned * kept
    # Fitting the poses to noise gains about a cell of the detail for each of their numbers.
    chance = (detail.ndim + 1) * (2 * np.sqrt(np.pi) * _FINE) ** (detail.ndim - 1) / _LOUDEST**2
    likeness, better = [], []
    for lag in (max(len(detail) // share, 1) for share in (8, 2)):
        moved, fixed = (np.sum(a[lag:] * a[:-lag], axis=space_of(a)) for a in (aligned, resting))
        gain = moved - fixed
        likeness.append(moved.mean())
        better.append(gain.mean() > 2 * chance + 2.5 * gain.std() / np.sqrt(len(gain)))
    # A slow drift shows only over a long time. A scene lasts that long, and a crowd does not.
    return bool(better[0] or (better[1] and likeness[1] > _LASTING * likeness[0]))
