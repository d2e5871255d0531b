"""One frame of following tracks back in time from their births."""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.existence import begin_existence
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.rounds import begin, posterior, single_round
from tiemb_jax._filter.state import IMPOSSIBLE, Components
from tiemb_jax._filter.step import despiked, observed, solver_for
from tiemb_jax._filter.trajectory import begin_trajectory
from tiemb_jax._models.dynamics import survival
from tiemb_jax._models.footprint import in_view
from tiemb_jax._models.model import Model, pick, position_entries
from tiemb_jax._models.newborn import birth_box


def look_back(
    model: Model, plan: Plan, frame: Array, targets: tuple[Array, Array, Array, Array], block: int
) -> tuple[Array, Array, Array, Array]:
    """Update some of the targets of a frame, in the presence of the rest.

    `targets` holds which slots to update, and each one's presence, mean and covariance. Returns
    their means, covariances, observed shares and log likelihood ratios. Those are impossible where
    no target could have been.
    """
    (wanted, presence, mean, covariance), footprint = targets, plan.footprint
    zeros = jnp.zeros(len(wanted), jnp.int32)
    existence = begin_existence(jnp.minimum(presence, 1 - 1e-6), zeros)
    trajectory = jax.vmap(lambda m, p: begin_trajectory(m, p, 1))(mean, covariance)
    solver = solver_for(model, plan, block)
    # Few are followed at a time, so sorting them by size would only take longer to compile.
    solver.sorts = False
    progress = begin(
        solver, Components(presence > 0, zeros, zeros, existence, trajectory), zeros[0]
    )
    progress = single_round(solver, progress, despiked(solver, frame)[0], lambda _: wanted)
    trajectory = posterior(solver, progress).trajectory

    def possible(state: Array) -> Array:
        alive = survival(model, footprint, state) > 0
        if model.motion.region is not None or footprint.shared:
            return alive
        if footprint.placed_by is not None:
            return alive & in_view(model, footprint, pick(state, footprint.entries), 0)
        low, high = birth_box(model, footprint.shape)
        position = pick(state, position_entries(model))
        return alive & ((position >= low) & (position <= high)).all()

    mean = trajectory.mean[:, 0]
    evidence = jnp.where(
        jax.vmap(possible)(mean) & (progress.failure == 0), progress.results.evidence, IMPOSSIBLE
    )
    return mean, trajectory.covariance[:, 0], observed(solver, progress, mean), evidence
