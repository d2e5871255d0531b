"""The update of all components with one frame, in rounds of exchanging and updating.

The paper has one round. Births from the data add a search of what the survivors leave unexplained.
A repeat updates each component again from its prediction, with its neighbours linearised where
the frame has put them.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.births.admit import Births, admit
from tiemb_jax._filter.blinking import lit_or_dark, update_lit
from tiemb_jax._filter.exchange import Exchange, Targets
from tiemb_jax._filter.existence import probability, update_existence
from tiemb_jax._filter.neighbours import LEAST_PRESENCE, Candidates, candidates
from tiemb_jax._filter.solvers.base import Solver
from tiemb_jax._filter.state import IMPOSSIBLE, Components, Existence, Failure
from tiemb_jax._filter.trajectory import marginal, update_trajectory
from tiemb_jax._filter.update import Result, neighbourhood, unseen, update_components
from tiemb_jax._filter.windows import Corner, corner_at
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.loops import repeat
from tiemb_jax._maths.pytrees import all_finite, masked, select
from tiemb_jax._models.footprint import nothing, places_of
from tiemb_jax._models.model import Hidden

# The log likelihood ratio of a component that is taken to be gone, but may yet come back.
_GIVEN_UP = -30.0
# Spots this many widths apart have a correlation of 0.2. Fits this close have found the same spot.
_OVERLAP, _SAME_SPOT = 2.5, 1.5
# A lattice gives one birth at a time, so it is searched again after each success.
_LATTICE_SEARCHES = 16

Search = Callable[[Hidden, int], tuple[Births, Array]]
"""Up to so many births, given the signal of the known targets, and whether the search failed."""


class Progress(NamedTuple):
    """The predicted components and the births, and what the frame has said of them so far."""

    components: Components
    prior: Gaussian
    """Over the entries of the newest state that the solver updates."""
    results: Result
    failure: Array
    slots_needed: Array
    search_failed: Array

    @property
    def lit(self) -> Array | float:
        """The posterior probability that each is not dark."""
        return update_lit(self.components.lit, self.results.evidence)[0]

    @property
    def evidence(self) -> Array:
        """The frame's log likelihood with each target, lit or dark, over that without it."""
        return update_lit(self.components.lit, self.results.evidence)[1]

    @property
    def learnt(self) -> Gaussian:
        """Each posterior, lit or dark, in the coordinates in which its prior is standard normal."""
        posterior = self.results.last.posterior
        return (
            posterior
            if self.components.lit is None
            else jax.vmap(lit_or_dark)(jnp.asarray(self.lit), posterior)
        )

    @property
    def existence(self) -> Existence:
        """The posterior. A component that has failed ends."""
        log_ratio = jnp.where(self.failure == 0, self.evidence, IMPOSSIBLE)
        return update_existence(self.components.existence, log_ratio)


def begin(solver: Solver, components: Components, slots_needed: Array) -> Progress:
    """Components that have not seen the frame."""
    failure, prior = jnp.zeros_like(components.track), _prior(solver, components)
    results = jax.vmap(lambda _: unseen(len(solver.entries), prior.mean.dtype))(failure)
    return Progress(components, prior, results, failure, slots_needed, jnp.bool_(False))


def single_round(
    solver: Solver, progress: Progress, frame: Array, wanted: Callable[[Hidden], Array]
) -> Progress:
    """The paper's update, for the slots that are wanted given the signal of all."""
    targets = _predicted(solver, progress)
    exchange = solver.exchange(targets)
    shared = exchange, targets, neighbourhood(solver, exchange, targets)
    return _update(solver, progress, frame, shared, wanted(exchange.totals))


def posterior(solver: Solver, progress: Progress) -> Components:
    """The components with the update carried to their whole trajectories."""
    components, last = progress.components, progress.results.last
    trajectory = jax.vmap(
        lambda *arguments: update_trajectory(arguments[0], solver.entries, *arguments[1:])
    )(components.trajectory, progress.prior, progress.learnt)
    updated = (last.iterations > 0) & (progress.failure == 0)
    trajectory = select(updated, trajectory, components.trajectory)
    lit = None if components.lit is None else jnp.asarray(progress.lit)
    return components._replace(existence=progress.existence, trajectory=trajectory, lit=lit)


def explained(solver: Solver, progress: Progress) -> Hidden:
    """What all components add to the frame, with what they have learnt from it."""
    return solver.exchange(_informed(solver, progress)).totals


def _prior(solver: Solver, components: Components) -> Gaussian:
    return jax.vmap(lambda t: marginal(t, solver.entries))(components.trajectory)


def _places(solver: Solver, density: Gaussian) -> tuple[Array, Corner]:
    model, plan = solver.model, solver.plan
    place = places_of(model, plan.footprint, solver.values(density.mean))
    return place, jax.vmap(functools.partial(corner_at, model, plan))(place)


def _predicted(solver: Solver, progress: Progress) -> Targets:
    """What the components say of a frame that they have not seen."""
    components, prior = progress.components, progress.prior
    usable = components.valid & jax.vmap(all_finite)(prior)
    presence = jnp.where(usable, jnp.exp(components.existence.alive), 0)
    presence *= 1 if components.lit is None else components.lit
    return Targets(presence, prior, *_places(solver, prior))


