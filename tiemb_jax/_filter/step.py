"""One frame of the filter, as a pure function of arrays."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.batching import Pool
from tiemb_jax._filter.births.admit import admit, fixed_births
from tiemb_jax._filter.births.lattice import lattice_births
from tiemb_jax._filter.births.matched import matched_births, room_for_more
from tiemb_jax._filter.births.pieces import Pieces, Template
from tiemb_jax._filter.births.promote import promoted
from tiemb_jax._filter.births.ratios import likelihood_ratios
from tiemb_jax._filter.births.undetected import Lattice, predicted, returned, updated
from tiemb_jax._filter.blinking import predict_lit
from tiemb_jax._filter.existence import continues, predict_existence, probability
from tiemb_jax._filter.modes import predict_modes, update_modes
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.rounds import (
    Progress,
    Search,
    begin,
    explained,
    posterior,
    several_rounds,
    single_round,
)
from tiemb_jax._filter.solvers.base import Solver
from tiemb_jax._filter.solvers.dense import DenseSolver
from tiemb_jax._filter.solvers.fast import FastSolver
from tiemb_jax._filter.spikes import without_spikes
from tiemb_jax._filter.state import Components, Info, State, Trajectory
from tiemb_jax._filter.trajectory import predict_trajectory
from tiemb_jax._maths.pytrees import all_finite, select
from tiemb_jax._models.dynamics import linearised_motion, survival
from tiemb_jax._models.footprint import in_view
from tiemb_jax._models.model import Hidden, Model, pick
from tiemb_jax._models.newborn import birth_rate, initial_count

# By Ville's inequality, noise reaches these odds at most once for so many expected births.
_TRACK_ODDS = 19
# A slow climb overshoots them less, so more noise gets through. A dim track needs so many times
# those odds at first.
_DIM_ODDS = 2.2


def advance(
    model: Model,
    state: State,
    frame: Array,
    gap: Array | None,
    block: int,
    pool: Pool | None = None,
) -> tuple[State, Info]:
    """Predict over `gap` periods, add births, update and prune, `block` components at a time."""
    chex.assert_shape(frame, state.plan.frame_shape)
    solver = solver_for(model, state.plan, block, pool)
    frame, template = despiked(solver, frame)
    (components, lasting), needed = predict(model, state, gap), jnp.int32(0)
    if model.birth.bernoulli():
        components, _, needed = admit(model, components, fixed_births(model), state.frame)
    search = birth_search(solver, frame, template, state.frame, gap)
    progress = begin(solver, components, needed)
    if search is None and not solver.settings.repeats:
        wanted = functools.partial(
            _worth_updating, solver, components, state.frame, (frame, template)
        )
        progress = single_round(solver, progress, frame, wanted)
    else:
        progress = several_rounds(solver, progress, frame, state.frame, search)
    components = posterior(solver, progress)
    if components.modes is not None:
        components = _by_modes(solver, state, progress, components, gap)
    if template is not None and state.undetected is not None:
        state, progress, components = _gathered(
            solver, state, progress, components, (frame, template), gap
        )
    return _conclude(solver, state, progress, components, lasting)


def exact_step(
    model: Model, state: State, frame: Array, gap: Array | None, block: int
) -> tuple[State, Info]:
    """`advance`, with the reverse-mode derivative of everything that it computes."""
    plan = dataclasses.replace(state.plan, reversible=True)
    after, info = advance(model, dataclasses.replace(state, plan=plan), frame, gap, block)
    return dataclasses.replace(after, plan=state.plan), info


def _worth_updating(
    solver: Solver,
    components: Components,
    number: Array,
    seen: tuple[Array, Template | None],
    totals: Hidden,
) -> Array:
    """Leave out the listed births that the frame cannot lift over Γp. They iterate the longest."""
    frame, template = seen
    if template is None or not solver.plan.screened:
        return components.valid
    unlikely = probability(components.existence) < solver.settings.prune_threshold
    room = room_for_more(Pieces(solver.model, solver.plan), template, frame, totals)
    return components.valid & (room | ~unlikely | (components.start != number))


def _gathered(
    solver: Solver,
    state: State,
    progress: Progress,
    components: Components,
    seen: tuple[Array, Template],
    gap: Array | None,
) -> tuple[State, Progress, Components]:
    """Give the undetected what the components leave of the frame, and add those that now show."""
    model, plan, (frame, template) = solver.model, solver.plan, seen
    lattice, totals = Lattice(model, plan), explained(solver, progress)
    ratios = likelihood_ratios(model, plan, template, totals, frame)
    assert state.undetected is not None
    undetected = updated(lattice, predicted(lattice, state.undetected, state.frame, gap), ratios)
    undetected, births = promoted(
        lattice, Pieces(model, plan), undetected, least_odds(solver), state.capacity
    )
    components, _, needed = admit(model, components, births, state.frame)
    progress = progress._replace(slots_needed=jnp.maximum(progress.slots_needed, needed))
    return dataclasses.replace(state, undetected=undetected), progress, components


def least_odds(solver: Solver, *, again: bool = False) -> Array:
    """At which a component becomes a track, or at which a dim one is reported `again`."""
    threshold, odds = solver.settings.report_threshold, _TRACK_ODDS * 1.0
    odds *= 1 if solver.plan.bank is None or again else _DIM_ODDS
    return threshold / (1 - threshold) * (1 if solver.model.birth.poisson() is None else odds)


def _by_modes(
    solver: Solver, state: State, progress: Progress, components: Components, gap: Array | None
) -> Components:
    """The posterior, with the newest state of each survivor updated in each of its modes."""
    update = jax.vmap(functools.partial(update_modes, solver.model, gap, solver.entries))
    densities = progress.prior, progress.learnt
    assert components.modes is not None
    modes, *newest = update(state.components.trajectory, components.modes, densities)
    trajectory = Trajectory._make(
        old.at[:, 0].set(new)
        for old, new in zip(components.trajectory, (*newest, newest[1]), strict=True)
    )
    usable = state.components.valid & jax.vmap(all_finite)((modes, newest))
    return select(usable, components._replace(modes=modes, trajectory=trajectory), components)


def solver_for(model: Model, plan: Plan, block: int, pool: Pool | None = None) -> Solver:
    """The solver that the plan names."""
    return (FastSolver if plan.solver == "fast" else DenseSolver)(model, plan, block, pool)


def despiked(solver: Solver, frame: Array) -> tuple[Array, Template | None]:
    """The frame without its spikes, and the template that told them, if the signal has one."""
    if solver.plan.template is None:
        return frame, None
    template, level = Pieces(solver.model, solver.plan).template(), solver.settings.despike
    if level is not None:
        frame = without_spikes(solver.model, frame, template.signal, level)
    return frame, template


def predict(model: Model, state: State, gap: Array | None) -> tuple[Components, Array]:
    """The predicted components (Lemma 3), and the pˢ of each."""

    def one(trajectory: Trajectory, modes: Array | None) -> tuple[Trajectory, Array, Array | None]:
        newest = trajectory.mean[0], trajectory.covariance[0]
        if modes is None:
            motion = linearised_motion(model, *newest, gap)
        else:
            modes, motion = predict_modes(model, modes, *newest, gap)
        lasting = survival(model, state.plan.footprint, motion[0], gap)
        return predict_trajectory(trajectory, *motion), lasting, modes

    components, keeps_ended = state.components, model.filter.keeps_ended
    trajectory, lasting, modes = jax.vmap(one)(components.trajectory, components.modes)
    existence = predict_existence(components.existence, lasting, state.frame, keeps_ended)
    predicted = components._replace(existence=existence, trajectory=trajectory, modes=modes)
    if components.lit is not None and model.signal.blinking is not None:
        predicted = predicted._replace(lit=predict_lit(components.lit, model.signal.blinking))
    return select(components.valid, predicted, components), lasting


def birth_search(
    solver: Solver, frame: Array, template: Template | None, number: Array, gap: Array | None
) -> Search | None:
    """The search for births that this frame alone shows."""
    model, plan = solver.model, solver.plan
    if (birth := model.birth.poisson()) is None:
        return None
    # An intensity looks for one brightness, so it needs help only with far brighter targets.
    if plan.bank is not None and (plan.footprint.gain is None or plan.bank.folds):
        return None
    first = jnp.maximum(initial_count(model, birth), birth.rate)
    expected = jnp.where(number == 0, first, birth_rate(birth, gap))
    if plan.lattice is None and template is not None:
        return functools.partial(matched_births, Pieces(model, plan), template, frame, expected)
    return functools.partial(lattice_births, model, plan, frame, expected)


def observed(solver: Solver, progress: Progress, states: Array) -> Array:
    """The share of each target's signal that was seen. One sensor of several may see none."""
    model, footprint = solver.model, solver.plan.footprint
    if not footprint.shared:
        return progress.results.observed
    seen = jax.vmap(lambda x: in_view(model, footprint, pick(x, footprint.entries), 0))(states)
    return jnp.where(seen, progress.results.observed, 0)


