"""A whole run of the filter that reverse-mode gradients can pass through."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.batching import block_size
from tiemb_jax._filter.state import Info, State
from tiemb_jax._maths.loops import repeat
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import at_frame

# Up to this many frames a gradient keeps every state, which spares it one pass over the run.
_KEPT_STATES = 256

Stepper = Callable[[Model, State, Array, Array | None, int], tuple[State, Info]]
"""The filter's step, with some derivative."""


class Run(NamedTuple):
    """What an objective is evaluated on."""

    frames: Any
    """[T, ...], of which the first `length` are filtered."""
    length: Any
    weights: Any
    """[T]: what each frame's term is multiplied by."""
    gaps: Any = None
    """[T]: the periods before each frame."""
    truth: Any = None
    """[T, targets, axes], with NaN where a target is absent."""


class Step(NamedTuple):
    """One frame of a run, with its own model, and the state before it."""

    number: Array
    model: Model
    before: State
    info: Info
    gap: Array | None
    block: int


class Outcome(NamedTuple):
    """An objective, and what the host has to know to trust it."""

    value: Array
    slots_needed: Array
    failures: Array
    """The number of frames with a numerical failure."""


class _Progress(NamedTuple):
    number: Array
    state: State
    tally: Any
    slots_needed: Array
    failures: Array


def sweep(
    model: Model,
    state: State,
    run: Run,
    truncation: Any,
    tallying: tuple[Any, Callable[[Any, Step], Any], Callable[[Any], Array]],
    stepper: Stepper,
) -> Outcome:
    """Filter a run. `tallying` is a first tally, how a step changes it, and its final value.

    No gradient passes through the filter's state into a frame whose index `truncation` divides.
    A run that is short of slots stops there, and its value and gradient are NaN.
    """
    first, update, finish = tallying
    block = block_size(state.plan, state.capacity, jax.default_backend())

    def one_frame(progress: _Progress) -> _Progress:
        index = progress.number
        cut = (index > 0) & (index % truncation == 0)
        before = jax.tree.map(lambda a: jnp.where(cut, jax.lax.stop_gradient(a), a), progress.state)
        own, gap = at_frame(model, before.frame), None if run.gaps is None else run.gaps[index]
        after, info = stepper(own, before, run.frames[index], gap, block)
        return _Progress(
            index + 1,
            after,
            update(progress.tally, Step(index, own, before, info, gap, block)),
            jnp.maximum(progress.slots_needed, info.slots_needed),
            progress.failures + (info.search_failed | (info.failure != 0).any()),
        )

    def unfinished(progress: _Progress) -> Array:
        return (progress.number < run.length) & (progress.slots_needed <= state.capacity)

    zero = jnp.int32(0)
    start = _Progress(zero, state, first, zero, zero)
    end = _in_blocks(unfinished, one_frame, start, len(run.frames))
    value = finish(end.tally)
    spoiled = jnp.where(end.slots_needed > state.capacity, jnp.nan, 1).astype(value.dtype)
    return Outcome(value * spoiled, end.slots_needed, end.failures)


def _in_blocks(unfinished: Any, body: Any, start: _Progress, frames: int) -> _Progress:
    """A long run as √T blocks of √T frames, so that a gradient keeps only 2√T states."""
    if frames <= _KEPT_STATES:
        return repeat(unfinished, body, start, frames, True)
    size = math.isqrt(frames) + 1

    def block(first: _Progress) -> _Progress:
        return repeat(
            lambda p: unfinished(p) & (p.number < first.number + size), body, first, size, True
        )

    return repeat(unfinished, block, start, size, True, frugal=True)
