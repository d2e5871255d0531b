"""Better places to start a descent from, found without the filter's gradient.

A filter that finds no target has no gradient towards one, so a descent cannot leave a bad start.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from tiemb_jax._errors import InputError
from tiemb_jax._filter.density import log_density_given
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.state import State
from tiemb_jax._maths.programs import program
from tiemb_jax._models.model import Model, own_entries, position_entries
from tiemb_jax._models.parameters import mask_of
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._tuning.losses import Losses, slopes_of
from tiemb_jax._tuning.sample import Clip
from tiemb_jax._tuning.sweep import Outcome, Run

# Another amplitude must raise the log likelihood by so much, or else lower the error by this share.
_CLEAR_GAIN, _CLEAR_SHARE = 10.0, 0.1
_FACTORS = (1 / 4, 1 / 2, 2 / 3, 3 / 2, 2, 4)
_REGRESSION_STEPS = 40


def first_point(losses: Losses, clips: Sequence[Clip]) -> np.ndarray:
    """Where to descend from. The losses are left with the sizes that suit it."""
    point = losses.origin
    losses.resize(point, clips)
    if clips[0].run.truth is not None:
        point = min([point, *_regressed(losses, clips)], key=lambda own: losses.total(own, clips))
        losses.resize(point, clips)
    if losses.total(point, clips) == np.inf:
        if (scaled := better_amplitude(losses, point, clips)) is None:
            raise InputError(
                "The loss of the starting model is not finite. Check that the frames are in the "
                "model's units, and track them with it to see what fails."
            )
        point = scaled
    losses.make_room(point, clips)
    return point


def better_amplitude(losses: Losses, point: np.ndarray, clips: Sequence[Clip]) -> np.ndarray | None:
    """The best of the points with the amplitude times a factor, if it is clearly the better."""
    if not (mask := mask_of(losses.parameters, "signal.amplitude")).any():
        return None
    points = [(point + np.log(factor) * mask).astype(point.dtype) for factor in _FACTORS]
    totals, own = [losses.total(other, clips) for other in points], losses.total(point, clips)
    needed = own - _CLEAR_GAIN if clips[0].run.truth is None else own * (1 - _CLEAR_SHARE)
    return points[int(np.argmin(totals))] if min(totals) < needed else None


def _regressed(losses: Losses, clips: Sequence[Clip]) -> Iterator[np.ndarray]:
    """The signal and noise that best explain the frames, given where the targets truly are.

    There is none if neither is free, or if the signal reads more than the truth holds.
    """
    model, free = losses.start, mask_of(losses.parameters, "signal", "noise")
    moving = len(model.motion.state_names)
    read = {entry for entry in losses.plan(clips[0]).footprint.entries if entry < moving}
    if not free.any() or read != set(position_entries(model)):
        return

    count = sum(int(clip.run.length) * math.prod(clip.shape) for clip in clips)

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        steps = (values * free).astype(losses.origin.dtype)
        total, slopes = losses.summed(_misfit, steps, clips)
        finite = np.isfinite(total) and np.isfinite(slopes).all()
        return (total / count, slopes * free / count) if finite else (np.inf, 0 * values)

    options = {"maxfun": _REGRESSION_STEPS, "gtol": 0, "ftol": 1e-7}
    found = optimize.minimize(objective, 0.0 * free, jac=True, method="L-BFGS-B", options=options)
    yield (found.x * free).astype(losses.origin.dtype)


@program()
def _misfit(model: Model, state: State, run: Run, _: Any) -> tuple[Any, Outcome]:
    def loss(model: Model) -> Outcome:
        return Outcome(-_log_density(model, state.plan, run), jnp.int32(0), jnp.int32(0))

    return slopes_of(loss, model)


def _log_density(model: Model, plan: Plan, run: Run) -> Array:
    """log p(frames | truth), with the signal's own entries at their means."""
    plan = dataclasses.replace(plan, reversible=True)

    @jax.checkpoint
    def one_frame(index: Array) -> Array:
        own, positions = at_frame(model, index), run.truth[index]
        size, usual = len(own.state_names), own_entries(own).mean
        states = jnp.zeros((len(positions), size), positions.dtype)
        states = states.at[:, size - len(usual) :].set(usual[None])
        states = states.at[:, np.array(position_entries(own))].set(positions)
        frame = jnp.where(index < run.length, run.frames[index], jnp.nan)
        return log_density_given(own, plan, frame, states)

    return jax.lax.map(one_frame, jnp.arange(len(run.frames), dtype=jnp.int32)).sum()
