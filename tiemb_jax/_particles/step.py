"""One frame of a particle filter, as a pure function of arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._filter.births.admit import Births, fixed_births
from tiemb_jax._filter.exchange import bernoulli_mean
from tiemb_jax._filter.existence import continues, probability
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.rounds import Search
from tiemb_jax._filter.solvers.base import Solver
from tiemb_jax._filter.state import Failure, Info
from tiemb_jax._filter.step import birth_search, despiked, least_odds, solver_for
from tiemb_jax._filter.windows import observed_share
from tiemb_jax._maths.pytrees import masked, register_kind
from tiemb_jax._models.fields import static
from tiemb_jax._models.footprint import nothing, takes_any_cells
from tiemb_jax._models.model import Model, resolved
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._particles.gpp_mb import update_gpp_mb
from tiemb_jax._particles.labels import Labels, admit, empty_labels, predict, weighted_moments
from tiemb_jax._particles.likelihood import Likelihood, finite_signals, signals
from tiemb_jax._particles.lmb_gom import update_lmb_gom
from tiemb_jax._particles.smc import update_smc

MOST_PARTICLES = 1_000_000
# Keeps the filter's draws apart from those of a simulation with the same seed and run.
_STREAM = 1
# The most births from the data in a frame, since every label multiplies the subsets to weigh.
_MOST_FOUND = 4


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
    if settings.method == "smc-t-iemb" and not (
        plan.frame_shape == plan.sensor_shape and takes_any_cells(model, plan.sensor_shape)
    ):
        raise InputError(
            'filter.method = "smc-t-iemb" needs one value for each sensor, and cellwise noise. '
            'Use "t-iemb".'
        )
    if settings.particles > MOST_PARTICLES:
        raise InputError(
            f"filter.particles is {settings.particles:,}. Lower it to {MOST_PARTICLES:,} or fewer."
        )
    if not settings.sequential and resolved(model).existence != "exact":
        return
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
    solver, labels = solver_for(model, state.plan, 1), jax.tree.map(jnp.asarray, state.labels)
    frame, template = despiked(solver, frame)
    labels, lasting = predict(model, state.plan.footprint, labels, predict_key, state.frame, gap)
    search = birth_search(solver, frame, template, state.frame, gap)
    births, failed = _births(solver, labels, search)
    labels, needed = admit(labels, births, predict_key, state.frame)
    if labels.ends is None:
        labels = labels._replace(valid=labels.valid & (labels.existence != 0))

    failure = jnp.zeros_like(labels.track)
    finite = jnp.isfinite(labels.particles).all(axis=(1, 2)) & jnp.isfinite(labels.existence)
    labels, failure = _drop(labels, failure, finite, Failure.PREDICTION)
    if model.signal.gaussian() is None:
        finite = finite_signals(model, state.plan, labels)
        labels, failure = _drop(labels, failure, finite, Failure.SIGNAL)

    evidence = jnp.zeros_like(labels.existence)
    if model.filter.method == "smc-t-iemb":
        labels, evidence = update_smc(model, state.plan, labels, frame, state.frame)
    elif model.filter.method == "gpp-mb":
        labels = update_gpp_mb(Likelihood(model, state.plan, frame, labels), labels, update_key)
    else:
        labels = update_lmb_gom(Likelihood(model, state.plan, frame, labels), labels)
    labels, failure = _drop(labels, failure, jnp.isfinite(labels.existence), Failure.UPDATE)
    outcome = {"evidence": jnp.where(labels.valid, evidence, 0), "survival": lasting}
    outcome |= {"failure": failure, "search_failed": failed, "slots_needed": needed}
    return _conclude(solver, state, labels, frame, outcome)


def _births(solver: Solver, labels: Labels, search: Search | None) -> tuple[Births, Array]:
    """The listed births, then the best few in what the predicted labels leave of the frame."""
    model, failed = solver.model, jnp.bool_(False)
    parts = [fixed_births(model)] if model.birth.bernoulli() else []
    if search is not None:
        presence = jnp.where(labels.valid, labels.existence, 0)
        means = masked(labels.valid, signals(model, solver.plan, labels.particles.mean(axis=1)))
        totals = jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(bernoulli_mean)(presence, means))
        found, failed = search(totals, _MOST_FOUND)
        parts.append(found)
    priors, real = jax.tree.map(lambda *own: jnp.concatenate(own), *(part[:2] for part in parts))
    return Births(priors, real, real.sum(dtype=jnp.int32)), failed


def _drop(labels: Labels, failure: Array, sound: Array, cause: Failure) -> tuple[Labels, Array]:
    """End the labels that are not sound, and record why."""
    failure = jnp.where(labels.valid & ~sound, jnp.int32(cause), failure)
    return labels._replace(valid=labels.valid & sound), failure


def _conclude(
    solver: Solver, state: ParticleState, labels: Labels, frame: Array, outcome: dict[str, Array]
) -> tuple[ParticleState, Info]:
    """Prune, number the new tracks, and report. `outcome` has the other fields of the `Info`."""
    model, settings, ends, odds = solver.model, solver.settings, labels.ends, least_odds(solver)
    existence = labels.existence if ends is None else probability(ends)
    valid = present = kept = labels.valid & (existence >= settings.prune_threshold)
    end = jnp.full_like(labels.track, state.frame)
    if ends is not None:
        kept = valid & continues(ends, settings)
        present = kept & (ends.alive >= ends.best_end)
        end = jnp.where(present, end, ends.best_end_frame)
    new = valid & (existence > odds / (1 + odds)) & (labels.track < 0)
    track = jnp.where(new, state.next_track + jnp.cumsum(new, dtype=jnp.int32) - 1, labels.track)
    states = labels.particles[:, :, None]
    states = states if labels.past is None else jnp.concatenate([states, labels.past], axis=2)
    moments = jax.vmap(jax.vmap(weighted_moments, (1, None)))(states, labels.weights)
    mean, covariance = masked(valid, moments)
    alive = jnp.where(kept, labels.existence, 0)
    info = Info(
        frame=state.frame,
        valid=valid,
        reported=present & (existence > settings.report_threshold) & (track >= 0),
        track=track,
        start=labels.start,
        end=end,
        existence=jnp.where(valid, existence, 0),
        alive=alive,
        mean=mean,
        covariance=covariance,
        iterations=jnp.zeros_like(track),
        observed=jax.vmap(lambda h: observed_share(h, frame))(
            signals(model, state.plan, mean[:, 0]).signal
        ),
        **outcome,
    )
    after = dataclasses.replace(
        state,
        labels=labels._replace(valid=kept, track=track, existence=alive),
        frame=state.frame + 1,
        next_track=state.next_track + new.sum(dtype=jnp.int32),
    )
    return after, info
