"""Frames drawn from a model, given where the targets are."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.level import constant_level
from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, from_positions
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.model import Model, position_names
from tiemb_jax._models.per_frame import check_frame_count
from tiemb_jax._models.signal import PointSignal
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.drawing import drawing_plan
from tiemb_jax._pipeline.guards import check_count, sensors_of
from tiemb_jax._studies.simulator import (
    Simulator,
    draw_frames,
    factors_of,
    key_of,
    observed,
    reading_amplitudes,
    swerling_of,
)


def simulate(
    model: Model, truth: Any, *, steps: int | None = None, seed: Any = 0, run: Any = 0
) -> Any:
    """Draw `steps` frames of the targets in `truth`; by default, up to its last frame.

    The truth is `Tracks`, or positions [frames, targets, axes] with NaN where a target is absent.
    A column `amplitude` gives each state its own, and rows that are marked `dark` give no signal.
    A frame's noise depends only on `seed`, `run` and its number, and is the noise of that run of a
    Monte Carlo study.

    It works inside `jit`, `vmap` and `grad`, where the model, the positions, the seed and the run
    may all be traced. The frames are then JAX's array, and otherwise NumPy's.
    """
    model, positions = checked(model), None
    if not traced(run):
        check_count("run", run := np.asarray(run)[()], 0)
        if int(run) >> 32:
            raise InputError(f"run must be below 2³², not {run}. Change the seed instead.")
    if hasattr(truth, "shape") and not hasattr(truth, "columns"):
        if truth.ndim != 3 or truth.shape[2] != len(position_names(model)):
            raise InputError(f"The truth must be [frames, targets, axes], not {truth.shape}.")
        steps, positions = len(truth) if steps is None else steps, truth if traced(truth) else None
        truth = from_positions(np.zeros(truth.shape) if traced(truth) else np.asarray(truth))
    steps, seed = steps_of(truth, steps), seed if traced(seed) else np.asarray(seed)[()]
    if traced((model, positions, seed, run)):
        return _traced_frames(model, truth, positions, steps, (seed, run))
    return np.concatenate(list(Simulator(model, seed).frames(truth, int(run), steps)))


def _traced_frames(
    model: Model, truth: Tracks, positions: Any, steps: int, numbers: tuple[Any, Any]
) -> Array:
    """The frames that a `Simulator` gives. Traced `positions` take the place of the truth's."""
    check_frame_count(model, steps, "the simulation")
    shape, dtype, signal = sensors_of(model), model.filter.precision, model.signal
    truth = truth[np.lexsort((truth["track"], truth["frame"]))]
    swerling = swerling_of(model, truth)

    def on_host(seed: Any, run: Any) -> tuple[np.ndarray, np.ndarray]:
        key = key_of(np.asarray(seed)[()])
        return key, factors_of(swerling or 1, len(truth), key, int(run)).astype("f4")

    # NumPy's own seeding keeps the noise the same as outside a transformation.
    shapes = jax.ShapeDtypeStruct((2,), "u4"), jax.ShapeDtypeStruct((len(truth),), "f4")
    if swerling or traced(numbers[0]):
        key, factors = jax.pure_callback(on_host, shapes, *numbers, vmap_method="sequential")
    else:
        key = key_of(numbers[0])
    model = reading_amplitudes(model) if swerling or "amplitude" in truth.columns else model
    plan = dataclasses.replace(drawing_plan(model, shape), reversible=True)
    lit = (truth["frame"] < steps) & ~(truth.to_dict().get("dark", np.zeros(1)) >= 0.5)
    frame, place, listed = observed(model, plan, truth[lit])
    states, present = jnp.asarray(listed, dtype), jnp.ones(len(frame), bool)
    names = [model.state_names[entry] for entry in plan.footprint.entries]
    if swerling:
        amplitudes = cast(PointSignal, signal).amplitude * factors[lit]
        states = states.at[:, names.index("amplitude")].set(amplitudes)
    if positions is not None:
        own = positions[frame, truth["track"][lit]].astype(dtype)
        columns = np.array(list(map(names.index, position_names(model))))
        states, present = states.at[:, columns].set(jnp.nan_to_num(own)), ~jnp.isnan(own).any(1)
    size = 1, steps, int(place.max(initial=0)) + 1
    by_run = (
        jnp.asarray(numbers[1], "u4")[None],
        jnp.zeros((*size, len(names)), dtype).at[0, frame, place].set(states),
        jnp.zeros(size, bool).at[0, frame, place].set(present),
    )
    clock, devices = (key, np.arange(steps, dtype="u4")), tuple(jax.local_devices()[:1])
    frames = draw_frames(model, clock, by_run, plan, devices)[0]
    return frames + constant_level(model, 0, frames)


def steps_of(truth: Tracks | None, steps: int | None) -> int:
    """The number of frames to simulate."""
    if not isinstance(truth, Tracks | None):
        raise InputError(
            f"The truth must be Tracks, not {type(truth).__name__}. "
            "Use `load_tracks` for a file, or `Tracks` for columns."
        )
    if steps is None:
        if truth is None or not len(truth):
            raise InputError("Give the number of steps, since there is no truth to take it from.")
        steps = int(truth["frame"].max()) + 1
    check_count("steps", steps, 1)
    return steps
