"""The time of each frame, from the user or from a file's metadata."""

import dataclasses
import os
from typing import Any

import numpy as np

from tiemb_jax._errors import Caution, InputError
from tiemb_jax._files.delimited import Table, moment_of
from tiemb_jax._files.stored import Index, Stored
from tiemb_jax._files.units import seconds

TIME_NAMES = (
    "time",
    "times",
    "t",
    "timestamp",
    "timestamps",
    "time_stamp",
    "seconds",
    "datetime",
    "date",
    "dates",
    "frame_times",
)
_JITTER = 0.01


def given_times(times: Any, name: str, frames: int | None) -> np.ndarray:
    """Checked times from an array, or from a text file with one time for each frame."""
    if isinstance(times, str | os.PathLike):
        origin, stamps = f"--times {times}", _load(Table(times))
    else:
        origin, stamps = "--times", _seconds(times)
    if stamps.ndim != 1 or not len(stamps):
        raise InputError(f"{origin} must hold one time for each frame, in one column.")
    if frames is not None and len(stamps) != frames:
        raise InputError(
            f"{origin} has {len(stamps)} times, but {name} has {frames} frames. Give one for each."
        )
    if not np.isfinite(stamps).all():
        raise InputError(f"{origin} has no time for frame {np.isfinite(stamps).argmin()}. Add it.")
    if (np.diff(stamps) <= 0).any():
        at = int((np.diff(stamps) <= 0).argmax()) + 1
        raise InputError(
            f"{origin} must increase, but frame {at} is at {stamps[at]:.15g}, "
            f"after {stamps[at - 1]:.15g}."
        )
    return stamps


def stored_times(stored: Stored, frames: int | None) -> tuple[np.ndarray | None, list[str]]:
    """The file's own times if they are uneven. Even ones would only make formats differ."""
    if stored.times is None or (frames or 0) < 3:
        return None, []
    if len(stored.times) != frames:
        return None, [
            f"Did not use the {len(stored.times):,} time stamps of {stored.name}, which has "
            f"{frames:,} frames. Give --times if the frames are unevenly spaced."
        ]
    stamps = np.asarray(stored.times, np.float64)
    steps = np.diff(stamps)
    if not (np.isfinite(stamps).all() and (steps > 0).all()):
        return None, [
            f"Ignored the time stamps of {stored.name}, which have gaps or do not increase. "
            "Give --times if the frames are unevenly spaced."
        ]
    if np.abs(steps / np.median(steps) - 1).max() <= _JITTER:
        return None, []
    return stamps, [
        f"Used the time stamps of {stored.name}, whose steps range from {steps.min():.4g} to "
        f"{steps.max():.4g}. Give --times to replace them."
    ]


def seconds_of(stored: Stored, frames: int | None, uneven: np.ndarray | None) -> np.ndarray | None:
    """The file's own times from its first frame on, if they are sound and their unit is known."""
    times = stored.times if uneven is None else uneven
    if times is None or stored.tick is None or len(times) != frames or frames < 2:
        return None
    times = np.asarray(times, np.float64)
    return (times - times[0]) * stored.tick if (np.diff(times) > 0).all() else None


def oldest_first(stored: Stored, letters: str) -> Stored:
    """The array turned round in time, if its stamps fall throughout."""
    read, axis, times = stored.read, letters.find("T"), stored.times
    if times is None or read is None or axis < 0 or stored.planes:
        return stored
    if len(times) != stored.shape[axis] or len(times) < 2 or not (times[1:] < times[:-1]).all():
        return stored

    def turned(index: Index) -> np.ndarray:
        own = slice(len(times) - index[axis].stop, len(times) - index[axis].start)
        return np.flip(read((*index[:axis], own, *index[axis + 1 :])), axis)

    note = Caution(f"{stored.name} has its newest frame first, so it was read backwards.")
    return dataclasses.replace(stored, read=turned, times=times[::-1], notes=(*stored.notes, note))


def as_times(values: np.ndarray, unit: Any = None) -> tuple[np.ndarray, float | None]:
    """Numbers, dates or text as numbers, and the seconds in one of them if that is known."""
    values = np.ravel(values)
    if values.dtype.kind in "mM":
        return _seconds(values), 1.0
    if values.dtype.kind in "OSU":
        words = (own.decode(errors="replace") if isinstance(own, bytes) else own for own in values)
        return np.array([moment_of(str(word)) for word in words], float), 1.0
    return np.ma.filled(np.ma.asarray(values, float), np.nan), seconds(1, unit)


def epoch_of(times: Any) -> float:
    """The seconds of the first of some NumPy dates or spans, from which `given_times` counts."""
    if times is None or isinstance(times, str | os.PathLike):
        return 0.0
    first = np.asarray(times)[0]
    if first.dtype.kind not in "mM":
        return 0.0
    return float((first - np.zeros((), first.dtype)) / np.timedelta64(1, "s"))


def _seconds(times: Any) -> np.ndarray:
    try:
        stamps = np.asarray(times)
        if stamps.dtype.kind in "mM":
            return (stamps - stamps[0]) / np.timedelta64(1, "s")
        return stamps.astype(np.float64)
    except (TypeError, ValueError, IndexError):
        raise InputError("--times must be numbers, or the path of a text file of them.") from None


def _load(table: Table) -> np.ndarray:
    column = table.column(TIME_NAMES)
    blocks = list(table.blocks())
    if column is None and table.width > 1:
        if sum(len(block.values) for block in blocks) == 1:
            return np.concatenate([blocks[0].numbers([i])[0] for i in range(table.width)])
        raise InputError(
            f"--times {table.path} has {table.width} columns. Keep one, with decimal points, "
            "or head the right one 'time'."
        )
    return np.concatenate([np.empty(0), *(block.times(column or 0) for block in blocks)])
