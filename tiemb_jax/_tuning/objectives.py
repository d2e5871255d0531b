"""The public objectives: functions of a model that `grad`, `jit` and `vmap` pass through."""

import os
import warnings
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tiemb_jax._background.level import constant_level, frame_changes
from tiemb_jax._errors import InputError, TrackingWarning
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._filter.state import State, empty_state, grown, without_bank
from tiemb_jax._filter.step import exact_step
from tiemb_jax._maths.programs import program
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, position_names
from tiemb_jax._models.per_frame import at_frame, check_frame_count
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.frames import gaps_of, recording_for
from tiemb_jax._pipeline.guards import check_count, checked_frames, larger_capacity, precision_of
from tiemb_jax._pipeline.planning import blind_plan, first_capacity, make_plan
from tiemb_jax._pipeline.whole import check_whole
from tiemb_jax._tuning.likelihood import run_likelihood
from tiemb_jax._tuning.seen import (
    Scene,
    Seen,
    in_scene,
    known,
    looks_at_scene,
    seen_array,
    seen_in_chunks,
    together,
)
from tiemb_jax._tuning.surrogate import run_cost
from tiemb_jax._tuning.sweep import Outcome, Run
from tiemb_jax._tuning.truth import check_truth, truth_array

NEVER = np.iinfo(np.int32).max
"""A truncation that no run reaches."""


@program()
def exact_likelihood(model: Model, state: State, run: Run, truncation: Any) -> Outcome:
    """`run_likelihood`, compiled."""
    return run_likelihood(model, state, run, truncation, exact_step)


@program()
def exact_cost(model: Model, state: State, run: Run, truncation: Any) -> Outcome:
    """`run_cost`, compiled."""
    return run_cost(model, state, run, truncation, exact_step)


def log_likelihood(
    model: Model,
    frames: Any,
    *,
    state: State | None = None,
    elapsed: ArrayLike | None = None,
    truncation: int | None = None,
) -> Array:
    """The sum over one run's `frames` [T, ...] of log p(frame | earlier frames). Higher is better.

    The frames are an array, a file or a recording, and lose their background and defects as in
    `track`. `elapsed` [T] is the time before each frame. With `truncation`, the gradient looks back
    at most that many frames.

    The run starts from `state`, as `init` or `step` gives it; inside `jit` or `vmap`, births from
    the data need one, because it fixes the sizes of windows. There, too, the slots cannot grow, and
    the result is NaN if they run out: raise `filter.capacity`.
    """
    model = differentiable(model)
    with precision_of(model):
        run, scene = _run(model, frames, elapsed)
        return _evaluate(exact_likelihood, model, (run, scene), state, truncation)


def smooth_tgospa(
    model: Model,
    frames: Any,
    truth: Tracks | ArrayLike,
    *,
    state: State | None = None,
    elapsed: ArrayLike | None = None,
    truncation: int | None = None,
) -> Array:
    """A smooth stand-in for the T-GOSPA of one run's tracks, with the c, p and γ of `model.score`.

    `truth` is a table, or positions [T, targets, axes] with NaN where a target is absent. The other
    arguments are those of `log_likelihood`.
    """
    model = differentiable(model)
    with precision_of(model):
        run, scene = _run(model, frames, elapsed)
        positions = _positions(model, truth, len(run.frames))
        if scene is not None and model.background.carried:
            # The truth is in each frame's own cells, and the filter's states in the scene's.
            origins = frame_changes(model, *scene)["grid.first_centre"]
            positions = positions + (origins - cast(Grid, model.geometry).first_centre)[:, None]
        run = run._replace(truth=positions)
        cost = _evaluate(exact_cost, model, (run, scene), state, truncation)
        return model.score.cutoff * jnp.maximum(cost, 1e-12) ** (1 / model.score.order)


def differentiable(model: Model) -> Model:
    """The checked model, if its filter has a gradient."""
    model = checked(model)
    if model.filter.uses_particles:
        raise InputError(
            f'filter.method = "{model.filter.method}" resamples particles, so it has no gradient. '
            'Use "t-iemb".'
        )
    return model


def with_enough_slots(
    evaluate: Callable[[State], tuple[Outcome, Any]], model: Model, state: State
) -> tuple[Outcome, Any, State]:
    """Evaluate with more and more slots until they suffice, or just once while tracing."""
    while True:
        outcome, rest = evaluate(state)
        if traced((outcome.slots_needed, state)) or outcome.slots_needed <= state.capacity:
            return outcome, rest, state
        capacity = larger_capacity(state.capacity, int(outcome.slots_needed), int(state.frame))
        state = grown(model, state, capacity)


