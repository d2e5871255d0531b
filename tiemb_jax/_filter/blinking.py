"""Targets that go dark: each is lit or not, and a frame's update is that of the lit case."""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.state import IMPOSSIBLE
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.small import cholesky, matmul


def predict_lit(lit: Array, blinking: Array) -> Array:
    """The probability of being lit in the next frame."""
    return lit * (1 - blinking[0]) + (1 - lit) * blinking[1]


def update_lit(lit: Array | None, log_ratio: Array) -> tuple[Array | float, Array]:
    """The probability of being lit after a frame, and its log ratio for a target, lit or not."""
    if lit is None:
        return 1.0, log_ratio
    dark = jnp.where(lit < 1, jnp.log(jnp.where(lit < 1, 1 - lit, 1)), IMPOSSIBLE)
    bright = jnp.log(lit) + log_ratio
    return jax.nn.sigmoid(bright - dark), jnp.logaddexp(bright, dark)


def lit_or_dark(lit: Array, posterior: Gaussian) -> Gaussian:
    """The Gaussian with the moments of a posterior, mixed with its standard normal prior."""
    mean, unit = posterior.mean, jnp.eye(len(posterior.mean), dtype=posterior.mean.dtype)
    covariance = lit * matmul(posterior.root, posterior.root.T)
    covariance += (1 - lit) * (unit + lit * mean[:, None] * mean[None])
    return Gaussian(lit * mean, cholesky(covariance))
