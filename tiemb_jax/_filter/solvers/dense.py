"""The paper's equations as written, with full covariances over the frame. It serves any model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.exchange import (
    Exchange,
    Targets,
    bernoulli_covariance,
    bernoulli_mean,
    conditional_moments,
    correction_covariance,
    presence_seen,
    shift_to_prediction,
)
from tiemb_jax._filter.neighbours import Neighbours
from tiemb_jax._filter.solvers.base import Likelihood, Local, Solver
from tiemb_jax._maths.gaussian import Gaussian, divergence, standard_normal
from tiemb_jax._maths.pytrees import masked, take
from tiemb_jax._maths.regression import combine
from tiemb_jax._maths.small import (
    cholesky,
    invert_lower,
    log_diagonal,
    matmul,
    precise_matmul,
    solve_lower,
)


class DenseSolver(Solver):
    """Every component sees the whole frame and the full covariance of all the others."""

    def localise(
        self, exchange: Exchange, targets: Targets, frame: Array, slot: Array, near: Neighbours
    ) -> Local:
        slots, rule = jnp.arange(len(exchange.presence), dtype=jnp.int32), self.rule
        presence = presence_seen(take(targets, slot), targets, exchange.presence, slots < slot)
        presence = jnp.where((slots != slot) & self.settings.exchanges, presence, 0)
        parts = jax.vmap(lambda density: self.moments(density, None))(targets.density)
        means, samples = masked(presence > 0, parts)
        others = jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(bernoulli_mean)(presence, means))
        covariance = functools.partial(bernoulli_covariance, rule, residuals=True)
        rows = correction_covariance(jax.vmap(covariance)(presence, targets.prediction), samples)
        shift = None
        if targets.prediction is not None:
            weights = jax.vmap(functools.partial(shift_to_prediction, rule))(
                presence, targets.prediction
            )
            shift = jax.vmap(combine)(weights, samples).sum(axis=(0, 1))
        return Local(None, self.model.noise, frame, others, precise_matmul(rows.T, rows), shift)

    def update(
        self, local: Local, prior: Gaussian, around: Gaussian
    ) -> tuple[Gaussian, Likelihood, Array]:
        z, a, b, omega = _without_missing(local.frame, *self.regress(local, prior, around))
        posterior, likelihood = kalman_update(
            standard_normal(len(around.mean), z.dtype), z, a, b, omega
        )
        return posterior, likelihood, divergence(around, posterior)

    def likelihood_absent(self, local: Local) -> Likelihood:
        mean, total, noise = conditional_moments(local.noise, local.others, None)
        others = propagated_covariance(local, jnp.ones(1, mean.dtype), total[None])
        mean, no_slopes = _shifted(local, mean, total), jnp.zeros((mean.size, 0), mean.dtype)
        z, _, mean, covariance = _without_missing(
            local.frame, no_slopes, mean, _plus_blocks(local, others, noise)
        )
        root = jnp.linalg.cholesky(covariance)
        return Likelihood(_squared_distance(z - mean, root), jnp.diag(root))

    def regress(
        self, local: Local, prior: Gaussian, around: Gaussian
    ) -> tuple[Array, Array, Array]:
        """Algorithm 1: the A (73), b (74) and Ω (75) in z ≈ A x + b + noise of covariance Ω."""
        rule = self.rule

        def moments(state: Array) -> tuple[Array, tuple[Array, Array]]:
            mean, total, noise = conditional_moments(
                local.noise, local.others, self.signal(state, None)
            )
            return mean.ravel(), (total, noise)

        means, (totals, noises) = rule.sample(moments, prior.restore(around))
        a = precise_matmul(combine(rule.slopes, means).T, invert_lower(around.root))
        b = _shifted(local, rule.expect(means), rule.expect(totals)) - precise_matmul(
            a, around.mean
        )
        # C[g] - A P Aᵀ, formed as a square so that it stays positive.
        residuals = combine(rule.residuals, means)
        others = propagated_covariance(local, rule.value[0, : len(totals)], totals)
        omega = _plus_blocks(
            local, precise_matmul(residuals.T, residuals) + others, rule.expect(noises)
        )
        return a, b, omega


def kalman_update(
    prior: Gaussian, z: Array, a: Array, b: Array, omega: Array
) -> tuple[Gaussian, Likelihood]:
    """The posterior (67) to (69) and the likelihood (70), for z = A x + b + N(0, Ω).

    With S = A P Aᵀ + Ω, the gain K = P Aᵀ S⁻¹ equals P⁺ Aᵀ Ω⁻¹, and P⁺ = P - K S Kᵀ equals
    (P⁻¹ + Aᵀ Ω⁻¹ A)⁻¹. The second forms are used, since they stay positive for a bright target.
    """
    noise_root = jax.lax.linalg.cholesky(omega, symmetrize_input=False)
    whitening = invert_lower(prior.root)
    weighted = jax.scipy.linalg.cho_solve((noise_root, True), a)
    precision = matmul(whitening.T, whitening) + precise_matmul(a.T, weighted)
    root = invert_lower(cholesky(precision[::-1, ::-1])[::-1, ::-1].T)
    gain = precise_matmul(matmul(root, root.T), weighted.T)
    mean = prior.mean + precise_matmul(gain, z - precise_matmul(a, prior.mean) - b)
    # Bayes' rule at the posterior mean gives N(z; A μ + b, S) without forming S.
    misfit = _squared_distance(z - precise_matmul(a, mean) - b, noise_root)
    misfit += _squared_distance(mean - prior.mean, prior.root)
    misfit += 2 * (log_diagonal(prior.root) - log_diagonal(root))
    return Gaussian(mean, root), Likelihood(misfit, jnp.diag(noise_root))


def _squared_distance(error: Array, root: Array) -> Array:
    return (solve_lower(root, error) ** 2).sum()


def propagated_covariance(local: Local, weights: Array, totals: Array) -> Array:
    """The mean of M S_corr Mᵀ in (60), with M the Jacobian of m at each of `totals`."""
    noise, count, dtype = local.noise, len(totals), totals.dtype
    if noise.cellwise:
        slopes = jax.vmap(lambda s: jax.jvp(noise.mean_of, (s,), (jnp.ones_like(s),))[1])(totals)
        # XLA would turn a product of one term into a fusion that repeats m for each entry.
        slopes = jnp.pad(slopes.reshape(count, -1).astype(dtype), ((0, 1), (0, 0)))
        weights = jnp.pad(weights, (0, 1))
        return local.covariance * precise_matmul(slopes.T * weights[None], slopes)
    jacobians = jax.vmap(jax.jacfwd(noise.mean_of))(totals)
    jacobians = jacobians.reshape(count, -1, len(local.covariance)).astype(dtype)
    terms = precise_matmul(precise_matmul(jacobians, local.covariance[None]), jacobians.mT)
    return combine(weights[None], terms)[0]


def _shifted(local: Local, mean: Array, total: Array) -> Array:
    if local.shift is None:
        return mean.ravel()
    change = jax.jvp(local.noise.mean_of, (total,), (local.shift,))[1]
    return mean.ravel() + change.ravel().astype(mean.dtype)


def _plus_blocks(local: Local, matrix: Array, noise: Array) -> Array:
    """Add the block-diagonal Σ. A scatter keeps XLA from computing it again for every entry."""
    size = 1 if noise.shape == local.frame.shape else noise.shape[-1]
    places = np.arange(len(matrix), dtype=np.int32).reshape(-1, size)
    return matrix.at[places[:, :, None], places[:, None, :]].add(noise.reshape(-1, size, size))


def _without_missing(
    frame: Array, a: Array, b: Array, omega: Array
) -> tuple[Array, Array, Array, Array]:
    """z, A, b and Ω, where a missing value is 0 with unit variance. So it tells nothing."""
    seen = ~jnp.isnan(frame.ravel())
    omega = jnp.where(jnp.outer(seen, seen), omega, jnp.eye(len(seen), dtype=omega.dtype))
    return *masked(seen, (frame.ravel(), a, b)), omega
