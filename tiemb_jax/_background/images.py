"""Means and spreads over stacks of frames [frames, ...], in which NaN marks what is missing."""

import functools
import math

import numpy as np
from scipy import ndimage

from tiemb_jax._maths.threads import by_frames, framewise, in_parallel

# A Gaussian wider than this many cells is taken on a coarser grid.
_WIDE = 3.0
_MOST_SAMPLES = 1 << 14
# A Gaussian's reach in widths; the rows in a block of its matrix, and the most rows in all.
_REACH, _BLOCK, _LONGEST = 3.2, 32, 4096


def zeroed(values: np.ndarray) -> np.ndarray:
    """A copy with 0 in place of NaN. `np.nan_to_num` takes several times as long."""
    values = values.copy()
    values[np.isnan(values)] = 0
    return values


def cells_where(marks: np.ndarray) -> np.ndarray:
    """`np.argwhere`, which is slow for more than one axis."""
    return np.column_stack(np.unravel_index(np.flatnonzero(marks), marks.shape))


def lingering(frames: np.ndarray, count: int) -> np.ndarray:
    """The mean over so many frames around each, with zeros beyond both ends."""
    result, half = np.empty_like(frames), count // 2

    def fill(rows: np.ndarray) -> None:
        for k in rows:
            np.sum(frames[max(k - half, 0) : k + count - half], axis=0, out=result[k])
            result[k] /= count

    in_parallel(fill, np.array_split(np.arange(len(frames)), 1 + frames.size // (1 << 20)))
    return result


@framewise
def blurred(frames: np.ndarray, width: float, mode: str = "constant") -> np.ndarray:
    """A Gaussian mean of each frame, which has no NaN. Usually, all outside it counts as 0."""
    for axis in space_of(frames):
        size = frames.shape[axis]
        if frames.dtype != np.float32 or size > _LONGEST:
            frames = ndimage.gaussian_filter1d(frames, width, axis, mode=mode, truncate=_REACH)
            continue
        # Products with blocks of the filter's matrix are several times as quick as a convolution.
        lines = frames.reshape(-1, size, math.prod(frames.shape[axis + 1 :]))
        result = np.empty_like(lines)
        for rows, columns, block in _blocks(size, width, mode):
            if lines.shape[2] == 1:
                np.matmul(lines[:, columns, 0], block.T, out=result[:, rows, 0])
            else:
                np.matmul(block, lines[:, columns], out=result[:, rows])
        frames = result.reshape(frames.shape)
    return frames


@functools.lru_cache(256)
def _blocks(size: int, width: float, mode: str) -> list[tuple[slice, slice, np.ndarray]]:
    blocks, reach = [], math.ceil(_REACH * width) + 1
    for start in range(0, size, _BLOCK):
        rows = slice(start, min(start + _BLOCK, size))
        columns = slice(max(start - reach, 0), min(rows.stop + reach, size))
        unit = np.eye(columns.stop - columns.start, dtype=np.float32)
        matrix = ndimage.gaussian_filter1d(unit, width, 0, mode=mode, truncate=_REACH)
        blocks.append((rows, columns, matrix[start - columns.start : rows.stop - columns.start]))
    return blocks


def space_of(frames: np.ndarray) -> tuple[int, ...]:
    """The axes of a frame within the stack."""
    return tuple(range(1, frames.ndim))


def each(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """One value for each frame, in a shape and type to combine with the frames."""
    return values.astype(frames.dtype).reshape(-1, *(1,) * (frames.ndim - 1))


def block_sums(frames: np.ndarray, step: int) -> np.ndarray:
    """Sums over blocks of `step` cells a side."""
    for axis in space_of(frames) if step > 1 else ():
        parts = np.moveaxis(frames, axis, 0)
        sums = parts[::step].astype(np.float32)
        for offset in range(1, step):
            sums[: len(parts[offset::step])] += parts[offset::step]
        frames = np.moveaxis(sums, 0, axis)
    return frames


def enlarged(coarse: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    """Frames of some shape, interpolated between the middles of blocks of `step` cells a side."""
    whole = np.broadcast_to(0, (len(coarse), *shape))
    return by_frames(lambda _, own: _enlarged(own, step, shape), whole, coarse)


def _enlarged(coarse: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    for axis, size in reversed(list(enumerate(shape, 1))) if step > 1 else ():
        place = np.clip((np.arange(size) - (step - 1) / 2) / step, 0, coarse.shape[axis] - 1)
        low = place.astype(int)
        share = (place - low).astype(coarse.dtype).reshape(-1, *(1,) * (len(shape) - axis))
        rise = np.diff(coarse, axis=axis, append=coarse.take([-1], axis))
        rise = rise.take(low, axis)
        rise *= share
        coarse = np.add(rise, coarse.take(low, axis), out=rise)
    return coarse


def step_for(width: float) -> int:
    """The side of the blocks on which a Gaussian of some width loses nothing."""
    return 1 if width < _WIDE else int(width / 1.5)


def local_mean(
    frames: np.ndarray, weights: np.ndarray, width: float, usual: float = 0
) -> np.ndarray:
    """A weighted Gaussian mean of each frame. Where there is no weight, it tends to `usual`."""
    step = step_for(width)

    def sums(frames: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        weights = np.broadcast_to(weights, frames.shape).astype(np.float32, copy=False)
        parts = zeroed((frames - usual if usual else frames) * weights), weights
        return tuple(blurred(block_sums(part, step), width / step) for part in parts)

    total, weight = by_frames(sums, frames, weights)
    least = np.float32(1e-3 * weight.mean() + 1e-30)
    return enlarged(usual + total / (weight + least), step, frames.shape[1:])


def local_plane(image: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian-weighted line along each axis in turn, which is right at the border too."""
    if max(image.shape) > _LONGEST:  # Its matrix would be large, and its border matters little.
        return local_mean(image[None], np.ones(()), width)[0]
    for _ in range(image.ndim):
        size = len(image)
        starts = np.arange(0, size, step_for(width))
        counts = np.diff(starts, append=size)
        offsets = (starts + (counts - 1) / 2 - np.arange(size)[:, None]) / width
        weights = np.exp(-np.minimum(offsets**2 / 2, 50))
        zero, one, two = ((weights * offsets**power) @ counts for power in range(3))
        two += 1e-6 * zero
        weights *= (two[:, None] - one[:, None] * offsets) / (zero * two - one**2)[:, None]
        image = np.tensordot(np.add.reduceat(image, starts, dtype=float), weights, (0, 1))
    return image.astype(np.float32)


@framewise
def matched(frames: np.ndarray, width: float) -> np.ndarray:
    """The matched filter for a Gaussian spot, scaled so that white noise keeps its deviation."""
    return blurred(zeroed(frames), width) / _noise_gains(frames.shape[1:], width)


@functools.lru_cache(4)
def _noise_gains(shape: tuple[int, ...], width: float) -> np.ndarray:
    gains = [_noise_gain(size, width) for size in shape]
    return functools.reduce(np.multiply.outer, gains).astype(np.float32)


def _noise_gain(size: int, width: float) -> np.ndarray:
    """The root of the sum of squared weights along one axis, which is less near the ends."""
    impulse = np.zeros(2 * math.ceil(4 * width) + 1)
    impulse[len(impulse) // 2] = 1
    weights = ndimage.gaussian_filter1d(impulse, width, mode="constant", truncate=_REACH)
    return np.sqrt(ndimage.correlate1d(np.ones(size), weights**2, mode="constant"))


@framewise
def grown(marks: np.ndarray, radius: float) -> np.ndarray:
    """The cells of each frame that are within about `radius` of a marked one."""
    for axis in space_of(marks):
        marks = np.moveaxis(marks, axis, 0)
        wider = marks.copy(order="K")
        for move in range(1, min(round(radius), len(marks) - 1) + 1):
            wider[move:] |= marks[:-move]
            wider[:-move] |= marks[move:]
        marks = np.moveaxis(wider, 0, axis)
    return marks


def sampled(frames: np.ndarray, most: int = _MOST_SAMPLES) -> np.ndarray:
    """Up to about `most` cells [frames, cells], spread evenly and the same in each frame."""
    flat = frames.reshape(len(frames), -1)
    step = -(-flat.shape[1] // most)
    while step > 1 and math.gcd(step, frames.shape[-1]) > 1:
        step += 1
    return flat[:, ::step]


def quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """[shares, rows] of the values [rows, count] that are not missing."""
    ordered = np.sort(values, axis=1)
    last = np.maximum(np.sum(~np.isnan(ordered), axis=1) - 1, 0)
    return ordered[np.arange(len(values)), np.rint(np.outer(shares, last)).astype(int)]


def quiet_deviation(values: np.ndarray) -> np.ndarray:
    """The deviation of each row, on the side of its median that has no spots."""
    low, middle, high = quantiles(values, [0.067, 0.5, 0.933])
    return np.minimum(middle - low, high - middle) / 1.5


def mixed_difference(frames: np.ndarray, order: int = 1) -> np.ndarray:
    """The difference along every axis of a frame, scaled so that white noise keeps its size."""
    for axis in space_of(frames):
        frames = np.diff(frames, order, axis=axis)
    return frames / math.comb(2 * order, order) ** ((frames.ndim - 1) / 2)


def shrunk(ratios: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Ratios drawn towards their median, as far as a relative error explains their scatter."""
    logs = np.log(np.where(ratios > 0, ratios, np.nan))
    if np.isnan(logs).all():
        return np.ones_like(ratios)
    middle = np.nanmedian(logs)
    away = np.nan_to_num(logs - middle)
    return np.exp(middle + away * np.clip(1 - (2.5 * error) ** 2 / (away**2 + 1e-12), 0, 1))
