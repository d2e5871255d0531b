"""The update of one component: Kalman steps on successive linearisations (Algorithm 2).

Densities of the component are kept in the coordinates in which its prior is standard normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.solver import Linearised, Solver
from tiemb_jax._maths.loops import repeat
from tiemb_jax._maths.regression import Gaussian
from tiemb_jax._maths.small import invert_lower, log_diagonal, matmul, matvec
from tiemb_jax._models.birth import DataBirth

_FASTEST_RATE, _SLOWEST_RATE = 0.1, 0.9
_PATIENCE = 3


class Iterate(NamedTuple):
    """The posterior under one linearisation."""

    posterior: Gaussian
    log_likelihood: Array
    divergence: Array
    """KLD(the density linearised around ‖ this posterior)."""
    turns: Array


def _factor(problem: Linearised, prior_rows: Array) -> tuple[Array, Array]:
    """Add the priors to a least-squares problem and factor it.

    `prior_rows` [d, d + 1] is the target's prior, in the order of the last rows of the Gram matrix.
    Returns the last d + 1 rows and columns of the Cholesky factor, and the log likelihood less
    constants and the target's prior determinant.
    """
    gram, d = problem.gram, len(prior_rows)
    size = len(gram)
    nuisance = size - d - 1
    # Rounding the diagonal up keeps rows that nearly repeat each other from breaking the factor,
    # and the 1 in the corner keeps an exact fit from doing so.
    units = np.diag(np.r_[np.ones(nuisance), np.zeros(d), 1]).astype(gram.dtype)
    gram = gram * (1 + 8 * jnp.finfo(gram.dtype).eps * np.eye(size, dtype=gram.dtype)) + units
    if d:
        gram = gram + jnp.pad(matmul(prior_rows.T, prior_rows), (nuisance, 0))
    root = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    diagonal = jnp.diag(root)
    terms = jnp.where(np.arange(size) < size - 1, jnp.log(diagonal), diagonal**2 / 2)
    return root[nuisance:, nuisance:], -terms.sum() - problem.log_root


def kalman_step(problem: Linearised, around: Gaussian, count: Array) -> Iterate:
    """The Kalman update, its likelihood and the stopping divergence, from one Cholesky factor.

    The slopes are in reverse order, so that inverting the factor of the posterior precision gives
    the lower factor of the covariance, which the next sigma points need.
    """
    d = len(around.mean)
    prior_rows = jnp.concatenate([around.root[:, ::-1], -around.mean[:, None]], axis=1)
    tail, log_likelihood = _factor(problem, prior_rows)
    precision_root, pull = tail[:d, :d][::-1, ::-1].T, tail[d, :d][::-1]
    root = matmul(around.root, invert_lower(precision_root))
    divergence = ((tail[:, :d] ** 2).sum() - d) / 2 - log_diagonal(precision_root)
    posterior = Gaussian(around.mean + matvec(root, pull), root)
    return Iterate(posterior, log_likelihood + log_diagonal(around.root), divergence, count + 1)


def untouched(d: int, dtype: Any) -> Iterate:
    """The prior, as an iterate that has not converged."""
    standard = Gaussian(jnp.zeros(d, dtype), jnp.eye(d, dtype=dtype))
    return Iterate(standard, jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0))


def _foreseen(last: Iterate, new: Iterate) -> Iterate:
    """With the divergence that one more iteration would give, if it kept shrinking at this rate.

    That saves the iteration whose only use is to show that nothing moves any more. Iterates
    that have stopped closing in only swing between two fits, so they count as finished too.
    """
    before, now = jax.lax.stop_gradient((last.divergence, new.divergence))
    rate = jnp.where(last.turns > 0, jnp.clip(now / before, _FASTEST_RATE, 1), 1)
    stalled = (last.turns >= _PATIENCE) & (rate > _SLOWEST_RATE)
    return new._replace(divergence=now * jnp.where(stalled, 0, rate))


def unfinished(solver: Solver, last: Iterate) -> Array:
    """Whether the iterations go on."""
    moving = last.divergence >= solver.settings.divergence_threshold
    return moving & (last.turns < solver.settings.most_iterations)


def update_component(
    solver: Solver, local: Any, prior: Gaussian, start: Gaussian | None, most: Array | int
) -> Iterate:
    """Iterate from `start`, or the prior. The log likelihood is with the target over without."""
    dtype = prior.mean.dtype

    def refine(last: Iterate) -> Iterate:
        around = prior.restore(last.posterior)
        new = kalman_step(solver.with_target(local, around), last.posterior, last.turns)
        return _foreseen(last, new) if isinstance(solver.model.birth, DataBirth) else new

    def going(last: Iterate) -> Array:
        return unfinished(solver, last) & (last.turns < most)

    first = untouched(len(prior.mean), dtype)
    first = first if start is None else first._replace(posterior=start)
    final = repeat(going, refine, first, solver.settings.most_iterations, solver.plan.reversible)
    _, absent = _factor(solver.without_target(local), jnp.zeros((0, 1), dtype))
    return final._replace(log_likelihood=final.log_likelihood - absent)
