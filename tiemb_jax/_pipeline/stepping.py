"""Filtering frames one at a time, as they arrive."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.state import Info, State
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.footprint import width_of
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.per_frame import at_frame, check_frame_count, for_frames
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.drivers import first_state, one_frame, traced_frame, with_capacity
from tiemb_jax._pipeline.guards import (
    checked_frames,
    larger_capacity,
    nearly_full,
    precision_of,
    warn_of_failures,
)
from tiemb_jax._pipeline.planning import first_capacity, make_plan, on_frames, with_bank
from tiemb_jax._pipeline.timeline import check_together

# A window narrower than this many widths of a spot has lost too much of it.
_LEAST_WIDTHS = 4
_last: list[tuple[Any, ...]] = [(None,)]


def init(model: Model | Sequence[Model], frame_shape: tuple[int, ...] | None = None) -> State:
    """The filter's state before the first frame. The shape is needed unless the model fixes it.

    If several sensors see the same targets, list a model for each. `frame_shape` is the first's.
    """
    given: Any = model
    models = [checked(own) for own in (given if isinstance(given, list | tuple) else [given])]
    check_together(models)
    for method in {own.background.method for own in models} - {"none", "constant"}:
        raise InputError(
            f'background.method = "{method}" looks ahead, so only `track` can '
            'apply it. Set it to "none" and subtract your own, or to "constant".'
        )
    first = models[0]
    shape = first.geometry.shape if frame_shape is None else tuple(frame_shape)
    if shape is None:
        raise InputError("Give the shape of a frame, or set grid.cells.")
    first = on_frames(first, shape)
    plan = with_bank(first, make_plan(first, shape, shared=len(models) > 1))
    return first_state(first, plan, first_capacity(first, plan, plan.sensor_shape))


def step(
    model: Model, state: State, frame: ArrayLike, elapsed: ArrayLike | None = None
) -> tuple[State, Info]:
    """Update the filter with one frame, taken `elapsed` after the last (by default, one period).

    The model may differ from frame to frame. For another sensor's frame of the same moment, give
    that sensor's model and an `elapsed` of 0.

    This is one compiled function. Called on arrays, it also checks the model, sizes its windows,
    grows the capacity when it has to and warns of numerical failures. Inside `jit`, `scan` or
    `vmap` it may be unable to, so check `Info.model_fits`, `Info.slots_needed` and `Info.failure`.
    `jax.grad` passes through it, with respect to the model, the frame, `elapsed` and the state.
    """
    first_plan = state.plan
    model, plan = _prepared(model, state, np.shape(frame))
    with precision_of(model):
        values, gap = _frame(model, state, frame), _gap(model, elapsed)
        state = dataclasses.replace(state, plan=plan)
        while True:
            driver = traced_frame if traced((model, state, values, gap)) else one_frame
            after, info = driver(model, state, values, gap, jax.default_backend())
            after = dataclasses.replace(after, plan=first_plan)
            info = dataclasses.replace(info, model_fits=_fits(model, plan))
            if traced((info.slots_needed, after)):
                return after, info
            needed = int(info.slots_needed)
            if needed <= state.capacity:
                if more := nearly_full(info):
                    larger = with_capacity(model, state, more)
                    one_frame.prepare(model, larger, values, gap, jax.default_backend())
                break
            capacity = larger_capacity(state.capacity, needed, int(state.frame))
            state = with_capacity(model, state, capacity)
    warn_of_failures(info)
    return after, info


def _prepared(model: Model, state: State, shape: tuple[int, ...]) -> tuple[Model, Plan]:
    """The checked model and its plan. Most calls repeat the last, so that one is remembered."""
    key = None
    if isinstance(model, Model) and not model.per_frame and not traced((model, state.frame)):
        leaves, structure = jax.tree.flatten(model)
        values = [(a.shape, a.dtype, a.tobytes()) for a in map(np.asarray, leaves)]
        key = structure, values, shape, state.plan, _kinds(state)
        known, *prepared = _last[0]
        if known == key:
            return prepared[0], prepared[1]
    model = on_frames(_of_this_frame(model, state), shape)
    plan = _plan_for(model, state.plan, shape)
    if _kinds(state) != _kinds(first_state(model, dataclasses.replace(state.plan, bank=None), 1)):
        raise InputError(
            "The model's state, filter.method, filter.lscan or filter.precision is not that which "
            "`init` was given. These cannot change during a run."
        )
    if key is not None and not traced(model):
        _last[0] = key, jax.tree.map(np.array, model), plan
    return model, plan


def _kinds(state: Any) -> list[Any]:
    parts = getattr(state, "components", state)
    return [(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(parts)]


def _of_this_frame(model: Model, state: State) -> Model:
    if not isinstance(model, Model) or not model.per_frame:
        return checked(model)
    if traced((state.frame, model.per_frame)):
        return at_frame(checked(model), state.frame)
    model = as_arrays(model)
    check_frame_count(model, int(state.frame) + 1, "the input")
    return at_frame(checked(for_frames(model, np.asarray(state.frame)[None])), 0)


def _plan_for(model: Model, first: Plan, shape: tuple[int, ...]) -> Plan:
    """The plan that `init` would make of this model, or else the one that it made."""
    shared = first.footprint.shared
    if shape != first.frame_shape and not shared:
        raise InputError(
            f"The frame has shape {shape}, not {first.frame_shape}. "
            "If it is from another sensor, give `init` a list with a model for each."
        )
    if not traced(model):
        plan = make_plan(model, shape, shared=shared, quiet=True)
        if first.bank is not None and (plan.template is None or model.birth.poisson() is None):
            raise InputError(
                "The search of `init` needs birth.rate and a compact signal throughout."
            )
        return dataclasses.replace(plan, bank=first.bank)
    if shared:
        raise InputError(
            "Inside jit the models' numbers are unknown, and they size each sensor's windows. "
            "Let the function close over the models, rather than take them as arguments."
        )
    return first


def _fits(model: Model, plan: Plan) -> Any:
    """What `checked` and a new plan would have seen to, if the model's numbers were known."""
    fits: Any = np.True_
    if not traced(model):
        return fits
    for part in (model.signal, model.noise, model.motion, model.birth, model.filter):
        for field in dataclasses.fields(part):  # type: ignore[arg-type]
            if "bounds" in field.metadata and (value := getattr(part, field.name)) is not None:
                fits &= field.metadata["bounds"].hold(value)
    if plan.windowed and plan.footprint.width is None and model.filter.window is None:
        sides = np.where(np.equal(plan.window, plan.sensor_shape), np.inf, plan.window)
        fits &= (
            _LEAST_WIDTHS * width_of(model, plan.footprint) <= sides.astype(model.filter.precision)
        ).all()
    return fits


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
    if traced(elapsed):
        return jnp.asarray(elapsed, model.filter.precision) / model.motion.period
    time = np.asarray(elapsed)
    if time.ndim or time.dtype.kind not in "iuf" or not 0 <= time < np.inf:
        raise InputError(f"`elapsed` must be a number of 0 or more, not {elapsed!r}.")
    model.motion.check_times(time)
    return time.astype(model.filter.precision) / model.motion.period
