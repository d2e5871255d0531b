"""The bounded parts of a recording that estimates are made from."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._background.defects import without_lone_cells
from tiemb_jax._background.separate import centred
from tiemb_jax._background.statistics import median
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.sky import Sky
from tiemb_jax._maths.filters import (
    block_sums,
    known,
    mean_over_time,
    nonzero,
    present,
    quantile_over_time,
    sampled,
)
from tiemb_jax._maths.stacks import Stack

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
    return median(sampled(mean_over_time(Stack.of(frames, frames.dtype))))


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

    stack, numbers = centred(frames), np.arange(len(frames)) * min(len(frames), 8) // len(frames)
    groups = numbers == np.unique(numbers)[:, None]
    sums, counts = (block_sums(own.mixed(groups), 4) for own in (known(stack, 0), present(stack)))
    changes = known((means := sums / counts) - mean_over_time(means), 0).host()

    def activity(tile: Tile) -> float:
        own = changes[:, *(slice(at.start // 4, at.stop // 4 + 1) for at in tile)].reshape(
            len(groups), -1
        )
        own = np.abs(own - own.mean(axis=1, keepdims=True))
        return float(own.max() / (own.mean() or 1))

    return sorted(itertools.product(*spans), key=activity, reverse=True)[:most]


def bad_cells(frames: np.ndarray, sigma: float) -> np.ndarray | None:
    """The (column, row, slice) of cells that stay apart from their neighbours, if there are any."""
    some = centred(frames[:: max(1, frames.size >> 22)]) / sigma
    image = (mean := mean_over_time(some)) + quantile_over_time(some - mean)
    rough = median(np.abs(np.diff(image.host())))
    # The median has a cusp where a slow spot lingers, and the mean a peak where a spike fell.
    steady, height = present(image), max(7 * rough, 1.5)
    for own, least in ((image, height), (mean, 0.7 * height)):
        steady = steady * (1 - present(without_lone_cells(own, least)))
    steps = some[1:] - some[:-1]
    changes = (1 - (steps * steps < 1e-20)).sum()
    usual = len(some) >= 8 and np.quantile(sampled(changes), 0.6) > 0.7 * len(steps)
    # More than these are a pattern of the sensor or a mask, and no longer a few faults.
    lists = (nonzero(own)[0] for own in (steady + (changes < 0.5) * float(usual), steady))
    cells = next((own for own in lists if len(own) <= _MOST_BAD), np.zeros(0))
    return cells[:, :0:-1] if len(cells) else None
