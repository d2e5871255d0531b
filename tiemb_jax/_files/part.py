"""A part of a recording: some of its frames, a region, the cells of a mask, or larger cells."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.stored import sized

Range = tuple[int | None, int | None]


class Part(NamedTuple):
    """Where a part lies in the `whole`. Its tuples list x first."""

    whole: Recording
    first: int
    corner: tuple[int, ...]
    binning: tuple[int, ...]
    shape: tuple[int, ...]
    """Of its frames, as an array's."""


def part_of(
    recording: Recording,
    frames: Range | None,
    region: Sequence[Range] | None,
    mask: np.ndarray | None,
    binning: int,
) -> Recording:
    """The part, which is the recording itself if nothing is chosen."""
    if mask is not None:
        recording = _masked(recording, mask)
    if frames is None and region is None and binning == 1:
        return recording
    shape, name = recording.frame_shape, recording.name
    if (region is not None or binning != 1) and set(recording.letters) & set("SV"):
        raise InputError(f"--region and --bin need a grid, and {name} lists sensors.")
    if not isinstance(binning, int | np.integer) or binning < 1:
        raise InputError(f"--bin must be a whole number of 1 or more, not {binning!r}.")
    if len(region := list(region or ())) > len(shape):
        raise InputError(f"--region has {len(region)} ranges, but a frame has {len(shape)} axes.")
    times = _within("--frames", frames or (None, None), recording.frames, "frames")
    ranges = itertools.zip_longest(region, shape[::-1], "xyz"[: len(shape)], fillvalue=(None, None))
    cells = [_within("--region", ends, n, f"cells along {axis}") for ends, n, axis in ranges]
    bins = (binning, binning, 1)[: len(shape)]
    sizes = tuple(len(own) // side for own, side in zip(cells, bins, strict=True))
    if 0 in sizes:
        raise InputError(f"--bin {binning} leaves no whole cell of {name}. Choose a smaller one.")
    window = [slice(c.start, c.start + n * b) for c, n, b in zip(cells, sizes, bins, strict=True)]
    blocks = [n for pair in zip(sizes[::-1], bins[::-1], strict=True) for n in pair]

    def cut(source: Recording, share: float) -> Recording:
        def chunks(run: int, start: int, size: int) -> Iterator[np.ndarray]:
            left = len(times) - start
            for chunk in source.chunks(run, times.start + start, size) if left > 0 else ():
                own = chunk[:left, *window[::-1]]
                yield own.reshape(-1, *blocks).mean(tuple(range(2, len(blocks) + 1, 2))) * share
                if (left := left - len(chunk)) <= 0:
                    return

        rows, known = slice(times.start, times.stop), source.frames is not None
        return dataclasses.replace(
            source,
            chunks=chunks,
            frame_shape=sizes[::-1],
            frames=len(times) if known else None,
            times=None if source.times is None else source.times[rows],
            seconds=None,
            sky=None,
        )

    variance = recording.variance and cut(recording.variance, 1 / float(np.prod(bins)))
    part = Part(recording, times.start, tuple(own.start for own in cells), bins, sizes[::-1])
    return dataclasses.replace(cut(recording, 1), variance=variance, part=part)


def _within(flag: str, ends: Any, count: Any, what: str) -> range:
    most = 10**9 if count is None else count
    try:
        start, stop = ends
        found = range(start or 0, most if stop is None else min(stop, most))
    except (TypeError, ValueError):
        raise InputError(f"{flag} needs a start and a stop, not {ends!r}.") from None
    if found.start < 0 or not found:
        raise InputError(
            f"{flag} {found.start}:{'' if stop is None else stop} holds none of the "
            f"{most:,} {what}. They count from 0, and the stop is left out."
        )
    return found


def _masked(recording: Recording, mask: np.ndarray) -> Recording:
    if mask.shape != recording.frame_shape[-mask.ndim :]:
        raise InputError(
            f"The mask is {sized(mask.shape)}, but a whole frame of {recording.name} is "
            f"{sized(recording.frame_shape)}. Give one of that size."
        )
    if not (kept := np.nan_to_num(mask) != 0).any():
        raise InputError("The mask is 0 everywhere, and only cells in which it is not are tracked.")

    def chunks(run: int, start: int, size: int) -> Iterator[np.ndarray]:
        return (np.where(kept, chunk, np.nan) for chunk in recording.chunks(run, start, size))

    note = f"Kept the {kept.mean():.0%} of the cells in which the mask is not 0."
    return dataclasses.replace(recording, chunks=chunks, notes=(*recording.notes, note))
