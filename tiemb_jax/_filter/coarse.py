"""A first linearisation for a target that may have moved further than its own width.

Around such a prediction every sigma point can miss the spot, and the iterations never find it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.plan import GATE
from tiemb_jax._filter.solvers.base import Local, Solver
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.small import matvec
from tiemb_jax._models.footprint import Footprint
from tiemb_jax._models.model import Model, position_entries

_UNEVENNESS, _MOST_GAIN = 0.8, 10.0


def coarse_entries(model: Model, footprint: Footprint) -> tuple[int, ...]:
    """The entries of the state that move the signal."""
    if footprint.placed_by == "position":
        return position_entries(model)[: len(footprint.shape)]
    return tuple(entry for entry in footprint.entries if entry != footprint.gain)


def coarse_search(solver: Solver, local: Local, prior: Gaussian, side: int) -> Gaussian:
    """The most probable point of a lattice in the gate, where the prior is standard normal."""
    dtype, step = prior.mean.dtype, 2 * GATE / side
    moving = np.isin(solver.entries, coarse_entries(solver.model, solver.plan.footprint))
    offsets = (
        np.indices(np.where(moving, side, 1).tolist()).reshape(len(moving), -1).T
        - moving * (side - 1) / 2
    )
    points = jnp.asarray(step * offsets[np.linalg.norm(step * offsets, axis=1) <= GATE], dtype)
    noise, others, seen = local.noise, local.others, ~jnp.isnan(local.frame)
    values = jnp.where(seen, local.frame, 0)
    # The variance with no target keeps a fit from gaining by excusing what it misses.
    weight = seen.astype(dtype) / noise.covariance_of(others.spread)

    def misfit(signal: Array) -> Array:
        return (weight * (values - noise.mean_of(signal)) ** 2).sum()

    def misfit_at(point: Array) -> Array:
        own = solver.signal(prior.mean + matvec(prior.root, point), local.corner)
        return misfit(others.signal + own.signal)

    gains = misfit(others.signal) - jax.vmap(misfit_at)(points)
    # How well a bright spot fits says more about where the points fell than about whose it is.
    # So any fair share of the best gain will do, and among those the prior counts for much.
    top = gains.max()
    fair = gains >= top - _UNEVENNESS * jnp.abs(top) - GATE**2
    costs = (points**2).sum(axis=1) - gains / jnp.maximum(jnp.abs(top) / _MOST_GAIN, 1)
    best = points[jnp.argmin(jnp.where(fair, costs, jnp.inf))]
    return Gaussian(best, jnp.diag(np.where(moving, step / 2, 1).astype(dtype)))
