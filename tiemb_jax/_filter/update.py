"""One round of Algorithm 2: each of some components is updated, given what all have exchanged."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter import batching
from tiemb_jax._filter.coarse import coarse_search
from tiemb_jax._filter.exchange import Exchange, Targets
from tiemb_jax._filter.iplf import Iterate, first_iterate, iplf, log_likelihood_ratio, unfinished
from tiemb_jax._filter.neighbours import LEAST_PRESENCE, Candidates, candidates
from tiemb_jax._filter.solvers.base import Local, Solver
from tiemb_jax._filter.windows import observed_share
from tiemb_jax._maths.gaussian import Gaussian, standard_normal
from tiemb_jax._maths.pytrees import take
from tiemb_jax._models.footprint import width_of


class Result(NamedTuple):
    """What a frame has said of one component."""

    last: Iterate
    evidence: Array
    """The log likelihood of the frame with the target over that without it."""
    observed: Array
    """The share of its signal that fell on values that are not missing."""


def unseen(size: int, dtype: Any) -> Result:
    """The result before any update."""
    return Result(
        first_iterate(standard_normal(size, dtype)), jnp.zeros((), dtype), jnp.ones((), dtype)
    )


def neighbourhood(solver: Solver, exchange: Exchange, targets: Targets) -> Candidates:
    """For each slot, the others whose covariance may matter to it."""
    presence = targets.presence if targets.peak_presence is None else targets.peak_presence
    usable = (exchange.presence > 0) & (presence > LEAST_PRESENCE)
    return candidates(solver.model, solver.plan, targets.place, usable)


def update_components(
    solver: Solver,
    frame: Array,
    shared: tuple[Exchange, Targets, Candidates],
    prior: Gaussian,
    earlier: Result,
    wanted: Array,
) -> Result:
    """The results of all slots, new where wanted. Each starts from its `earlier` posterior."""
    if (pool := solver.pool) is None:
        return _updated(solver, frame, shared, prior, earlier, wanted)
    (exchange, targets, near), run = shared, pool.run_of(len(wanted))
    near = near._replace(slots=near.slots + len(wanted) * run[:, None])
    exchange = Exchange(pool.frames(exchange.totals), *pool.slots(exchange[1:]))
    shared = exchange, *pool.slots((targets._replace(run=run), near))
    rest = pool.slots((prior, earlier, wanted & pool.active))
    return pool.own_slots(_updated(solver, pool.frames(frame), shared, *rest))


def _updated(
    solver: Solver,
    frame: Array,
    shared: tuple[Exchange, Targets, Candidates],
    prior: Gaussian,
    earlier: Result,
    wanted: Array,
) -> Result:
    (exchange, targets, near), plan, settings = shared, solver.plan, solver.settings
    incomplete = jnp.isnan(frame).any()

    def localise(slot: Array, neighbours: int) -> Local:
        return solver.localise(exchange, targets, frame, slot, near.nearest(slot, neighbours))

    def update(
        neighbours: int, slot: Array, result: Result, going: Callable[[Array], Array]
    ) -> Result:
        local, own = localise(slot, neighbours), take(prior, slot)
        last, likelihood = iplf(solver, local, own, result.last, going)
        density = own.restore(last.posterior)

        def observed() -> Array:
            signal = solver.signal(density.mean, local.corner).signal
            return observed_share(signal, local.frame)

        share = jax.lax.cond(incomplete, observed, lambda: jnp.ones_like(result.observed))
        return Result(last, log_likelihood_ratio(solver, local, density, likelihood), share)

    start = earlier.last.posterior
    if (side := plan.coarse) is not None:
        settled = (earlier.last.iterations > 0) & (targets.presence > 0.5)
        start = batching.replace(
            wanted & ~settled,
            solver.block,
            lambda slot: coarse_search(
                solver, localise(slot, settings.neighbours), take(prior, slot), side
            ),
            start,
            plan.reversible,
        )
    results = earlier._replace(last=jax.vmap(first_iterate)(start))
    for neighbours, chosen in _by_size(solver, near, wanted):
        results = batching.iterate(
            chosen,
            solver.block,
            functools.partial(update, neighbours),
            lambda result: unfinished(settings, result.last),
            results,
            plan.reversible,
        )
    return results


def _by_size(solver: Solver, near: Candidates, wanted: Array) -> list[tuple[int, Array]]:
    """The wanted slots, sorted by how many neighbours they count.

    In a wide scene most have at most one within half a window, which halves their problem.
    """
    plan, most = solver.plan, solver.settings.neighbours
    if not (solver.sorts and solver.settings.exchanges and most > 1):
        return [(most, wanted)]
    width = width_of(solver.model, plan.footprint)
    several = near.within(jnp.max(np.array(plan.window, width.dtype) / (2 * width))).sum(axis=1) > 1
    return [(1, wanted & ~several), (most, wanted & several)]
