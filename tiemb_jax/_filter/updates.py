"""The updates of one round, arranged so that the work is in proportion to what is there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.iterate import Iterate, unfinished, update_component
from tiemb_jax._filter.lanes import block_size, take, visit
from tiemb_jax._filter.scout import scout
from tiemb_jax._filter.solver import Scene, Solver, Targets
from tiemb_jax._maths.regression import Gaussian
from tiemb_jax._models.model import visible

# A block waits for its slowest member, so one that needs more iterations leaves it.
_QUICK_ITERATIONS = 4


class Round(NamedTuple):
    """What every update of a round reads."""

    frame: Array
    scene: Scene
    targets: Targets
    prior: Gaussian
    earlier: Iterate
    """The result of each slot's last update with this frame."""


def update_slots(solver: Solver, round_: Round, wanted: Array, lanes: int) -> Iterate:
    """The results of all slots, new where wanted. `lanes` of them iterate together.

    In a wide scene most targets have at most one neighbour, which makes their problem half the
    size, and settle in two iterations. A CPU takes those first, a block at a time, and leaves the
    others for a second pass.
    """
    most, results = solver.settings.neighbours, round_.earlier
    if lanes == 1 and solver.plan.wide and solver.settings.exchanges and most > 1:
        results, wanted = _pass(solver, round_, wanted, lanes, 1, results)
    return _pass(solver, round_, wanted, lanes, most, results)[0]


def _pass(
    solver: Solver, round_: Round, wanted: Array, lanes: int, neighbours: int, results: Iterate
) -> tuple[Iterate, Array]:
    """Update with so many neighbours. Also returns the slots that were left, as needing more."""
    frame, scene, targets, prior, earlier = round_
    partial = neighbours < solver.settings.neighbours

    def gather(slot: Array) -> tuple[Array, Any]:
        local, more = solver.localise(scene, targets, frame, slot, neighbours)
        return more & partial, (local, *take((prior, earlier, targets.presence), slot))

    def solve(problem: Any, most: Array | int = solver.settings.most_iterations) -> Iterate:
        return _update_one(solver, targets.prediction is not None, most, *problem)

    def store(carry: Any, slots: Array, used: Array, parts: Any) -> Any:
        left, problems = parts
        if lanes > 1:
            solved = jax.vmap(solve)(problems)
        elif partial and solver.plan.scout is None:
            solved = jax.vmap(solve)(problems, jnp.where(left, 0, _QUICK_ITERATIONS))
            left |= unfinished(solver, solved)
        elif solver.plan.windowed:
            solved = _in_turn(solve, used & ~left, problems)
        else:
            solved = jax.tree.map(lambda a: a[None], solve(jax.tree.map(lambda a: a[0], problems)))
        # Lanes that only fill up the block get distinct places past the end, and are dropped.
        places = jnp.where(used, slots, len(wanted) + jnp.arange(len(slots), dtype=slots.dtype))
        return jax.tree.map(
            lambda kept, new: kept.at[places].set(new, mode="drop", unique_indices=True),
            carry,
            (solved, left),
        )

    block, start = block_size(solver.plan, len(wanted), lanes), (results, jnp.zeros_like(wanted))
    return visit(wanted, block, gather, store, start, solver.plan.reversible)


def _in_turn(solve: Callable[[Any], Iterate], wanted: Array, problems: Any) -> Iterate:
    """Solve one problem after another, so that none waits for a slower one's iterations.

    The branch also stops XLA from cutting the window out of the frame again for every row.
    """

    def one(item: tuple[Array, Any]) -> Iterate:
        return jax.lax.cond(item[0], solve, lambda problem: problem[2], item[1])

    return jax.lax.map(one, (wanted, problems))


def _update_one(
    solver: Solver,
    informed: bool,
    most: Array | int,
    local: Any,
    prior: Gaussian,
    earlier: Iterate,
    presence: Array,
) -> Iterate:
    start = earlier.posterior if informed else None
    if (side := solver.plan.scout) is not None:
        settled = (earlier.turns > 0) & (presence > 0.5)
        start = jax.lax.cond(
            settled, lambda: earlier.posterior, lambda: scout(solver, local, prior, side)
        )
    result = update_component(solver, local, prior, start, most)
    density = prior.restore(result.posterior)
    log_ratio = result.log_likelihood
    if solver.settings.existence == "exact":
        log_ratio = solver.made_exact(log_ratio, local, density)
    # A fit too faint to survive, or of the wrong sign, is no evidence of a target.
    log_ratio = jnp.where(visible(solver.model, density.mean), log_ratio, jnp.minimum(log_ratio, 0))
    return result._replace(log_likelihood=log_ratio)
