"""The compiled entry points: one frame, and a chunk of frames for a batch of runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from tiemb_jax._filter.batching import RUNS, Pool, block_size, pools
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.state import Info, empty_state, grown
from tiemb_jax._filter.step import advance, exact_step
from tiemb_jax._maths.differentiation import in_both_modes
from tiemb_jax._maths.programs import program
from tiemb_jax._maths.pytrees import take
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._particles.step import (
    advance_particles,
    check_particles,
    empty_particles,
    grown_particles,
)
from tiemb_jax._pipeline.backward import look_back

BY_RUN = PartitionSpec("devices")


def first_state(model: Model, plan: Plan, capacity: int, run: int = 0) -> Any:
    """The state of the model's filter before any frame."""
    if model.filter.uses_particles:
        check_particles(model, plan)
        return empty_particles(model, plan, capacity, run)
    return empty_state(model, plan, capacity)


def with_capacity(model: Model, state: Any, capacity: int) -> Any:
    """The same state with more slots."""
    return (grown_particles if model.filter.uses_particles else grown)(model, state, capacity)


def _advanced(
    model: Model, state: Any, frame: Array, gap: Array | None, backend: str, pool: Pool | None
) -> tuple[Any, Info]:
    frame = frame.astype(model.filter.precision)
    if model.filter.uses_particles:
        return advance_particles(model, state, frame, gap)
    runs = 1 if pool is None else jax.lax.axis_size(RUNS)
    block = block_size(state.plan, state.capacity, backend, runs)
    return advance(model, state, frame, gap, block, pool)


@program("backend")
def one_frame(
    model: Model, state: Any, frame: Array, gap: Array | None, backend: str
) -> tuple[Any, Info]:
    """One step of the model's filter, `gap` periods after the last."""
    return _advanced(model, state, frame, gap, backend, None)


@functools.partial(jax.jit, static_argnames="backend")
def traced_frame(
    model: Model, state: Any, frame: Array, gap: Array | None, backend: str
) -> tuple[Any, Info]:
    """`one_frame` for a caller who may differentiate it."""

    def plain(arguments: Any) -> tuple[Any, Info]:
        model, state, frame, gap = arguments
        return _advanced(model, state, frame, gap, backend, None)

    def reversible(arguments: Any) -> tuple[Any, Info]:
        model, state, frame, gap = arguments
        return exact_step(model, state, frame, gap, block_size(state.plan, state.capacity, backend))

    if model.filter.uses_particles:
        return plain((model, state, frame, gap))
    return in_both_modes(plain, reversible, (model, state, frame, gap))


@program("plan", "backend")
def one_frame_back(model: Model, frame: Array, targets: Any, plan: Plan, backend: str) -> Any:
    """One step of following tracks back from their births."""
    return look_back(model, plan, frame, targets, block_size(plan, len(targets[0]), backend))


def pooled(model: Model, plan: Plan, capacity: int, backend: str) -> bool:
    """Whether the runs of a batch take each frame together."""
    return not model.filter.uses_particles and pools(plan, capacity, backend)


def _scanned(
    step: Callable[[Any, Array], tuple[Any, Info]], state: Any, length: int, count: Array
) -> tuple[Any, Info]:
    """Take the first `count` of some frames, so that a shorter chunk needs no new program.

    Once every run is short of slots, the rest are skipped too. Skipped frames report zeros.
    """
    step = jax.jit(step, inline=True)

    def unfinished(carry: tuple[Array, Any, Info, Array]) -> Array:
        index, _, _, needed = carry
        return (index < count) & (needed <= state.capacity)

    def body(carry: tuple[Array, Any, Info, Array]) -> tuple[Array, Any, Info, Array]:
        index, state, infos, _ = carry
        state, info = step(state, index)
        infos = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, index, 0), infos, info
        )
        return index + 1, state, infos, info.slots_needed.min()

    zero = jnp.int32(0)
    shapes = jax.eval_shape(step, state, zero)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.while_loop(unfinished, body, (zero, state, blank, zero))[1:3]


@program("devices", "backend")
def scan_runs(
    model: Model,
    states: Any,
    frames: Array,
    counts: Array,
    gaps: Array | None,
    devices: tuple[Any, ...],
    backend: str,
) -> tuple[Any, Info]:
    """Filter a chunk of each of several runs, which are shared out equally among the devices.

    The `counts` of their frames are all the same, or 0. The `Info` has frames first, then runs.
    """

    def on_one_device(model: Model, gaps: Array | None, runs: Any) -> tuple[Any, Info]:
        (states, frames, counts), length = runs, runs[1].shape[1]

        def step(frames: Array, pool: Pool | None, state: Any, index: Array) -> tuple[Any, Info]:
            frame, gap = take((frames, gaps), index)
            return _advanced(at_frame(model, index), state, frame, gap, backend, pool)

        def alone(run: Any) -> tuple[Any, Info]:
            return _scanned(functools.partial(step, run[1], None), run[0], length, run[2])

        if len(counts) > 1 and pooled(model, states.plan, states.capacity, backend):
            together = jax.vmap(step, (0, 0, 0, None), axis_name=RUNS)
            together = functools.partial(together, frames, Pool(counts > 0))
            return _scanned(together, states, length, counts.max())
        states, infos = map_runs(alone, runs, backend)
        return states, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), infos)

    results = BY_RUN, PartitionSpec(None, "devices")
    return across(devices, on_one_device, results)(model, gaps, (states, frames, counts))


def across(devices: tuple[Any, ...], function: Any, results: Any = BY_RUN) -> Any:
    """A function of three arguments, with its last and its results split among the devices."""
    if len(devices) == 1:
        return function
    mesh, shared = Mesh(np.array(devices), ("devices",)), PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=(shared, shared, BY_RUN), out_specs=results, check_vma=False
    )


def map_runs(function: Callable[[Any], Any], runs: Any, backend: str) -> Any:
    """A function of each run, in blocks of all of them or, on a CPU, of one.

    In a block every run waits for the slowest at each iteration, which a CPU cannot afford.
    """
    if len(jax.tree.leaves(runs)[0]) == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], runs)))
    return jax.lax.map(function, runs) if backend == "cpu" else jax.vmap(function)(runs)
