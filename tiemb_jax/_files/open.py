"""Opening a file, a folder, an array or an iterator as a recording."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.axes import frame_of, tell_axes
from tiemb_jax._files.formats.detect import open_path
from tiemb_jax._files.formats.memory import open_memory
from tiemb_jax._files.part import Range, part_of
from tiemb_jax._files.planes import with_planes
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.stored import (
    MOST_FRAMES,
    Index,
    Request,
    Shape,
    Stored,
    check_cells,
    decoding,
    sized,
    stacked,
    whole,
)
from tiemb_jax._files.text import PathLike
from tiemb_jax._files.times import epoch_of, given_times, oldest_first, seconds_of, stored_times
from tiemb_jax._files.units import Units
from tiemb_jax._files.values import is_numeric, plan_conversion

_READ_AHEAD_BYTES = 2**25


def open_recording(
    source: Any,
    *,
    axes: str | None = None,
    array: str | None = None,
    channel: int | None = None,
    scale: str = "linear",
    saturation: float | None = None,
    times: Any = None,
    frame_shape: Shape | None = None,
    sensors: bool = False,
    rank: int | None = None,
    planes: bool = True,
    frames: Range | None = None,
    region: Sequence[Range] | None = None,
    mask: Any = None,
    binning: int = 1,
    pixel_size: float | Sequence[float] | None = None,
    interval: float | None = None,
) -> Recording:
    """Frames from a path, an array or an iterable of frames, to be read when they are needed.

    `frame_shape` is the shape that the model fixes, `sensors` says that the model lists its
    sensors, and `rank` is how many axes its grid has. They help to tell the axes.
    docs/inputs.md describes the other arguments.
    """
    if isinstance(source, Recording):
        return source
    if region is not None or binning != 1:
        frame_shape = frame_shape if sensors else None
    wanted = None if frame_shape is None else tuple(frame_shape)
    rank = None if sensors else rank if wanted is None else len(wanted)
    request = Request(axes, None if array is None else str(array), channel, wanted, sensors, rank)
    on_disk = isinstance(source, str | os.PathLike)
    stored = open_path(source, request) if on_disk else open_memory(source, request)
    recording, letters = _recording(stored, request, scale, saturation, times)
    beside = {}
    for kind, key in stored.planes.items() if planes else ():
        plane = open_path(source, Request(array=key))
        own = letters if plane.shape == stored.shape else letters.replace("T", "")
        sizes = tuple(
            size for size, letter in zip(stored.shape, letters, strict=True) if letter in own
        )
        # A variance is that of the stored values, so it is of no use once they are converted.
        usable = kind == "mask" or (scale == "linear" and stored.dtype.kind != "c")
        if plane.shape == sizes and usable and not set(own) & set("KF"):
            beside[kind] = key, _plane(plane, own, channel)
    recording = with_planes(recording, beside) if beside else recording
    if isinstance(mask, str | os.PathLike):
        mask = _image(mask)
    recording = _with_units(recording, pixel_size, interval)
    return part_of(recording, frames, region, None if mask is None else np.asarray(mask), binning)


def layout_of(path: PathLike, axes: str | None, array: str | None) -> tuple[Stored, str]:
    """A file's array, and the letters of its axes."""
    stored = open_path(path, request := Request(axes, array))
    return stored, tell_axes(stored, request)[0]


def _image(path: Any) -> np.ndarray:
    stored = open_path(path, Request())
    if stored.read is None:
        raise InputError(f"The mask {path} is a film. Give one image.")
    values = np.ma.filled(stored.read(whole(stored.shape)), 0)
    if "K" in (stored.labels or ""):
        axis = str(stored.labels).index("K")
        values = values.take(range(3 if values.shape[axis] > 2 else 1), axis).max(axis)
    return np.squeeze(values)


