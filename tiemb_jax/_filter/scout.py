"""A first linearisation for a target that may have moved further than its own width.

Around such a prediction every sigma point can miss the spot, and the iterations never find it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.plan import SCOUT_REACH
from tiemb_jax._filter.solver import Solver
from tiemb_jax._maths.regression import Gaussian
from tiemb_jax._maths.small import matvec

_UNEVENNESS, _MOST_GAIN = 0.8, 10.0


def scout(solver: Solver, local: Any, prior: Gaussian, side: int) -> Gaussian:
    """The most probable of side × side positions, where the prior is standard normal."""
    dtype, size, step = prior.mean.dtype, len(prior.mean), 2 * SCOUT_REACH / side
    lattice = np.zeros((side**2, size), dtype)
    lattice[:, :2] = (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2) * step
    points = jnp.asarray(lattice[np.linalg.norm(lattice, axis=1) <= SCOUT_REACH])
    noise, others, seen = local.noise, local.others, ~jnp.isnan(local.frame)
    values = jnp.where(seen, local.frame, 0)

    def misfit(signal: Array) -> Array:
        # The variance with no target keeps a fit from gaining by excusing what it misses.
        terms = (values - noise.mean_of(signal)) ** 2 / noise.covariance_of(others.spread)
        return jnp.where(seen, terms, 0).sum()

    def misfit_at(point: Array) -> Array:
        own = solver.signal(local, prior.mean + matvec(prior.root, point))
        return misfit(others.signal + own.signal)

    gains = misfit(others.signal) - jax.vmap(misfit_at)(points)
    # How well a bright spot fits says more about where the points fell than about whose it is.
    # So any fair share of the best gain will do, and among those the prior counts for much.
    top = gains.max()
    fair = gains >= top - _UNEVENNESS * jnp.abs(top) - SCOUT_REACH**2
    costs = (points**2).sum(axis=1) - gains / jnp.maximum(jnp.abs(top) / _MOST_GAIN, 1)
    best = points[jnp.argmin(jnp.where(fair, costs, jnp.inf))]
    return Gaussian(best, jnp.diag(np.where(np.arange(size) < 2, step / 2, 1).astype(dtype)))
