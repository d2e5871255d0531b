"""The bounded parts of a recording that estimates are made from."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._background.blocks import blocks_of
from tiemb_jax._background.defects import without_lone_cells
from tiemb_jax._background.separate import centred
from tiemb_jax._background.statistics import median
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.sky import Sky
from tiemb_jax._maths.filters import block_sums, known, mean_over_time, present, quantile_over_time
from tiemb_jax._maths.readout import nonzero, sampled
from tiemb_jax._maths.stacks import Stack

# The values of a stretch, the most that are read for one, and its least and most frames.
_VALUES, _MOST_VALUES, _FRAMES = 1 << 21, 1 << 26, (32, 256)
# In cells: the side of the part of a large frame that is searched.
_SIDE = 256
# The most stretches, and the most cells that are listed as bad.
_STRETCHES, _MOST_BAD = 4, 10_000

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
    words: str = ""
    """Which frames they are."""

    def cut(self, tile: Tile) -> "Sample":
        """Some of the cells."""
        variance = None if self.variance is None else self.variance[:, *tile].copy()
        return self._replace(frames=self.frames[:, *tile].copy(), variance=variance)


class Place(NamedTuple):
    run: int
    start: int
    length: int


def places_in(recording: Recording) -> list[Place]:
    """A few stretches that are spread over a recording, from first to last."""
    cells, total = math.prod(recording.frame_shape), recording.frames
    length = min(max(_VALUES // cells, _FRAMES[0]), _FRAMES[1], max(_MOST_VALUES // cells, 8))
    if (recording.runs or 1) > 1:
        return [Place(run, 0, length) for run in range(min(recording.runs or 1, _STRETCHES))]
    if total is None:
        return [
            Place(0, n * length, length) for n in range(_STRETCHES if recording.repeatable else 1)
        ]
    starts = np.linspace(0, max(total - length, 0), min(-(-total // length), _STRETCHES))
    return [Place(0, round(start), length) for start in starts]


def later_halves(places: list[Place]) -> list[Place]:
    """Of all places but the first, the later half, unless the first holds a part of that."""
    halves = (
        Place(run, start + length // 2, length - length // 2) for run, start, length in places[1:]
    )
    return [
        own
        for own in halves
        if own.run != places[0].run or own.start >= places[0].start + places[0].length
    ]


def sample_at(recording: Recording, gaps: np.ndarray | None, place: Place) -> Sample | None:
    """The frames of a place, if there are any."""
    if (frames := next(recording.chunks(*place), None)) is None:
        return None
    run, start, _ = place
    words = f"frames {start} to {start + len(frames) - 1}" + f" of run {run}" * bool(recording.runs)
    own = None if gaps is None else gaps[start : start + len(frames)]
    return Sample(
        frames,
        recording.variance_of(*place),
        own,
        recording.magnitudes,
        recording.sky,
        start,
        words,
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


def shown_block(frames: np.ndarray) -> np.ndarray:
    """Large frames cut down to that one of their blocks in which most values change."""
    if len(blocks := [frames[:, *own] for own in blocks_of(frames.shape[1:])]) == 1:
        return frames
    sparse = (own[:, *[slice(None, None, 7)] * (own.ndim - 1)] for own in blocks)
    return blocks[np.argmax([np.mean(np.abs(np.diff(own, axis=0)) > 0) for own in sparse])]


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

    numbers = np.arange(len(frames)) * min(len(frames), 8) // len(frames)
    groups = numbers == np.unique(numbers)[:, None]

    def activity(tile: Tile) -> float:
        stack = centred(frames[:, *tile])
        sums, counts = (block_sums(a.mixed(groups), 4) for a in (known(stack, 0), present(stack)))
        own = known((means := sums / counts) - mean_over_time(means), 0).host()
        own = np.abs(own - own.mean(axis=tuple(range(1, own.ndim)), keepdims=True))
        return float(own.max() / (own.mean() or 1))

    return sorted(itertools.product(*spans), key=activity, reverse=True)[:most]


def bad_cells(frames: np.ndarray, sigma: float) -> np.ndarray | None:
    """The (column, row, slice) of cells that stay apart from their neighbours, if there are any."""
    some, found = frames[:: max(1, min(frames.size >> 24, len(frames) // 2))], []
    for block in blocks_of(frames.shape[1:]):
        corner = [0, *(own.start for own in block)]
        found.append(
            [nonzero(own)[0] + corner for own in _faults(centred(some[:, *block]) / sigma)]
        )
    # More than these are a pattern of the sensor or a mask, and no longer a few faults.
    lists = map(np.concatenate, zip(*found, strict=True))
    cells = next((own for own in lists if len(own) <= _MOST_BAD), np.zeros(0))
    return cells[:, :0:-1] if len(cells) else None


def _faults(some: Stack) -> tuple[Stack, Stack]:
    """Marks of the cells that stand apart or never change, and of those that stand apart."""
    image = (mean := mean_over_time(some)) + quantile_over_time(some - mean)
    rough = median(np.abs(np.diff(image.host())))
    # The median has a cusp where a slow spot lingers, and the mean a peak where a spike fell.
    steady, height = present(image), max(7 * rough, 1.5)
    for own, least in ((image, height), (mean, 0.7 * height)):
        steady = steady * (1 - present(without_lone_cells(own, least)))
    steps = some[1:] - some[:-1]
    # Far less than the noise is no change: the far skirts of drawn spots are never quite still.
    changes = (1 - (steps * steps < 1e-4)).sum()
    usual = len(some) >= 8 and np.quantile(sampled(changes), 0.6) > 0.7 * len(steps)
    return steady + (changes < 0.5) * float(usual), steady