def _with_units(recording: Recording, pixel_size: Any, interval: float | None) -> Recording:
    """With the user's units over the file's, for those axes that its frames have."""
    sizes = [] if pixel_size is None else np.ravel(pixel_size).tolist()
    for flag, values in (
        ("--pixel-size", sizes),
        ("--interval", [] if interval is None else [interval]),
    ):
        if len(values) > 3 or not all(0 < value < math.inf for value in values):
            raise InputError(f"{flag} must be positive, not {', '.join(map(str, values))}.")
    sizes *= 2 if len(sizes) == 1 else 1
    given = Units.of(**dict(zip("xyz", sizes, strict=False)), interval=interval)
    absent = dict.fromkeys(axis for axis in "xyz" if axis.upper() not in recording.letters)
    read, notes = recording.units._replace(**absent), list(recording.notes)
    if (units := given.over(read)._replace(**absent)) == read and any(read):
        notes.append(f"{recording.name} has {read}. --pixel-size and --interval replace that.")
    seconds = recording.seconds
    if interval is not None:
        times = recording.times
        seconds = (
            None if times is None else (times - times[0]) * interval / np.median(np.diff(times))
        )
    return dataclasses.replace(recording, units=units, seconds=seconds, notes=tuple(notes))


def _plane(stored: Stored, letters: str, channel: int | None) -> Recording:
    """An array that describes the frames. Its infinite values count as missing."""
    read, timed = stored.read, "T" in letters
    assert read is not None

    def finite(index: Index) -> np.ndarray:
        return np.ma.masked_invalid(
            np.ma.asarray(read(index) if timed else read(index[1:])[None], float)
        )

    shape, letters = (stored.shape, letters) if timed else ((1, *stored.shape), f"T{letters}")
    plain = Stored(stored.name, shape, np.dtype(float), finite)
    return _recording(plain, Request(letters, channel=channel), "linear", None, None)[0]


def _recording(
    stored: Stored, request: Request, scale: str, saturation: float | None, times: Any
) -> tuple[Recording, str]:
    """The frames of an array, and the letters of its axes."""
    name, channel = stored.name, request.channel
    if not is_numeric(stored.dtype):
        raise InputError(f"{name} holds {stored.dtype}, not numbers. Save the frames as numbers.")
    if 0 in stored.shape:
        raise InputError(f"{name} is empty: its shape is {sized(stored.shape)}. It needs frames.")

    letters, notes = tell_axes(stored, request)
    stored = oldest_first(stored, letters)
    letters = _with_channel(stored, letters, channel)
    sizes = dict(zip(letters, stored.shape, strict=True))
    shape = _frame_shape(stored, letters, request)
    frames = None if stored.once else sizes.get("T", 1)
    if (frames or 1) * sizes.get("R", 1) > MOST_FRAMES:
        raise InputError(
            f"{name} claims a shape of {sized(stored.shape)}, over the limit of {MOST_FRAMES:,} "
            "frames. If the file is not damaged, split it."
        )
    if sizes.get("K", 0) >= 3:
        notes.append(
            f"Read the colours of {name} as grey (0.299 red + 0.587 green + 0.114 blue). "
            "Give --channel to take one of them."
        )
    convert, value_notes = plan_conversion(name, stored.dtype, scale, saturation, "K" in letters)
    stamps, time_notes = (
        stored_times(stored, frames) if times is None else (given_times(times, name, frames), [])
    )
    seconds = seconds_of(stored, frames, stamps) if times is None else None
    interval = None if seconds is None else np.median(np.diff(seconds))
    units = Units.of(interval=interval).over(stored.units)
    if times is not None:
        units = units._replace(interval=None)
    kept = [letters.index(letter) for letter in "TZYXSFVK" if letter in letters]
    order = [i for i in range(len(letters)) if i not in kept] + kept
    block_shape = (-1, *shape, sizes["K"]) if "K" in letters else (-1, *shape)

    def chunks(run: int, start: int, size: int) -> Iterator[np.ndarray]:
        if not 0 <= run < sizes.get("R", 1):
            raise IndexError(f"{name} has no run {run}.")
        for block in _blocks(stored, letters, run, channel or 0, start, size):
            block = block.transpose(order).reshape(block_shape)
            for at in range(0, len(block), size):
                values = convert(block[at : at + size], start, run if "R" in letters else None)
                start += len(values)
                if stamps is not None and start > len(stamps):
                    raise InputError(f"{name} has more frames than the {len(stamps)} of --times.")
                yield values
        if stamps is not None and start < len(stamps):
            raise InputError(f"{name} ended after {start} frames, but --times has {len(stamps)}.")

    recording = Recording(
        name=name,
        frame_shape=shape,
        frames=frames,
        runs=sizes.get("R"),
        chunks=chunks,
        repeatable=not stored.once,
        times=stamps,
        notes=(*stored.notes, *notes, *value_notes, *time_notes),
        letters="".join(x for x in "ZYXSV" if x in letters.replace("F", "YX")),
        epoch=epoch_of(times),
        sky=stored.sky if letters == "TYX" else None,
        magnitudes=stored.dtype.kind == "c" or scale != "linear",
        units=units,
        seconds=seconds,
    )
    return recording, letters