def _informed(solver: Solver, progress: Progress) -> Targets:
    """What the components say of the frame, with all that they have learnt from it."""
    before, whitened = _predicted(solver, progress).presence, progress.results.last.posterior
    density = jax.vmap(Gaussian.restore)(progress.prior, whitened)
    # A presence that rounded to 0 would be left out of the repeats.
    presence = jnp.maximum(
        jnp.exp(progress.existence.alive) * progress.lit, math.exp(2 * _GIVEN_UP)
    )
    presence = jnp.where((before > 0) & (progress.failure == 0), presence, 0)
    prediction, peak = jax.vmap(Gaussian.inverse)(whitened), jnp.maximum(presence, before)
    return Targets(presence, density, *_places(solver, density), prediction, peak)


def _update(
    solver: Solver,
    progress: Progress,
    frame: Array,
    shared: tuple[Exchange, Targets, Candidates],
    wanted: Array,
) -> Progress:
    """Update the wanted slots. One that fails keeps what it had."""
    wanted &= (progress.components.existence.alive > IMPOSSIBLE / 2) & (progress.failure == 0)
    results = update_components(solver, frame, shared, progress.prior, progress.results, wanted)
    failure = jnp.select(
        [
            ~wanted,
            ~jax.vmap(all_finite)(progress.prior),
            ~shared[0].finite,
            ~jax.vmap(all_finite)((results.last.posterior, results.evidence)),
        ],
        [jnp.int32(c) for c in (Failure.NONE, Failure.PREDICTION, Failure.SIGNAL, Failure.UPDATE)],
    )
    iterations = results.last.iterations + progress.results.last.iterations
    results = results._replace(last=results.last._replace(iterations=iterations))
    results = select(wanted & (failure == 0), results, progress.results)
    return progress._replace(results=results, failure=jnp.maximum(progress.failure, failure))


def _add_births(
    solver: Solver, progress: Progress, found: tuple[Births, Array], number: Array
) -> tuple[Progress, Targets, Array]:
    components, entering, needed = admit(solver.model, progress.components, found[0], number)
    progress = progress._replace(
        components=components,
        prior=_prior(solver, components),
        slots_needed=jnp.maximum(progress.slots_needed, needed),
        search_failed=progress.search_failed | found[1],
    )
    return progress, _informed(solver, progress), entering


def _without_duplicates(solver: Solver, progress: Progress, now: Array) -> Progress:
    """Of probable components that have settled on one spot, all but the likeliest give it up."""
    targets, evidence = _informed(solver, progress), progress.results.evidence
    near = candidates(solver.model, solver.plan, targets.place, targets.presence > 0.5)
    beaten = (near.within(_SAME_SPOT) & (evidence[near.slots] > evidence[:, None])).any(axis=1)
    evidence = jnp.where(now & beaten & (targets.presence > 0.5), _GIVEN_UP, evidence)
    return progress._replace(results=progress.results._replace(evidence=evidence))


def several_rounds(
    solver: Solver, progress: Progress, frame: Array, number: Array, search: Search | None
) -> Progress:
    """All rounds are passes of one loop, so that the update is compiled once.

    Round 0 is the paper's. Then come searches for births, and repeats. Coarse searches can settle
    on the same spot, so they first get two repeats to part, before a birth takes the spot left.
    """
    plan, repeats, slots = solver.plan, solver.settings.repeats or 0, len(progress.failure)
    searches = 0 if search is None else 1 if plan.lattice is None else _LATTICE_SEARCHES
    early = 2 if plan.coarse and repeats else 0
    rounds = 1 + early + searches + repeats
    overlap = jnp.inf if plan.footprint.placed_by is None or plan.lattice else _OVERLAP

    def one_round(
        carry: tuple[Progress, Array, Hidden, Array],
    ) -> tuple[Progress, Array, Hidden, Array]:
        progress, index, known, new = carry
        if early:
            progress = _without_duplicates(solver, progress, (index > 0) & (index <= early))
        targets = _informed(solver, progress)
        exchange, wanted = solver.exchange(targets, known, new), progress.components.valid
        searching = (index > early) & (index <= early + searches)
        if search is not None:
            progress, targets, wanted = jax.lax.cond(
                searching,
                lambda: _add_births(solver, progress, search(exchange.totals, slots), number),
                lambda: (progress, targets, wanted),
            )
        near = neighbourhood(solver, exchange, targets)
        assert targets.peak_presence is not None
        crowded = (targets.peak_presence > LEAST_PRESENCE) & near.within(overlap).any(axis=1)
        wanted &= (index == 0) | searching | crowded
        progress = _update(solver, progress, frame, (exchange, targets, near), wanted)
        if searches > 1:
            found = (wanted & (probability(progress.existence) > 0.5)).any()
            index = jnp.where(searching & ~found, early + searches, index)
        # A search changes none but its newborns, so the next round need only add those.
        return progress, index + 1, masked(searching, exchange.totals), ~searching | wanted

    start = progress, jnp.int32(0), nothing(solver.model, plan.footprint), jnp.ones(slots, bool)
    return repeat(lambda carry: carry[1] < rounds, one_round, start, rounds, plan.reversible)[0]
