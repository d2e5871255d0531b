"""The update as a diagonal plus a low-rank term, on a window around each target.

With d the slope of m in each cell, the paper's Ω is diag(E[Σ]) + S_corr ∘ E[d dᵀ] + the residual
of the regression. This solver takes E[d dᵀ] ≈ E[d] E[d]ᵀ, and builds S_corr from the nearest few
components. Every component still adds its mean.

The update is then least squares. The rows of S_corr and of the residual are nuisance terms with
standard normal weights, and one Cholesky factor of a small Gram matrix gives what
`dense.kalman_update` does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.exchange import (
    Exchange,
    Targets,
    bernoulli_covariance,
    conditional_moments,
    correction_covariance,
    correction_means,
    presence_seen,
    shift_to_prediction,
    with_gain_in_existence,
)
from tiemb_jax._filter.neighbours import Neighbours
from tiemb_jax._filter.solvers.base import Likelihood, Local, Solver
from tiemb_jax._filter.windows import cut
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.gram import gram_of, last_of_factor
from tiemb_jax._maths.pytrees import take
from tiemb_jax._maths.regression import combine
from tiemb_jax._maths.small import invert_lower, log_diagonal, matmul, matvec
from tiemb_jax._models.model import Hidden


class FastSolver(Solver):
    """`Local.covariance` holds the rows of S_corr, then a row of zeros for each of `own_rows`."""

    @property
    def own_rows(self) -> Array:
        """The weights of the samples of g in its residuals, its slopes and the innovation.

        The slopes are in reverse order, so that inverting the factor of the posterior precision
        gives the lower factor of the covariance, which the next sigma points need.
        """
        return jnp.concatenate([self.rule.residuals, self.rule.slopes[::-1], -self.rule.value])

    def localise(
        self, exchange: Exchange, targets: Targets, frame: Array, slot: Array, near: Neighbours
    ) -> Local:
        model, plan, target = self.model, self.plan, take(targets, slot)
        corner, whole = target.corner, (model.noise, frame, exchange.totals)
        noise, frame, totals = cut(model, plan, whole, corner, target.run)
        local = Local(
            corner, noise, frame, jax.tree.map(jnp.zeros_like, totals), frame[None][:0], None
        )
        if self.settings.exchanges:
            own, _ = self.moments(target.density, corner)
            local = local._replace(others=correction_means(totals, own, exchange.presence[slot]))
            local = self._with_neighbours(local, exchange, targets, slot, near)
        return local._replace(
            covariance=jnp.pad(local.covariance, ((0, len(self.own_rows)), (0, 0)))
        )

    def _with_neighbours(
        self, local: Local, exchange: Exchange, targets: Targets, slot: Array, near: Neighbours
    ) -> Local:
        # A place with no neighbour takes the component itself, which is finite, at no weight.
        others, rule = take(targets, jnp.where(near.real, near.slots, slot)), self.rule
        summed = jnp.where(near.real, exchange.presence[near.slots], 0)
        presence = presence_seen(take(targets, slot), others, summed, near.slots < slot)
        means, samples = jax.vmap(lambda x: self.moments(x, local.corner))(others.density)
        if self.plan.footprint.gain == self.entries[-1]:
            covariance = functools.partial(with_gain_in_existence, rule)
            weights = jax.vmap(covariance)(presence, others.prediction, others.density)
        else:
            covariance = functools.partial(bernoulli_covariance, rule, residuals=False)
            weights = jax.vmap(covariance)(presence, others.prediction)
        local = local._replace(covariance=correction_covariance(weights, samples))
        if others.prediction is None:
            return local
        weights = jax.vmap(functools.partial(shift_to_prediction, rule))(
            presence, others.prediction
        )
        shift = combine(weights.reshape(1, -1), samples.reshape(-1, samples.shape[-1]))[0]
        granted = jax.tree.map(lambda a: combine((presence - summed)[None], a)[0], means)
        return local._replace(others=local.others.plus(granted), shift=shift)

    def update(
        self, local: Local, prior: Gaussian, around: Gaussian
    ) -> tuple[Gaussian, Likelihood, Array]:
        means, rest = self.rule.sample(
            lambda x: _moments(local, self.signal(x, local.corner)), prior.restore(around)
        )
        slope, variance = map(self.rule.expect, rest)
        gram, deviation = _gram(local, local.covariance, slope, variance, self.own_rows, means)
        d = len(around.mean)
        prior_rows = jnp.concatenate([around.root[:, ::-1], -around.mean[:, None]], axis=1)
        tail, misfit = _factor(gram, prior_rows)
        precision_root = tail[:d, :d][::-1, ::-1].T
        root = matmul(around.root, invert_lower(precision_root))
        posterior = Gaussian(around.mean + matvec(root, tail[d, :d][::-1]), root)
        change = ((tail[:, :d] ** 2).sum() - d) / 2 - log_diagonal(precision_root)
        return posterior, Likelihood(misfit - 2 * log_diagonal(around.root), deviation), change

    def likelihood_absent(self, local: Local) -> Likelihood:
        mean, rest = _moments(local, None)
        rows = local.covariance[: len(local.covariance) - len(self.own_rows) + 1]
        gram, deviation = _gram(local, rows, *rest, -jnp.ones((1, 1), mean.dtype), mean[None])
        return Likelihood(_factor(gram, jnp.zeros((0, 1), mean.dtype))[1], deviation)


def _moments(local: Local, own: Hidden | None) -> tuple[Array, tuple[Array, Array]]:
    """`conditional_moments`, with the slope of m in each cell."""

    def moments(signal: Array) -> tuple[Array, Array]:
        return conditional_moments(local.noise, local.others._replace(signal=signal), own)[::2]

    signal = local.others.signal
    (mean, variance), (slope, _) = jax.jvp(moments, (signal,), (jnp.ones_like(signal),))
    return mean, (slope, variance)


def _gram(
    local: Local, rows: Array, slope: Array, variance: Array, weights: Array, means: Array
) -> tuple[Array, Array]:
    """The products of all rows under the diagonal of Ω, and the root of that diagonal.

    The target's rows are `weights` times `means`, plus the frame in the last. They are added to
    rows of zeros, because XLA does not vectorise a concatenation. It would also recompute a product
    for every row, but keeps a quotient. A missing value gets no weight, so it tells nothing.
    """
    frame, seen = local.frame, ~jnp.isnan(local.frame)
    deviation = jnp.sqrt(jnp.where(seen, variance, 1))
    weight, slope = seen.astype(frame.dtype) / deviation, jnp.where(seen, slope, 0) / deviation
    last = (np.arange(len(rows)) == len(rows) - 1).astype(frame.dtype)
    own = combine(jnp.pad(weights, ((len(rows) - len(weights), 0), (0, 0))), means)
    own += last[:, None] * jnp.where(seen, frame, 0)[None]
    rows = rows if local.shift is None else rows - last[:, None] * local.shift[None]
    white = rows * slope[None] + own * weight[None]
    return gram_of(white), deviation


def _factor(gram: Array, prior_rows: Array) -> tuple[Array, Array]:
    """Add the priors to a least-squares problem and factor it.

    `prior_rows` [d, d + 1] is the target's prior, in the order of the Gram matrix's last rows.
    Returns the last d + 1 rows and columns of the Cholesky factor, and the misfit, less
    the log determinant of the target's prior.
    """
    size, d = len(gram), len(prior_rows)
    nuisance = size - d - 1
    # Rounding the diagonal up keeps rows that nearly repeat each other from breaking the
    # factor, and the 1 in the corner keeps an exact fit from doing so.
    units = np.diag(np.r_[np.ones(nuisance), np.zeros(d), 1]).astype(gram.dtype)
    gram = gram * (1 + 8 * jnp.finfo(gram.dtype).eps * np.eye(size, dtype=gram.dtype)) + units
    if d:
        gram = gram + jnp.pad(matmul(prior_rows.T, prior_rows), (nuisance, 0))
    tail, logs = last_of_factor(gram, d + 1)
    return tail, logs + tail[d, d] ** 2
