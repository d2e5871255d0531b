"""Estimating the image under the targets, and subtracting it."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from tiemb_jax._files.recording import Recording, regrouped

BLOCK = 32
"""The frames that share one estimate. Between the middles of blocks it changes linearly."""
# The most frames that share one static image, and the most values that they may hold.
_SPAN, _SPAN_VALUES = 256, 1 << 25


def smooth_background(image: np.ndarray, size: int, sign: int) -> np.ndarray:
    """The image without its spots, which are bright if `sign` is 1 and dark if it is -1.

    It is a local mean over about `size` cells, repeated without the cells that stand out from it.
    A `sign` of 0 leaves out both kinds.
    """
    step = max(1, size // 12)
    coarse, size = binned(image, step, image.ndim), max(3, round(size / step))
    seen = kept = ~np.isnan(coarse)
    if not seen.any():
        return np.zeros_like(image)
    coarse = np.where(seen, coarse, 0)
    for _ in range(5):
        # A local mean is biased on a slope at the frame's edge, so the trend comes out first.
        estimate = _trend(coarse, kept, size)
        weight = _blurred(kept.astype(coarse.dtype), size)
        estimate += _blurred(kept * (coarse - estimate), size) / (weight + 1e-3)
        excess = coarse - estimate
        excess = sign * excess if sign else np.abs(excess)
        quiet = np.abs(excess[seen & (excess <= 0 if sign else True)])
        limit = 3.7 * np.median(quiet) if quiet.size else np.inf
        kept = seen & ~ndimage.binary_dilation(seen & ((excess > limit) | (excess < -1.5 * limit)))
        kept = kept if kept.sum() > 0.1 * seen.sum() else seen & (excess <= limit)
    return _enlarged(estimate, step, image.shape).astype(image.dtype)


def binned(images: np.ndarray, step: int, axes: int) -> np.ndarray:
    """The mean of each block of `step` cells along the last `axes` axes, without missing values."""
    padding = [(0, 0)] * (images.ndim - axes) + [(0, -size % step) for size in images.shape[-axes:]]
    images = np.pad(images, padding, constant_values=np.nan)
    starts = itertools.product(range(step), repeat=axes)
    lead = [slice(None)] * (images.ndim - axes)
    cells = [images[tuple(lead + [slice(i, None, step) for i in start])] for start in starts]
    return mean_image(np.stack(cells)).astype(np.float64)


def _enlarged(coarse: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    for axis, size in enumerate(shape):
        place = (np.arange(size) - (step - 1) / 2) / step
        low = np.clip(np.floor(place).astype(int), 0, max(coarse.shape[axis] - 2, 0))
        below, above = coarse.take(low, axis), coarse.take(low + 1, axis, mode="clip")
        coarse = below + (above - below) * (place - low).reshape(
            -1, *(1,) * (len(shape) - 1 - axis)
        )
    return coarse


def _blurred(image: np.ndarray, size: int) -> np.ndarray:
    width = round(0.35 * size) * 2 + 1
    for _ in range(2):
        image = ndimage.uniform_filter(image, width, mode="constant")
    return image


def _trend(image: np.ndarray, kept: np.ndarray, size: int) -> np.ndarray:
    """The least-squares polynomial surface with about one bend in every `size` cells, up to 6."""
    bases = [
        legvander(np.linspace(-1, 1, n), min(math.ceil(n / size), 6, n - 1)) for n in image.shape
    ]
    pairs = [(basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1) for basis in bases]
    terms, axes = [basis.shape[1] for basis in bases], 2 * np.arange(image.ndim)
    normal = _along_each_axis(kept, pairs).reshape(np.repeat(terms, 2)).transpose(*axes, *axes + 1)
    target = _along_each_axis(kept * image, bases).ravel()
    weights = np.linalg.lstsq(normal.reshape(len(target), -1), target, rcond=1e-8)[0]
    return _along_each_axis(weights.reshape(terms), [basis.T for basis in bases])


def _along_each_axis(array: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 0))
    return array


def mean_image(frames: np.ndarray) -> np.ndarray:
    """The mean over the first axis of the values that are not missing, or NaN where all are."""
    mean = frames.mean(axis=0)
    holes = np.isnan(mean)
    if holes.any():
        values = frames[:, holes]
        with np.errstate(invalid="ignore"):
            mean[holes] = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
    return mean


def median_image(frames: np.ndarray) -> np.ndarray:
    """The median over the first axis of the values that are not missing, or NaN where all are."""
    ordered = np.sort(frames, axis=0)
    count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def static_image(frames: np.ndarray) -> np.ndarray:
    """What stays in place: each cell's mean over time, without the values of passing targets."""
    image = np.empty_like(frames[0])
    for rows in np.array_split(np.arange(len(image)), min(len(image), 1 + (frames.size >> 22))):
        values = frames[:, rows]
        distance = np.abs(values - median_image(values))
        # Small whole numbers mostly equal their median, so a median distance would be 0.
        limit = 4.5 * np.maximum(median_image(distance), mean_image(distance) / 2)
        image[rows] = mean_image(np.where(distance <= limit, values, np.nan))
    return image


