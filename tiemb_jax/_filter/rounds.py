"""The update of all components with one frame, in rounds of exchanging and updating.

The paper has one round. Births from the data add a search of what the survivors leave unexplained.
A repeat updates each component again from its prediction, with its neighbours linearised where
the frame has put them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.birth import admit, fixed_births
from tiemb_jax._filter.existence import probability, update_existence
from tiemb_jax._filter.iterate import Iterate, untouched
from tiemb_jax._filter.lanes import select
from tiemb_jax._filter.neighbours import crowded, outdone
from tiemb_jax._filter.search import search, search_rounds
from tiemb_jax._filter.solver import Scene, Solver, Summed, Targets, all_finite
from tiemb_jax._filter.state import IMPOSSIBLE, Components, Existence, Failure
from tiemb_jax._filter.trajectory import marginal, update_trajectory
from tiemb_jax._filter.updates import Round, update_slots
from tiemb_jax._maths.loops import repeat
from tiemb_jax._maths.regression import Gaussian
from tiemb_jax._maths.small import invert_lower, matvec
from tiemb_jax._models.birth import FixedBirth
from tiemb_jax._models.model import nothing, pick, position_entries

# The log likelihood ratio of a component that is taken to be gone, but may yet come back.
_GIVEN_UP = -30.0


class Progress(NamedTuple):
    """The predicted components and the births, and what the frame has said of them so far."""

    components: Components
    prior: Gaussian
    """Over the entries of the newest state that the solver updates."""
    results: Iterate
    failure: Array
    slots_needed: Array
    search_failed: Array

    @property
    def existence(self) -> Existence:
        """The posterior. A component that has failed ends."""
        log_ratio = jnp.where(self.failure == 0, self.results.log_likelihood, IMPOSSIBLE)
        return update_existence(self.components.existence, log_ratio)


def correct(
    solver: Solver, components: Components, frame: Array, number: Array, lanes: int
) -> Progress:
    """Add the births of frame `number`, and update every component."""
    birth, needed = solver.model.birth, jnp.int32(0)
    if isinstance(birth, FixedBirth):
        components, _, needed = admit(components, fixed_births(solver.model, birth), number)
    if isinstance(birth, FixedBirth) and not solver.settings.repeats:
        progress = update_once(solver, components, frame, components.valid, lanes)
        return progress._replace(slots_needed=needed)
    return _rounds(solver, _begin(solver, components, needed), frame, number, lanes)


def update_once(
    solver: Solver, components: Components, frame: Array, wanted: Array, lanes: int
) -> Progress:
    """The paper's single round, for the wanted slots."""
    progress = _begin(solver, components, jnp.int32(0))
    targets = targets_of(solver, components, progress.prior)
    return _update(solver, progress, targets, solver.exchange(targets), frame, wanted, lanes)


def posterior(solver: Solver, progress: Progress) -> Components:
    """The components with the update carried to their whole trajectories."""
    components, results = progress.components, progress.results
    trajectory = jax.vmap(
        lambda *arguments: update_trajectory(arguments[0], solver.entries, *arguments[1:])
    )(components.trajectory, progress.prior, results.posterior)
    updated = (results.turns > 0) & (progress.failure == 0)
    trajectory = select(updated, trajectory, components.trajectory)
    return components._replace(existence=progress.existence, trajectory=trajectory)


def _begin(solver: Solver, components: Components, needed: Array) -> Progress:
    failure, prior = jnp.zeros_like(components.track), _prior(solver, components)
    results = jax.vmap(lambda _: untouched(len(solver.entries), prior.mean.dtype))(failure)
    return Progress(components, prior, results, failure, needed, jnp.bool_(False))


def _prior(solver: Solver, components: Components) -> Gaussian:
    return jax.vmap(lambda t: marginal(t, solver.entries))(components.trajectory)


def targets_of(solver: Solver, components: Components, prior: Gaussian) -> Targets:
    """What the components say of a frame that they have not seen."""
    usable = components.valid & jax.vmap(all_finite)(prior)
    position = pick(components.trajectory.mean[:, 0], position_entries(solver.model))
    return Targets(jnp.where(usable, jnp.exp(components.existence.alive), 0), prior, position)


def _informed(solver: Solver, progress: Progress) -> Targets:
    """What the components say of the frame, with all that they have learnt from it."""
    before = targets_of(solver, progress.components, progress.prior)

    def both_ways(prior: Gaussian, posterior: Gaussian) -> tuple[Gaussian, Gaussian]:
        inverse = invert_lower(posterior.root)
        return prior.restore(posterior), Gaussian(-matvec(inverse, posterior.mean), inverse)

    density, prediction = jax.vmap(both_ways)(progress.prior, progress.results.posterior)
    # A presence that rounded to 0 would be left out of the repeats.
    presence = jnp.exp(jnp.maximum(progress.existence.alive, 2 * _GIVEN_UP))
    presence = jnp.where((before.presence > 0) & (progress.failure == 0), presence, 0)
    position = pick(density.mean, tuple(map(solver.entries.index, position_entries(solver.model))))
    return Targets(presence, density, position, prediction, jnp.maximum(presence, before.presence))


