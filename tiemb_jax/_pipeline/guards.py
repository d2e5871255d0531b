"""What the host checks around the compiled filter: its input, its capacity and its failures."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np

from tiemb_jax._errors import InputError, TrackingWarning
from tiemb_jax._filter.plan import MOST_SLOTS, round_capacity
from tiemb_jax._filter.state import FAILURE_CAUSES, Failure, Info
from tiemb_jax._models.model import Model

# The share of the slots in use at which a larger capacity starts to compile.
_NEARLY_FULL = 0.8


def precision_of(model: Model) -> contextlib.AbstractContextManager[Any]:
    """A block in which JAX allows the model's precision. No global setting changes."""
    if model.filter.precision == "float64":
        return jax.enable_x64(True)
    return contextlib.nullcontext()


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless an argument is a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")


def sensors_of(model: Model) -> tuple[int, ...]:
    """The shape of the sensors, which a model must fix if frames are to be drawn from it."""
    if model.geometry.shape is None:
        raise InputError("Simulation needs the size of a frame. Set grid.cells = [columns, rows].")
    return model.geometry.shape


def checked_frames(model: Model, frames: np.ndarray, start: int, name: str) -> np.ndarray:
    """Frames [count, ...] from number `start` on, in the model's precision."""
    with np.errstate(over="ignore"):
        frames = frames.astype(model.filter.precision, copy=False)
    if np.isinf(frames).any():
        number = start + np.argwhere(np.isinf(frames))[0, 0]
        raise InputError(
            f"Frame {number} of {name} has a value that is infinite in {frames.dtype}. "
            "Mark a missing value as NaN."
        )
    lowest = model.noise.lowest
    if lowest > -np.inf and (frames < lowest).any():
        place = tuple(np.argwhere(frames < lowest)[0])
        raise InputError(
            f"Frame {start + place[0]} of {name} has the value {frames[place]:g}, but noise.model "
            f"gives nothing below {lowest:g}. If the values are decibels, add --scale db; if a "
            'background was subtracted, use noise.model = "gaussian".'
        )
    return frames


def larger_capacity(capacity: int, needed: int, frame: int) -> int:
    """The next capacity to try. Each one compiles the step again, so they grow quickly."""
    if capacity >= MOST_SLOTS:
        raise InputError(
            f"Frame {frame} needs more than {MOST_SLOTS:,} components. Check that noise.sigma is "
            "not too low and that the background is removed."
        )
    return min(round_capacity(max(2 * capacity, 1.25 * needed, 32)), MOST_SLOTS)


def nearly_full(infos: Info) -> int | None:
    """The capacity that a run will soon need, if some frames have nearly filled its slots."""
    capacity = infos.valid.shape[-1]
    if np.max(infos.slots_needed) <= _NEARLY_FULL * capacity or capacity >= MOST_SLOTS:
        return None
    return larger_capacity(capacity, capacity, 0)


def warn_of_failures(infos: Info, where: str = "") -> None:
    """Warn once for each cause of failure in a chunk of one run, naming its frames."""
    failure, frame = np.asarray(infos.failure), np.atleast_1d(infos.frame)
    search_failed = np.asarray(infos.search_failed)
    if not failure.any() and not search_failed.any():
        return
    for code, cause in FAILURE_CAUSES.items():
        searching = code == Failure.SEARCH
        numbers = frame[np.atleast_1d(search_failed if searching else (failure == code).any(-1))]
        if len(numbers):
            what = "some births were not looked for" if searching else "a component was ended"
            more = f" and {len(numbers) - 1} more up to {numbers[-1]}" if len(numbers) > 1 else ""
            message = f"At frame {numbers[0]}{more}{where}, {what}: {cause}."
            warnings.warn(message, TrackingWarning, stacklevel=3)
