"""The Fisher information that one frame holds about the states of its targets, by autodiff."""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._maths.programs import program
from tiemb_jax._maths.pytrees import masked
from tiemb_jax._maths.small import precise_matmul
from tiemb_jax._models.footprint import Footprint, hidden
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.protocols import Noise

_SAMPLES = 512


@program("footprint")
def information(
    model: Model, values: Array, present: Array, number: Array, footprint: Footprint
) -> Array:
    """The joint matrix over `values` [targets, d], the footprint's entries, row by row."""

    def with_slopes(own: Array) -> tuple[Hidden, Hidden]:
        parts, derivative = jax.linearize(lambda x: hidden(model, footprint, x), own)
        return parts, jax.vmap(derivative)(jnp.eye(len(own), dtype=own.dtype))

    parts, slopes = masked(present, jax.vmap(with_slopes)(values))
    totals = jax.tree.map(lambda a: a.sum(axis=0), parts)
    slopes = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), slopes)
    if _has_law(noise := model.noise):
        return _from_density(noise, totals, slopes, jax.random.key(number))
    return _from_moments(noise, totals, slopes)


def _has_law(noise: Noise) -> bool:
    """Whether the noise has a density and a sampler that say more than its moments."""
    sampler = getattr(noise, "sampler", type(noise).sample)
    drawn = sampler not in (None, Noise.sample)
    return noise.cellwise and noise.has_density and drawn and type(noise) is not GaussianNoise


def _from_density(noise: Noise, totals: Hidden, slopes: Hidden, key: Array) -> Array:
    """The mean outer product of the score. Cells are independent, so each has its own mean."""

    def add(sums: Array, key: Array) -> tuple[Array, None]:
        frame = noise.sample(key, totals.signal, totals.spread)
        total = jax.grad(lambda h, r: noise.log_density(frame, h, r).sum(), (0, 1))
        scores = jnp.stack(total(totals.signal, totals.spread)).reshape(2, -1)
        return sums + scores[:, None] * scores[None], None

    zeros = jnp.zeros((2, 2, totals.signal.size), totals.signal.dtype)
    weights = jax.lax.scan(add, zeros, jax.random.split(key, _SAMPLES))[0] / _SAMPLES
    rows = jnp.stack([slopes.signal, slopes.spread]).reshape(2, len(slopes.signal), -1)
    return jnp.einsum("aic,abc,bjc->ij", rows, weights, rows, precision="highest")


def _from_moments(noise: Noise, totals: Hidden, slopes: Hidden) -> Array:
    """That of a Gaussian with the noise's m and Σ, by the formula of Slepian and Bangs."""
    mean, of_mean = jax.linearize(noise.mean_of, totals.signal)
    covariance, of_covariance = jax.linearize(noise.covariance_of, totals.spread)
    size, count = 1 if covariance.shape == mean.shape else mean.shape[-1], len(slopes.signal)
    blocks = covariance.reshape(1, -1, size, size)
    white = jax.lax.rsqrt(blocks) if size == 1 else jnp.linalg.inv(jnp.linalg.cholesky(blocks))
    shifts = white @ jax.vmap(of_mean)(slopes.signal).reshape(count, -1, size, 1)
    swells = (
        white @ jax.vmap(of_covariance)(slopes.spread).reshape(count, -1, size, size) @ white.mT
    )
    rows = jnp.concatenate([shifts.reshape(count, -1), swells.reshape(count, -1) / 2**0.5], axis=1)
    return precise_matmul(rows, rows.T)
