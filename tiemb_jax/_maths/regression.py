"""Affine approximations of a function of a Gaussian variable.

With x = mean + root ξ and ξ standard normal, a rule gives f(x) ≈ value + slopesᵀ ξ, and the
covariance of what that leaves out as residualsᵀ residuals. In the paper's terms,
A = slopesᵀ root⁻¹ and C[g] - A P Aᵀ = residualsᵀ residuals. All three are fixed linear
combinations of a few samples of f.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.small import cholesky, matmul, matvec, total, with_derivative_of


class Rule(NamedTuple):
    """The weights of P samples in `value` [1, P], `slopes` [d, P] and `residuals` [d or 0, P].

    The samples are f at `points` [P, d] in ξ. Without points, they are f at the mean and its
    derivatives along ξ.
    """

    value: Array
    slopes: Array
    residuals: Array
    points: Array | None

    def sample(self, function: Callable[[Array], Any], x: Gaussian) -> tuple[Array, Any]:
        """The samples [P, ...] of a function that returns (f, anything else), and of the rest."""
        if self.points is not None:
            return jax.vmap(function)(x.mean[None] + matvec(x.root[None], self.points))
        value, derivative, rest = jax.linearize(function, x.mean, has_aux=True)
        samples = jnp.concatenate([value[None], jax.vmap(derivative)(x.root.T)])
        return samples, jax.tree.map(lambda a: a[None], rest)

    def expect(self, samples: Array) -> Array:
        """The mean of f, or of the rest, from its samples."""
        return combine(self.value, samples)[0]


def _summed(weights: Array, samples: Array) -> Array:
    return (jnp.expand_dims(weights, range(2, samples.ndim + 1)) * samples[None]).sum(axis=1)


@functools.partial(with_derivative_of, _summed)
def combine(weights: Array, samples: Array) -> Array:
    """Weighted sums [R, ...] of samples [P, ...], as arithmetic that fuses with its neighbours."""
    weights = jnp.expand_dims(weights, range(2, samples.ndim + 1))
    return total(weights[:, k] * samples[k : k + 1] for k in range(len(samples)))


def sigma_points(central_weight: Array, n: int, d: int) -> Rule:
    """The unscented transform of a state of size n, on the d ≤ n coordinates that f reads.

    The outer points along the other n - d coordinates give the same f as the centre, so the centre
    takes their weight.
    """
    a = (1 - central_weight) / n
    centre, plus, minus = np.split(np.eye(2 * d + 1, dtype=a.dtype), [1, d + 1])
    bends = (plus + minus) / 2 - centre
    bend = bends.sum(axis=0, keepdims=True)
    # The residual covariance is bendsᵀ (a I - a² 1 1ᵀ) bends. Taking the square root of the
    # middle keeps it positive in float32, which subtracting A P Aᵀ does not.
    shrink = (1 - jnp.sqrt(1 - a * d)) / d
    return Rule(
        value=centre + a * bend,
        slopes=jnp.sqrt(a) / 2 * (plus - minus),
        residuals=jnp.sqrt(a) * (bends - shrink * bend),
        points=(plus - minus).T / jnp.sqrt(a),
    )


def compact(d: int, dtype: Any) -> Rule:
    """Points about two deviations out, along the d coordinates alone.

    Further out they miss a dim spot, and closer in they make its position seem surer than it is.
    From three coordinates on, that leaves so little weight for the centre that it is dropped.
    """
    if d < 3:
        return sigma_points(jnp.asarray(1 - d / 4, dtype), d, d)
    plus, minus = np.split(np.eye(2 * d), 2)
    middles = (plus + minus) / 2
    weights = (
        middles.mean(axis=0, keepdims=True),
        (plus - minus) / (2 * d**0.5),
        helmert(d) @ middles / d**0.5,
        (plus - minus).T * d**0.5,
    )
    return Rule._make(jnp.asarray(part, dtype) for part in weights)


def tangent(d: int, dtype: Any) -> Rule:
    """The first-order Taylor series at the mean, as in the extended Kalman filter."""
    identity = jnp.eye(d + 1, dtype=dtype)
    return Rule(identity[:1], identity[1:], identity[:0], None)


def linearise_transition(
    moments: Callable[[Array], tuple[Array, Array]], mean: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """E[f], F and Q of the best linear model of a transition whose `moments` are f and Q.

    F is the mean Jacobian over cubature points. For a Gaussian that is the slope of the regression,
    and it needs no differences of large numbers. Q includes what F leaves out.
    """
    n, unit = len(mean), np.eye(len(mean), dtype=mean.dtype)
    # An entry that is known exactly would break the factor.
    root = cholesky(covariance * (1 + 1e-6 * unit) + 1e-30 * unit)
    offsets = n**0.5 * jnp.concatenate([root.T, -root.T])
    points = mean[None] + offsets
    values, noises = jax.vmap(moments)(points)
    slopes = jax.vmap(jax.jacfwd(lambda x: moments(x)[0]))(points).mean(axis=0)
    errors = values - values.mean(axis=0, keepdims=True) - matmul(offsets, slopes.T)
    return values.mean(axis=0), slopes, noises.mean(axis=0) + matmul(errors.T, errors) / (2 * n)
