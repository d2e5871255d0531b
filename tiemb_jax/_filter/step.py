"""One frame of the filter, as a pure function of arrays."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.dense import DenseSolver
from tiemb_jax._filter.existence import continues, predict_existence, probability
from tiemb_jax._filter.fast import FastSolver
from tiemb_jax._filter.lanes import select
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.rounds import Progress, correct, posterior
from tiemb_jax._filter.solver import Solver
from tiemb_jax._filter.spikes import without_spikes
from tiemb_jax._filter.state import Components, Info, State
from tiemb_jax._filter.trajectory import predict_trajectory
from tiemb_jax._filter.unnoticed import mean_wait
from tiemb_jax._models.birth import FixedBirth
from tiemb_jax._models.extent import in_view
from tiemb_jax._models.model import Model, dynamics, survival

_CONFIRMING_ODDS = 19


def advance(model: Model, state: State, frame: Array, lanes: int) -> tuple[State, Info]:
    """Predict, add births, update and prune. `lanes` components are updated at a time."""
    chex.assert_shape(frame, state.plan.frame_shape)
    solver = solver_for(model, state.plan, lanes)
    frame = without_spikes(model, frame, solver.settings.despike)
    components, lasting = predict(model, state)
    progress = correct(solver, components, frame, state.frame, lanes)
    return _conclude(solver, state, progress, lasting)


def solver_for(model: Model, plan: Plan, lanes: int) -> Solver:
    """The solver that the plan names."""
    return FastSolver(model, plan, lanes) if plan.solver == "fast" else DenseSolver(model, plan)


def predict(model: Model, state: State) -> tuple[Components, Array]:
    """The predicted components, and the pˢ of each."""
    components, frame, shape = state.components, state.frame, state.plan.sensor_shape
    transition, noise = dynamics(model)
    trajectory = jax.vmap(predict_trajectory, (0, None, None))(
        components.trajectory, transition, noise
    )
    lasting = jax.vmap(lambda x: survival(model, x) * in_view(model, shape, x))(
        trajectory.mean[:, 0]
    )
    existence = predict_existence(components.existence, lasting, frame, model.filter.keeps_ended)
    predicted = components._replace(existence=existence, trajectory=trajectory)
    return select(components.valid, predicted, components), lasting


def _confirmation(model: Model, plan: Plan) -> Array:
    """The existence at which a component first becomes a track.

    Noise alone now and then lifts a birth from the data to even odds, so it needs better ones.
    Targets that wait to be noticed raise every birth's odds, the false ones too.
    """
    threshold = model.filter.report_threshold
    if isinstance(model.birth, FixedBirth):
        return threshold
    odds = _CONFIRMING_ODDS * mean_wait(model, plan)
    return odds * threshold / (1 + (odds - 1) * threshold)


def _conclude(
    solver: Solver, state: State, progress: Progress, lasting: Array
) -> tuple[State, Info]:
    """Prune, number the new tracks, and report."""
    settings, components = solver.settings, posterior(solver, progress)
    existence = probability(components.existence)
    valid = components.valid & (existence >= settings.prune_threshold)
    kept = valid & continues(components.existence, settings)
    new = valid & (existence > _confirmation(solver.model, solver.plan)) & (components.track < 0)
    numbers = state.next_track + jnp.cumsum(new, dtype=jnp.int32) - 1
    track = jnp.where(new, numbers, components.track)
    present = kept & (components.existence.alive >= components.existence.best_end)
    info = Info(
        frame=state.frame,
        valid=valid,
        reported=present & (existence > settings.report_threshold) & (track >= 0),
        track=track,
        start=components.start,
        end=jnp.where(present, state.frame, components.existence.best_end_frame),
        existence=jnp.where(valid, existence, 0),
        alive=jnp.where(kept, jnp.exp(components.existence.alive), 0),
        mean=components.trajectory.mean,
        covariance=components.trajectory.covariance,
        evidence=jnp.where(progress.failure == 0, progress.results.log_likelihood, 0),
        iterations=progress.results.turns,
        failure=progress.failure,
        search_failed=progress.search_failed,
        slots_needed=progress.slots_needed,
        survival=lasting,
    )
    components = components._replace(valid=kept, track=track)
    next_track = state.next_track + new.sum(dtype=jnp.int32)
    return State(components, state.frame + 1, next_track, state.plan), info