def warn_of(failures: int) -> None:
    """Warn if any frames had numerical failures."""
    if failures:
        message = (
            f"The filter failed numerically in {failures} of the frames, so gradients may be NaN. "
            "Track these frames with the same model to see the cause."
        )
        warnings.warn(message, TrackingWarning, stacklevel=4)


def _evaluate(
    objective: Any,
    model: Model,
    seen: tuple[Run, Scene | None],
    state: State | None,
    truncation: int | None,
) -> Array:
    run, scene = seen
    if truncation is not None:
        check_count("truncation", truncation, 1)
    shape, horizon = run.frames.shape[1:], np.int32(min(truncation or NEVER, NEVER))
    state = _first_state(model, shape) if state is None else without_bank(state)
    if not traced(state.frame):
        check_frame_count(model, int(state.frame) + len(run.frames), "the run")
    if shape != state.plan.frame_shape:
        raise InputError(f"A frame has shape {shape}, but `state` is for {state.plan.frame_shape}.")
    if scene is not None and not traced(state.frame) and state.frame:
        raise InputError("A scene is followed from a run's first frame, so give a new `state`.")
    model = in_scene(model, scene)
    outcome, _, _ = with_enough_slots(
        lambda state: (objective(model, state, run, horizon), None), model, state
    )
    if not traced(outcome.failures):
        warn_of(int(outcome.failures))
    return outcome.value


def _first_state(model: Model, shape: tuple[int, ...]) -> State:
    if not traced(numbers := known(model)):
        plan = make_plan(numbers, shape)
        return empty_state(numbers, plan, first_capacity(numbers, plan))
    if model.birth.poisson() is not None:
        raise InputError(
            "Inside jit or vmap the model's numbers are unknown, and they size the search for "
            "births. Call init(model, frame_shape) outside, and pass its result as `state`."
        )
    plan = blind_plan(at_frame(model, 0), shape)
    return empty_state(model, plan, first_capacity(model, plan))


def _run(model: Model, frames: Any, elapsed: Any) -> tuple[Run, Scene | None]:
    if isinstance(frames, str | os.PathLike | Recording):
        (frames, scene), gaps = _read(known(model), frames)
    else:
        (frames, scene), gaps = _seen(model, frames), None
    count, dtype = len(frames), model.filter.precision
    run = Run(frames, np.int32(count), np.ones(count, dtype), gaps)
    if elapsed is None:
        return run, scene
    positive = traced(elapsed) or np.all(np.isfinite(elapsed) & np.greater(elapsed, 0))
    if np.shape(elapsed) != (count,) or not positive:
        raise InputError(f"`elapsed` must be {count} times above 0, one before each frame.")
    if not traced(elapsed):
        model.motion.check_times(np.asarray(elapsed))
    return run._replace(gaps=jnp.asarray(elapsed, dtype) / model.motion.period), scene


def _read(model: Model, source: Any) -> tuple[Seen, np.ndarray | None]:
    if traced(model):
        raise InputError("Inside jit or vmap, give the frames as an array and not as a file.")
    recording = recording_for(model, source)
    check_whole(recording, "An objective")
    if recording.runs is not None:
        raise InputError(f"{recording.name} holds several runs. Give an objective one at a time.")
    return together(seen_in_chunks(model, recording, 0, 0)), gaps_of(model, recording)


def _seen(model: Model, frames: Any) -> Seen:
    if np.ndim(frames) < 2 or not len(frames):
        raise InputError(f"Give one run as an array [T, ...], not of shape {np.shape(frames)}.")
    frames = abs(frames) if jnp.iscomplexobj(frames) else frames
    if not traced(frames):
        frames = np.ma.filled(np.ma.asarray(frames, np.float64), np.nan)
    if looks_at_scene(model):
        return seen_array(model, frames)
    frames = frames - constant_level(model, 0, frames)
    if traced(frames):
        return frames.astype(model.filter.precision), None
    return checked_frames(model, frames, 0, "the input"), None


def _positions(model: Model, truth: Any, count: int) -> Any:
    if isinstance(truth, Tracks):
        check_truth(model, truth)
        if "run" in truth.columns and len(np.unique(truth["run"])) > 1:
            raise InputError("The truth has several values of 'run'. Keep the rows of one.")
        return truth_array(model, truth, 0, count)
    shape, axes = np.shape(truth), len(position_names(model))
    if len(shape) != 3 or shape[::2] != (count, axes) or not shape[1]:
        raise InputError(f"The truth must be Tracks, or [{count}, targets, {axes}], not {shape}.")
    return jnp.asarray(truth, model.filter.precision)
