"""One frame of a particle filter, as a pure function of arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._baselines.gpp_mb import update_gpp_mb
from tiemb_jax._baselines.labels import Labels, empty_labels, predict
from tiemb_jax._baselines.likelihood import Likelihood, finite_signals, signals
from tiemb_jax._baselines.lmb_gom import update_lmb_gom
from tiemb_jax._errors import InputError
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.state import Failure, Info
from tiemb_jax._filter.windows import observed_share
from tiemb_jax._maths.pytrees import register_kind
from tiemb_jax._maths.small import precise_matmul
from tiemb_jax._models.fields import static
from tiemb_jax._models.footprint import nothing
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import at_frame

MOST_PARTICLES = 1_000_000
# Keeps the filter's draws apart from those of a simulation with the same seed and run.
_STREAM = 1


@register_kind
@dataclass(frozen=True)
class ParticleState:
    """A particle filter between two frames. Its contents are private: read `Info` instead."""

    labels: Labels
    frame: Array
    next_track: Array
    key_data: Array
    plan: Plan = static()

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.labels.valid.shape[-1]


def check_particles(model: Model, plan: Plan) -> None:
    """Raise an `InputError` unless the particle filters can run a checked model."""
    settings = model.filter
    if model.birth.poisson() is not None:
        raise InputError(
            f'filter.method = "{settings.method}" cannot find births in the data. '
            "List [[birth.components]] in place of birth.rate, or choose another method."
        )
    if settings.particles > MOST_PARTICLES:
        raise InputError(
            f"filter.particles is {settings.particles:,}. Lower it to {MOST_PARTICLES:,} or fewer."
        )
    empty = jax.eval_shape(lambda m: nothing(m, plan.footprint), at_frame(model, 0))
    frame = jax.ShapeDtypeStruct(plan.frame_shape, settings.precision)
    shape = jax.eval_shape(
        at_frame(model, 0).noise.log_density, frame, empty.signal, empty.spread
    ).shape
    if shape not in (plan.sensor_shape, plan.frame_shape):
        raise InputError(
            f"The noise's `density` gives shape {shape}. Return one logarithm for each sensor, "
            f"in shape {plan.sensor_shape}."
        )


def empty_particles(model: Model, plan: Plan, capacity: int, run: int = 0) -> ParticleState:
    """The state before the first frame. Each `run` has its own random numbers."""
    zero: Any = np.zeros((), np.int32)
    seeds = np.random.SeedSequence(model.filter.seed, spawn_key=(_STREAM, run))
    key_data: Any = seeds.generate_state(2, np.uint32)
    return ParticleState(empty_labels(model, capacity), zero, zero, key_data, plan)


def grown_particles(model: Model, state: ParticleState, capacity: int) -> ParticleState:
    """The same state with more slots."""
    extra = empty_labels(model, capacity - state.capacity)
    labels = jax.tree.map(lambda old, new: np.concatenate([old, new]), state.labels, extra)
    return dataclasses.replace(state, labels=labels)


def advance_particles(
    model: Model, state: ParticleState, frame: Array, gap: Array | None
) -> tuple[ParticleState, Info]:
    """Predict, add births, update and prune."""
    chex.assert_shape(frame, state.plan.frame_shape)
    key = jax.random.wrap_key_data(state.key_data, impl="threefry2x32")
    predict_key, update_key = jax.random.split(jax.random.fold_in(key, state.frame))
    labels = jax.tree.map(jnp.asarray, state.labels)
    labels, needed = predict(model, state.plan.footprint, labels, predict_key, state.frame, gap)

    failure = jnp.zeros_like(labels.track)
    finite = jnp.isfinite(labels.particles).all(axis=(1, 2)) & jnp.isfinite(labels.existence)
    labels, failure = _drop(labels, failure, finite, Failure.PREDICTION)
    if model.signal.gaussian() is None:
        finite = finite_signals(model, state.plan, labels)
        labels, failure = _drop(labels, failure, finite, Failure.SIGNAL)

    likelihood = Likelihood(model, state.plan, frame, labels)
    if model.filter.method == "gpp-mb":
        labels = update_gpp_mb(likelihood, labels, update_key)
    else:
        labels = update_lmb_gom(likelihood, labels)
    labels, failure = _drop(labels, failure, jnp.isfinite(labels.existence), Failure.UPDATE)
    return _conclude(model, state, labels, frame, failure, needed)


def _drop(labels: Labels, failure: Array, sound: Array, cause: Failure) -> tuple[Labels, Array]:
    """End the labels that are not sound, and record why."""
    failure = jnp.where(labels.valid & ~sound, jnp.int32(cause), failure)
    return labels._replace(valid=labels.valid & sound), failure


def _moments(particles: Array, weights: Array) -> tuple[Array, Array]:
    mean = precise_matmul(weights, particles)
    offsets = particles - mean[None]
    return mean, precise_matmul(offsets.T, weights[:, None] * offsets)


def _conclude(
    model: Model, state: ParticleState, labels: Labels, frame: Array, failure: Array, needed: Array
) -> tuple[ParticleState, Info]:
    """Prune, number the new tracks, and report."""
    valid = labels.valid & (labels.existence >= model.filter.prune_threshold)
    existence = jnp.where(valid, labels.existence, 0)
    reported = existence > model.filter.report_threshold
    new = reported & (labels.track < 0)
    track = jnp.where(new, state.next_track + jnp.cumsum(new, dtype=jnp.int32) - 1, labels.track)
    mean, covariance = jax.vmap(_moments)(labels.particles, labels.weights)
    info = Info(
        frame=state.frame,
        valid=valid,
        reported=reported,
        track=track,
        start=labels.start,
        end=jnp.full_like(track, state.frame),
        existence=existence,
        alive=existence,
        mean=jnp.where(valid[:, None], mean, 0)[:, None],
        covariance=jnp.where(valid[:, None, None], covariance, 0)[:, None],
        evidence=jnp.zeros_like(existence),
        iterations=jnp.zeros_like(track),
        failure=failure,
        search_failed=jnp.bool_(False),
        slots_needed=needed,
        observed=jax.vmap(lambda h: observed_share(h, frame))(
            signals(model, state.plan, mean).signal
        ),
    )
    after = dataclasses.replace(
        state,
        labels=labels._replace(valid=valid, track=track, existence=existence),
        frame=state.frame + 1,
        next_track=state.next_track + new.sum(dtype=jnp.int32),
    )
    return after, info
