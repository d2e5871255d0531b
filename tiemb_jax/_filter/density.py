"""The density of a frame, given where the targets are."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.windows import render
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.protocols import Noise


def log_density_given(model: Model, plan: Plan, frame: Array, states: Array) -> Array:
    """log p(frame | states [slots, entries]). A slot with a NaN is empty."""
    values = jnp.nan_to_num(states[:, np.array(plan.footprint.entries)])
    totals = render(model, plan, values, ~jnp.isnan(states).any(axis=1))
    return frame_log_density(model.noise, frame, totals).sum()


def frame_log_density(noise: Noise, values: Array, total: Hidden) -> Array:
    """Terms that sum to log p(z | h, R): exact if the noise has a density, or else Gaussian."""
    seen, mean = ~jnp.isnan(values), noise.mean_of(total.signal)
    if not noise.has_density:
        errors = jnp.where(seen, values, 0) - mean
        white, log_root = whiten(noise, seen, total, errors[None])
        return -(white[0] ** 2 + jnp.log(2 * jnp.pi) * seen.ravel()) / 2 - log_root
    filled = jnp.where(seen, values, jax.lax.stop_gradient(mean).astype(values.dtype))
    terms = noise.log_density(filled, total.signal, total.spread).astype(values.dtype)
    return jnp.where(seen if terms.shape == seen.shape else seen.all(axis=-1), terms, 0)


def whiten(noise: Noise, seen: Array, total: Hidden, rows: Array) -> tuple[Array, Array]:
    """The rows over the root of Σ, and the logarithm of its diagonal. Missing values give 0."""
    dtype = total.signal.dtype
    covariance = noise.covariance_of(total.spread).astype(dtype)
    rows = jnp.where(seen[None], rows.astype(dtype), 0)
    if covariance.ndim <= seen.ndim:
        diagonal = jnp.sqrt(jnp.where(seen, covariance, 1))
        white = rows / diagonal[None]
    else:
        unit = jnp.broadcast_to(jnp.eye(seen.shape[-1], dtype=dtype), covariance.shape)
        root = jnp.linalg.cholesky(
            jnp.where(seen[..., None] & seen[..., None, :], covariance, unit)
        )
        diagonal = jnp.diagonal(root, axis1=-2, axis2=-1)
        white = jnp.moveaxis(solve_triangular(root, jnp.moveaxis(rows, 0, -1), lower=True), -1, 0)
    return white.reshape(len(rows), -1), jnp.log(diagonal).ravel()
