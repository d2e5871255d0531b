"""What the filter carries from frame to frame, and what it reports at each."""

import dataclasses
import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from tiemb_jax._filter.plan import Plan
from tiemb_jax._models.fields import static
from tiemb_jax._models.model import Model

IMPOSSIBLE = -1e30
"""The logarithm of 0, kept finite so that differences and gradients are never NaN."""


class Trajectory(NamedTuple):
    """The last L states of a trajectory, newest first.

    A frame depends on the newest alone, so of the joint covariance only each state's own block
    and its block with the newest are ever needed.
    """

    mean: Array
    """[L, n]"""
    covariance: Array
    """[L, n, n]"""
    cross: Array
    """[L, n, n]: the covariance of each state with the newest."""


class Existence(NamedTuple):
    """Log probabilities of three cases that sum to 1. The paper's r is alive + ended.

    Every earlier end time gets the same likelihood, so their sum and the best of them are all that
    the estimate needs of β.
    """

    alive: Array
    ended: Array
    absent: Array
    best_end: Array
    best_end_frame: Array


class Components(NamedTuple):
    """Bernoulli components, padded along a leading axis of slots. Empty slots hold safe values."""

    valid: Array
    track: Array
    """A number that is unique in the run, or -1 until the component is first reported."""
    start: Array
    existence: Existence
    trajectory: Trajectory
    lit: Array | None = None
    """If targets blink: the probability that it is not dark, given that it is alive."""
    modes: Array | None = None
    """If the motion switches: the probability of each mode."""


class Undetected(NamedTuple):
    """The intensity of targets that no component follows: see `births/undetected.py`."""

    mass: Array
    origins: tuple[Array, ...]
    """For each axis, the first place of each velocity."""
    owed: Array
    """[axes, 2]: the variances of place and velocity that are yet to be blurred in."""


@register_dataclass
@dataclass(frozen=True)
class State:
    """The filter between two frames. Its contents are private: read `Info` instead."""

    components: Components
    frame: Array
    next_track: Array
    plan: Plan = static()
    undetected: Undetected | None = None

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.components.valid.shape[-1]


class Failure(enum.IntEnum):
    """Why a component was dropped."""

    NONE = 0
    PREDICTION = 1
    SIGNAL = 2
    UPDATE = 3
    SEARCH = 4


FAILURE_CAUSES = {
    Failure.PREDICTION: "its predicted covariance is not positive definite; "
    'raise motion.intensity, or set filter.precision = "float64"',
    Failure.SIGNAL: "h or R is not finite near its predicted state; check the signal",
    Failure.UPDATE: "its update is not finite; check that the frame is in the model's units, "
    'that m is finite and Σ positive, or set filter.precision = "float64"',
    Failure.SEARCH: "the likelihood of a new target is not finite; check that the frame is in the "
    "model's units, that h and m are finite and that Σ is positive",
}


@register_dataclass
@dataclass(frozen=True)
class Info:
    """The posterior after one frame. Arrays have one entry for each slot unless they say not."""

    frame: Array
    """The number of this frame; one number."""
    valid: Array
    """Whether the slot holds a component. One that has just ended appears for the last time."""
    reported: Array
    """Whether the estimate has a target here at this frame."""
    track: Array
    """The number of its track, or -1 until its existence is first high enough to confirm it."""
    start: Array
    """The frame of its birth."""
    end: Array
    """The most probable last frame of its trajectory so far."""
    existence: Array
    """The probability that the trajectory exists, r."""
    alive: Array
    """The probability that it exists and is present at this frame, r β(k)."""
    mean: Array
    """[slots, L, n]: `mean[i, lag]` is the state at `frame - lag`, back as far as `start`."""
    covariance: Array
    """[slots, L, n, n]"""
    evidence: Array
    """The log likelihood of this frame with the target over that without it."""
    iterations: Array
    """How many linearisations the update took."""
    failure: Array
    """0, or the code of the numerical failure that ended the component at this frame."""
    search_failed: Array
    """Whether the search for births met a value that is not finite; one flag."""
    slots_needed: Array
    """One number. If it is above the capacity, births were left out: grow, and repeat the frame."""
    survival: Array | None = None
    """The pˢ that brought it to this frame."""
    observed: Array | None = None
    """The share of its signal's energy in cells that are not missing. At 0 it is only predicted."""
    model_fits: Array | None = None
    """One flag, from `step`. It is false if a traced model has a number out of its range, or a
    Gaussian spot too wide for the windows of `init`."""
    lit: Array | None = None
    """With `signal.blinking`, the probability that it is not dark at this frame."""
    modes: Array | None = None
    """With switching motion, [slots, modes]: the probability of each."""


def empty_components(model: Model, shape: tuple[int, ...]) -> Components:
    """Empty slots in an array of the given shape. They are NumPy's, so that nothing compiles."""
    dtype = np.dtype(model.filter.precision)
    lags, n = model.filter.lags, len(model.state_names)
    impossible, zero = np.full(shape, IMPOSSIBLE, dtype), np.zeros(shape, np.int32)
    identity = np.broadcast_to(np.eye(n, dtype=dtype), (*shape, lags, n, n))
    existence: Any = (impossible, impossible, np.zeros(shape, dtype), impossible, zero)
    trajectory: Any = (np.zeros((*shape, lags, n), dtype), identity, identity)
    labels: Any = (np.zeros(shape, bool), zero - 1, zero)
    count = len(model.motion.mode_names)
    lit = None if model.signal.blinking is None else np.ones(shape, dtype)
    modes = np.full((*shape, count), 1 / count, dtype) if count else None
    return Components._make((*labels, Existence(*existence), Trajectory(*trajectory), lit, modes))


def empty_state(model: Model, plan: Plan, capacity: int) -> State:
    """The state before the first frame."""
    zero: Any = np.zeros((), np.int32)
    undetected, dtype = None, model.filter.precision
    if (bank := plan.bank) is not None:
        origins = tuple(np.zeros(count, dtype) for count in bank.speeds[::-1])
        parts: Any = np.zeros(bank.shape, dtype), origins, np.zeros((len(origins), 2), dtype)
        undetected = Undetected(*parts)
    return State(empty_components(model, (capacity,)), zero, zero, plan, undetected)


def without_bank(state: State) -> State:
    """The state of a filter that starts tracks from single frames only."""
    return dataclasses.replace(
        state, plan=dataclasses.replace(state.plan, bank=None), undetected=None
    )


def grown(model: Model, state: State, capacity: int) -> State:
    """The same state with more slots."""
    extra = empty_components(model, (capacity - state.capacity,))
    components = jax.tree.map(lambda old, new: np.concatenate([old, new]), state.components, extra)
    return dataclasses.replace(state, components=components)