def _update(
    solver: Solver,
    progress: Progress,
    targets: Targets,
    scene: Scene,
    frame: Array,
    wanted: Array,
    lanes: int,
) -> Progress:
    """Update the wanted slots. One that fails keeps what it had."""
    wanted &= (progress.components.existence.alive > IMPOSSIBLE / 2) & (progress.failure == 0)
    results = update_slots(
        solver, Round(frame, scene, targets, progress.prior, progress.results), wanted, lanes
    )
    failure = jnp.select(
        [
            ~wanted,
            ~jax.vmap(all_finite)(progress.prior),
            ~scene.finite,
            ~jax.vmap(all_finite)((results.posterior, results.log_likelihood)),
        ],
        [jnp.int32(c) for c in (Failure.NONE, Failure.PREDICTION, Failure.SIGNAL, Failure.UPDATE)],
    )
    results = results._replace(turns=results.turns + progress.results.turns)
    results = select(wanted & (failure == 0), results, progress.results)
    return progress._replace(results=results, failure=jnp.maximum(progress.failure, failure))


def _add_births(
    solver: Solver, progress: Progress, scene: Scene, frame: Array, number: Array
) -> tuple[Progress, Targets, Array]:
    model, slots = solver.model, len(scene.presence)
    births, failed = search(model, solver.plan, scene.totals, frame, number, slots)
    components, entering, needed = admit(progress.components, births, number)
    progress = progress._replace(
        components=components,
        prior=_prior(solver, components),
        slots_needed=jnp.maximum(progress.slots_needed, needed),
        search_failed=progress.search_failed | failed,
    )
    return progress, _informed(solver, progress), entering


def _one_to_a_spot(solver: Solver, progress: Progress, now: Array) -> Progress:
    """Of scouts that have settled on one spot, all but the likeliest give it up."""
    results, targets = progress.results, _informed(solver, progress)
    beaten = now & outdone(solver.model, solver.plan, targets, results.log_likelihood)
    ratio = jnp.where(beaten, _GIVEN_UP, results.log_likelihood)
    return progress._replace(results=results._replace(log_likelihood=ratio))


def _rounds(
    solver: Solver, progress: Progress, frame: Array, number: Array, lanes: int
) -> Progress:
    """All rounds are turns of one loop, so that the update is compiled once.

    Round 0 is the paper's. Then come `searches` for births, and repeats. Scouts can settle on the
    same spot, so they first get two repeats to part, before a birth takes the spot that is left.
    """
    model, plan = solver.model, solver.plan
    searches = 0 if isinstance(model.birth, FixedBirth) else search_rounds(plan)
    repeats = solver.settings.repeats or 0
    early = 2 if plan.scout and repeats else 0
    rounds = 1 + early + searches + repeats

    def one_round(carry: tuple[Progress, Array, Summed]) -> tuple[Progress, Array, Summed]:
        progress, index, summed = carry
        if early:
            progress = _one_to_a_spot(solver, progress, (index > 0) & (index <= early))
        targets = _informed(solver, progress)
        scene = solver.exchange(targets, summed)
        choices = [
            lambda: (progress, targets, progress.components.valid),
            lambda: (progress, targets, crowded(model, plan, scene, targets)),
        ]
        if searches:
            choices.append(lambda: _add_births(solver, progress, scene, frame, number))
        kind = jnp.where(
            index == 0, 0, jnp.where((index > early) & (index <= early + searches), 2, 1)
        )
        progress, targets, wanted = jax.lax.switch(kind, choices)
        progress = _update(solver, progress, targets, scene, frame, wanted, lanes)
        found = (wanted & (probability(progress.existence) > 0.5)).any()
        # A search changes none but its newborns, so the next round need only add those.
        totals = jax.tree.map(lambda a: jnp.where(kind == 2, a, 0), scene.totals)
        index = jnp.where((kind == 2) & ~found, early + searches, index) + 1
        return progress, index, Summed(totals, (kind == 2) & ~wanted)

    none = jnp.zeros_like(progress.components.valid)
    start = progress, jnp.int32(0), Summed(nothing(model, plan.sensor_shape), none)
    return repeat(lambda carry: carry[1] < rounds, one_round, start, rounds, plan.reversible)[0]
