"""Filtering frames one at a time, as they arrive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._filter.plan import first_capacity, make_plan
from tiemb_jax._filter.state import Info, State
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.validate import checked
from tiemb_jax._tracking.drivers import first_state, one_frame, with_capacity
from tiemb_jax._tracking.guards import (
    checked_frames,
    larger_capacity,
    precision_of,
    warn_of_failures,
)


def init(model: Model, frame_shape: tuple[int, ...] | None = None) -> State:
    """The filter's state before the first frame. The shape is needed unless the model fixes it."""
    model = checked(model)
    if model.background.method not in ("none", "constant"):
        raise InputError(
            f'background.method = "{model.background.method}" looks ahead, so only `track` can '
            'apply it. Set it to "none" and subtract your own, or to "constant".'
        )
    shape = model.geometry.shape if frame_shape is None else tuple(frame_shape)
    if shape is None:
        raise InputError("Give the shape of a frame, or set grid.cells.")
    # The plan needs actual numbers, also where this is called inside `jit`.
    with precision_of(model), jax.ensure_compile_time_eval():
        plan = make_plan(model, shape)
    return first_state(model, plan, first_capacity(model, plan))


def step(
    model: Model, state: State, frame: ArrayLike, elapsed: ArrayLike | None = None
) -> tuple[State, Info]:
    """Update the filter with one frame, taken `elapsed` after the last (by default, one period).

    This is one compiled function. Called on arrays, it also grows the capacity when it has to and
    warns of numerical failures. Inside `jit`, `scan` or `vmap` it can do neither, so check
    `Info.slots_needed` and `Info.failure`.
    """
    model = as_arrays(model)
    if np.shape(frame) != state.plan.frame_shape:
        raise InputError(f"The frame has shape {np.shape(frame)}, not {state.plan.frame_shape}.")
    with precision_of(model):
        values, gap = _frame(model, state, frame), _gap(model, elapsed)
        while True:
            after, info = one_frame(model, state, values, gap, jax.default_backend())
            if traced((info.slots_needed, after)):
                return after, info
            needed = int(info.slots_needed)
            if needed <= state.capacity:
                break
            capacity = larger_capacity(state.capacity, needed, int(state.frame))
            state = with_capacity(model, state, capacity)
    warn_of_failures(info)
    return after, info


def _frame(model: Model, state: State, frame: Any) -> Any:
    tracing = traced((frame, state.frame, model.background))
    frame = jnp.asarray(frame) if tracing else np.ma.asarray(frame)
    if frame.dtype.kind in "OSUmM":
        raise InputError(f"A frame must hold numbers, not {frame.dtype}. Mark missing ones as NaN.")
    if frame.dtype.kind == "c":
        frame = abs(frame)
    if model.background.method == "constant":
        frame = frame - model.background.level
    if tracing:
        return frame.astype(model.filter.precision)
    values = frame.astype(np.float64).filled(np.nan)
    return checked_frames(model, values[None], int(state.frame), "the input")[0]


def _gap(model: Model, elapsed: Any) -> Any:
    if elapsed is None:
        return None
    if not traced(elapsed):
        time = np.asarray(elapsed)
        if time.ndim or time.dtype.kind not in "iuf" or not 0 < time < np.inf:
            raise InputError(f"`elapsed` must be a number above 0, not {elapsed!r}.")
    return jnp.asarray(elapsed, model.filter.precision) / getattr(model.motion, "period", 1)
