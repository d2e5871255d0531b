"""The compiled entry points: one frame, and a chunk of frames for a batch of runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from tiemb_jax._baselines.particles import (
    advance_particles,
    check_particles,
    empty_particles,
    grown_particles,
)
from tiemb_jax._filter.batching import block_size
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.state import Info, empty_state, grown
from tiemb_jax._filter.step import advance
from tiemb_jax._maths.pytrees import take
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._tracking.backward import look_back


def first_state(model: Model, plan: Plan, capacity: int, run: int = 0) -> Any:
    """The state of the model's filter before any frame."""
    if model.filter.uses_particles:
        check_particles(model, plan)
        return empty_particles(model, plan, capacity, run)
    return empty_state(model, plan, capacity)


def with_capacity(model: Model, state: Any, capacity: int) -> Any:
    """The same state with more slots."""
    return (grown_particles if model.filter.uses_particles else grown)(model, state, capacity)


@functools.partial(jax.jit, static_argnames="backend")
def one_frame(
    model: Model, state: Any, frame: Array, gap: Array | None, backend: str
) -> tuple[Any, Info]:
    """One step of the model's filter, `gap` periods after the last."""
    frame = frame.astype(model.filter.precision)
    if model.filter.uses_particles:
        return advance_particles(model, state, frame, gap)
    return advance(model, state, frame, gap, block_size(state.plan, state.capacity, backend))


@functools.partial(jax.jit, static_argnames=("plan", "backend"))
def one_frame_back(model: Model, frame: Array, targets: Any, plan: Plan, backend: str) -> Any:
    """One step of following tracks back from their births."""
    return look_back(model, plan, frame, targets, block_size(plan, len(targets[0]), backend))


def _scan_frames(
    model: Model, gaps: Array | None, backend: str, state: Any, frames: Array, count: Array
) -> tuple[Any, Info]:
    """Filter the first `count` of `frames`, so that a shorter chunk needs no new program.

    The frames after one that runs out of slots are skipped too. Skipped frames report zeros.
    """

    def step(state: Any, index: Array) -> tuple[Any, Info]:
        return one_frame(at_frame(model, index), state, *take((frames, gaps), index), backend)

    def unfinished(carry: tuple[Array, Any, Info, Array]) -> Array:
        index, _, _, needed = carry
        return (index < count) & (needed <= state.capacity)

    def body(carry: tuple[Array, Any, Info, Array]) -> tuple[Array, Any, Info, Array]:
        index, state, infos, _ = carry
        state, info = step(state, index)
        infos = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, index, 0), infos, info
        )
        return index + 1, state, infos, info.slots_needed

    zero = jnp.int32(0)
    shapes = jax.eval_shape(step, state, zero)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(frames), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.while_loop(unfinished, body, (zero, state, blank, zero))[1:3]


@functools.partial(jax.jit, static_argnames=("devices", "backend"))
def scan_runs(
    model: Model,
    states: Any,
    frames: Array,
    counts: Array,
    gaps: Array | None,
    devices: tuple[Any, ...],
    backend: str,
) -> tuple[Any, Info]:
    """Filter a chunk of each of several runs, which are shared out equally among the devices."""

    def on_one_device(model: Model, gaps: Array | None, runs: Any) -> tuple[Any, Info]:
        scan = functools.partial(_scan_frames, model, gaps, backend)
        return map_runs(lambda run: scan(*run), runs, backend)

    shared = PartitionSpec()
    return across(devices, on_one_device, (shared, shared))(model, gaps, (states, frames, counts))


def across(devices: tuple[Any, ...], function: Any, shared: tuple[PartitionSpec, ...]) -> Any:
    """The function with its last argument and its results split by run among the devices."""
    if len(devices) == 1:
        return function
    mesh, runs = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")
    return jax.shard_map(
        function, mesh=mesh, in_specs=(*shared, runs), out_specs=runs, check_vma=False
    )


def map_runs(function: Callable[[Any], Any], runs: Any, backend: str) -> Any:
    """A function of each run, in blocks of all of them or, on a CPU, of one.

    In a block every run waits for the slowest at each iteration, which a CPU cannot afford.
    """
    return jax.lax.map(function, runs) if backend == "cpu" else jax.vmap(function)(runs)