def _conclude(
    solver: Solver,
    state: State,
    progress: Progress,
    components: Components,
    lasting: Array,
) -> tuple[State, Info]:
    """Prune by Γp and Γa (IV-E), number the new tracks, and report."""
    settings, existence = solver.settings, probability(components.existence)
    valid = components.valid & (existence >= settings.prune_threshold)
    kept = valid & continues(components.existence, settings)
    odds = least_odds(solver)
    new = valid & (existence > odds / (1 + odds)) & (components.track < 0)
    numbers = state.next_track + jnp.cumsum(new, dtype=jnp.int32) - 1
    track = jnp.where(new, numbers, components.track)
    present = kept & (components.existence.alive >= components.existence.best_end)
    if state.undetected is not None:
        # A dim target is slow to show that it has gone, so it needs good odds in every frame.
        odds = least_odds(solver, again=True)
        present &= jnp.exp(components.existence.alive) > odds / (1 + odds)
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
        evidence=jnp.where(progress.failure == 0, progress.evidence, 0),
        iterations=progress.results.last.iterations,
        failure=progress.failure,
        search_failed=progress.search_failed,
        slots_needed=progress.slots_needed,
        survival=lasting,
        observed=observed(solver, progress, components.trajectory.mean[:, 0]),
        lit=components.lit,
        modes=components.modes,
    )
    if (undetected := state.undetected) is not None:
        lattice = Lattice(solver.model, solver.plan)
        undetected = returned(lattice, undetected, components, components.valid & ~kept)
    components = components._replace(valid=kept, track=track)
    next_track = state.next_track + new.sum(dtype=jnp.int32)
    return State(components, state.frame + 1, next_track, state.plan, undetected), info