def _with_channel(stored: Stored, letters: str, channel: int | None) -> str:
    """The letters, with C for the axis from which one channel is taken."""
    if channel is not None and "C" not in letters:
        letters = letters.replace("K", "C")
    count = stored.shape[letters.index("C")] if "C" in letters else 1
    if channel is None and count > 1:
        hint = "" if "T" in letters else ", or give --axes TYX if they are frames"
        raise InputError(
            f"{stored.name} has {count} channels. "
            f"Choose one with --channel, from 0 to {count - 1}{hint}."
        )
    if channel is not None and not 0 <= channel < count:
        has = f"channels 0 to {count - 1}" if count > 1 else "only channel 0"
        raise InputError(f"--channel {channel} is out of range: {stored.name} has {has}.")
    return letters


def _frame_shape(stored: Stored, letters: str, request: Request) -> Shape:
    shape, wanted = frame_of(stored.shape, letters), request.frame_shape
    check_cells(stored.name, shape)
    if wanted is None or shape[: len(wanted)] == wanted:
        return shape
    if "F" in letters and shape == (math.prod(wanted),):
        return wanted
    model = (
        f"the model expects {sized(wanted)} from its sensors"
        if request.sensors
        else f"grid.cells = {list(wanted[::-1])} (x first) means {sized(wanted)}"
    )
    raise InputError(
        f"{stored.name} has frames of {sized(shape)}, but {model}. "
        "Correct the model, or give --axes if the axes are in another order."
    )


def _blocks(
    stored: Stored, letters: str, run: int, channel: int, start: int, size: int
) -> Iterator[np.ndarray]:
    """Blocks with the stored axes. All but the last hold a multiple of `size` frames."""
    index = list(whole(stored.shape))
    for letter, at in (("R", run), ("C", channel)):
        if letter in letters:
            index[letters.index(letter)] = slice(at, at + 1)
    if stored.stream is not None:
        frames = stored.stream(start)
        while batch := list(itertools.islice(frames, size)):
            yield stacked(batch)[(slice(None), *index[1:])]
        return
    assert stored.read is not None
    time = letters.find("T")
    count = stored.shape[time] if time >= 0 else 1
    slowest_first = letters[::-1] if stored.fortran else letters
    if set(slowest_first.partition("T")[0]) & set("ZYXSF"):
        # Each frame is spread over the whole file, so every read is a pass over all of it.
        frame_bytes = math.prod(frame_of(stored.shape, letters)) * stored.dtype.itemsize
        size *= max(1, _READ_AHEAD_BYTES // (frame_bytes * size))
    for at in range(start, count, size):
        if time >= 0:
            index[time] = slice(at, min(at + size, count))
        with decoding(stored.name):
            block = stored.read(tuple(index))
        yield block