def without_background(
    recording: Recording,
    size: int | None,
    sign: int,
    *,
    static: bool = False,
    growth: float = 0,
    level: float = 0,
) -> Recording:
    """The recording less a smooth background that may change slowly, and less its flicker.

    With `static`, what stays in place goes too, and with no `size` only that.
    `growth` and `level` are those of `Background`.
    """
    blocks = min(max(_SPAN_VALUES // math.prod(recording.frame_shape), BLOCK), _SPAN) // BLOCK
    span = blocks * BLOCK if static else BLOCK

    def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
        # A frame depends on two blocks before its own, and a short last span on the one before.
        first = max(start - max(span, 2 * BLOCK), 0) // span * span
        parts = recording.chunks(run, first, span)
        if growth:
            parts, raw = _with_frames(parts)
        frames = _without_static(parts, span) if static else itertools.chain.from_iterable(parts)
        if size is not None:
            frames = _levelled(regrouped(frames, BLOCK) if static else parts, size, sign)
        if growth:
            frames = (f / noise_scale(next(raw) - f, growth, level) for f in frames)
        return regrouped(itertools.islice(frames, start - first, None), count)

    return dataclasses.replace(recording, chunks=chunks)


def noise_scale(background: np.ndarray, growth: float, level: float) -> np.ndarray:
    """The noise's standard deviation over a background, as a share of that over `level`."""
    return np.sqrt(np.maximum(1 + growth * (background - level), 0.05))


def _with_frames(parts: Iterator[np.ndarray]) -> tuple[Iterator[np.ndarray], Iterator[np.ndarray]]:
    """The parts, and the frames of those already taken. `itertools.tee` frees them too late."""
    waiting: collections.deque[np.ndarray] = collections.deque()

    def passing() -> Iterator[np.ndarray]:
        for part in parts:
            waiting.extend(part)
            yield part

    return passing(), (waiting.popleft() for _ in itertools.count())


def _without_static(spans: Iterator[np.ndarray], span: int) -> Iterator[np.ndarray]:
    image = None
    for frames in spans:
        if image is None or len(frames) >= span // 2:
            image = static_image(frames)
        yield from (frame - image for frame in frames)


class _Block(NamedTuple):
    frames: np.ndarray
    mean: np.ndarray
    background: np.ndarray
    time: float
    """The middle of the frames that are not blank."""
    sure: bool
    """Whether there are enough of them for a background that is not noisy."""


def _levelled(parts: Iterator[np.ndarray], size: int, sign: int) -> Iterator[np.ndarray]:
    def measured(number: int, frames: np.ndarray) -> _Block:
        mean = mean_image(frames)
        shown = np.flatnonzero([not np.isnan(_sampled(frame)).all() for frame in frames])
        time = number * BLOCK + (shown.mean() if len(shown) else 0)
        background = smooth_background(mean, size, sign)
        return _Block(frames, mean, background, float(time), len(shown) >= BLOCK // 2)

    blocks = itertools.starmap(measured, enumerate(parts))
    earlier: list[_Block] = []
    block, start = next(blocks, None), 0
    while block is not None:
        following = next(blocks, None)
        near = [b for b in (*earlier, block, following) if b is not None and b.sure] or [block]
        level, seen = _sampled(block.background), ~np.isnan(_sampled(block.mean))
        for time, (frame, flicker) in enumerate(zip(block.frames, _flicker(block), strict=True)):
            background = _between(near, start + time)
            # Other blocks give only the shape. The level follows each frame.
            lift = np.sum((level - _sampled(background))[seen]) / max(seen.sum(), 1)
            yield frame - (background + float(lift + flicker))
        earlier = [*earlier[-1:], block._replace(frames=np.empty(0))]
        block, start = following, start + BLOCK


def _between(blocks: list[_Block], time: int) -> np.ndarray:
    """The background at a time, on the line through the two nearest blocks."""
    if len(blocks) == 1:
        return blocks[0].background
    one, other = sorted(blocks, key=lambda block: abs(block.time - time))[:2]
    share = (time - one.time) / (other.time - one.time)
    return one.background + share * (other.background - one.background)


def _sampled(image: np.ndarray) -> np.ndarray:
    step = max(1, round((image.size / 8192) ** (1 / image.ndim)))
    return image[(slice(None, None, step),) * image.ndim].ravel()


def _flicker(block: _Block) -> np.ndarray:
    """How far each frame's level is from its block's, by a mean that moving spots do not sway."""
    levels, mean = np.full(len(block.frames), np.nan), _sampled(block.mean)
    for number, frame in enumerate(block.frames):
        change = _sampled(frame) - mean
        change = np.sort(change[~np.isnan(change)])
        if len(change):
            levels[number] = change[len(change) // 8 : len(change) - len(change) // 8].mean()
    # A trimmed mean of skewed noise is off by the same amount in every frame.
    return np.nan_to_num(levels - mean_image(levels[:, None]))
