"""The bounded parts of a recording that estimates are made from."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._background.background import binned, mean_image, median_image
from tiemb_jax._background.defects import lone_cells
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.sky import Sky

_VALUES = 1 << 21
_MOST_VALUES = 1 << 26
_FRAMES = 32, 256
_SIDE = 256
_STRETCHES = 4
_MOST_BAD = 10_000

Tile = tuple[slice, ...]


class Sample(NamedTuple):
    """Consecutive frames, with their variance and the periods before each if those are known."""

    frames: np.ndarray
    variance: np.ndarray | None
    gaps: np.ndarray | None
    complex: bool = False
    """Whether they are known to be magnitudes."""
    sky: Sky | None = None
    first: int = 0


def stretches(recording: Recording, gaps: np.ndarray | None) -> Iterator[tuple[str, Sample]]:
    """A few runs of consecutive frames, from first to last: and words for each."""
    cells, total = math.prod(recording.frame_shape), recording.frames
    length = min(max(_VALUES // cells, _FRAMES[0]), _FRAMES[1], max(_MOST_VALUES // cells, 8))
    if (recording.runs or 1) > 1:
        places = [(run, 0) for run in range(min(recording.runs or 1, _STRETCHES))]
    elif total is None:
        places = [(0, n * length) for n in range(_STRETCHES if recording.repeatable else 1)]
    else:
        starts = np.linspace(0, max(total - length, 0), min(-(-total // length), _STRETCHES))
        places = [(0, round(start)) for start in starts]
    for run, start in places:
        frames = next(recording.chunks(run, start, length), None)
        if frames is None:
            return
        words = f"frames {start} to {start + len(frames) - 1}"
        own = None if gaps is None else gaps[start : start + len(frames)]
        stated = recording.variance_of(run, start, length)
        yield (
            words + (f" of run {run}" if recording.runs else ""),
            Sample(frames, stated, own, recording.magnitudes, recording.sky, start),
        )


def in_memory(frames: np.ndarray) -> Recording:
    """Frames as a recording."""

    def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
        return (frames[at : at + count] for at in range(start, len(frames), count))

    return Recording("the recording", frames.shape[1:], len(frames), None, chunks)


def typical_level(frames: np.ndarray) -> float:
    """The median over cells of the mean over time."""
    return float(median_image(mean_image(frames).ravel()))


def all_frames(recording: Recording) -> np.ndarray:
    """All frames of a recording that is known to be short."""
    assert recording.frames is not None
    return next(recording.chunks(0, 0, recording.frames))


def busiest_tiles(frames: np.ndarray, most: int) -> list[Tile]:
    """Parts of a large frame, those first whose greatest change stands out most."""
    shape, room = frames.shape[1:], float(_SIDE**2)
    if math.prod(shape) <= 1.5 * room:
        return [tuple(slice(0, size) for size in shape)]
    sides = list(shape)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        sides[axis] = min(shape[axis], int(room ** (1 / (len(shape) - done)) + 1e-6))
        room /= sides[axis]
    spans = (
        [slice(round(at), round(at) + side) for at in np.linspace(0, size - side, -(-size // side))]
        for size, side in zip(shape, sides, strict=True)
    )

    def activity(tile: Tile) -> float:
        groups = np.array_split(frames[:, *tile], min(len(frames), 8))
        coarse = binned(np.stack([mean_image(group) for group in groups]), 4, len(shape))
        coarse = (coarse - mean_image(coarse)).reshape(len(coarse), -1)
        change = np.abs(np.nan_to_num(coarse - mean_image(coarse.T)[:, None]))
        return float(change.max() / (change.mean() or 1))

    return sorted(itertools.product(*spans), key=activity, reverse=True)[:most]


def bad_cells(frames: np.ndarray, sigma: float) -> np.ndarray | None:
    """The (column, row, slice) of cells that stay apart from their neighbours, if there are any."""
    some = frames[:: max(1, frames.size >> 24)]
    image = median_image(some)
    rough = np.abs(np.diff(image))
    rough = rough[~np.isnan(rough)]
    height = max(7 * float(np.median(rough)) if rough.size else 0.0, 1.5 * sigma)
    steady, mean = np.zeros((2, *image.shape), bool)
    steady[lone_cells(image, height)] = True
    # The median has a cusp where a slow spot lingers, and the mean a peak where a spike fell.
    mean[lone_cells(mean_image(some), 0.7 * height)] = True
    repeats = (some[1:] == some[:-1]).mean(axis=0)
    stuck = (repeats == 1) & (len(some) >= 8 and np.quantile(repeats, 0.4) < 0.3)
    # More than these are a pattern of the sensor or a mask, and no longer a few faults.
    lists = (cells for cells in (steady & mean | stuck, steady & mean) if cells.sum() <= _MOST_BAD)
    cells = next(lists, np.zeros((0, 0), bool))
    return np.argwhere(cells)[:, ::-1] if cells.any() else None
