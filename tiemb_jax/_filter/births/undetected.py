"""The targets that are in the scene, but that no component follows yet.

A dim target starts a component only in a lucky frame. Until then it stays in the Poisson part of
the prior, where it adds to that frame's births.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.births.pieces import Template, birth_probability
from tiemb_jax._models.model import Model

# A target too dim to be followed would otherwise fill every slot with noise.
_LONGEST_WAIT = 8.0


def mean_wait(model: Model, template: Template, rate: Array, lasting: Array) -> Array:
    """How many frames a target spends in the scene up to the one in which it is detected."""
    noise, spot = template.noise, template.signal
    empty = jnp.zeros((), spot.dtype)
    # One frame's log likelihood ratio at a target is about normal, with this variance and half
    # of it for its mean.
    energy = ((noise.mean_of(spot) - noise.mean_of(empty)) ** 2 / noise.covariance_of(empty)).sum()
    chance, wait = birth_probability(rate * template.share), jnp.ones_like(empty)
    for _ in range(3):  # The longer the wait, the greater the prior, and so the shorter the wait.
        needed = jnp.log(model.filter.prune_threshold / (chance * wait))
        missed = jax.scipy.special.ndtr((needed - energy / 2) * jax.lax.rsqrt(energy + 1e-6))
        wait = jnp.sqrt(wait / jnp.maximum(1 - lasting * missed, 1 / _LONGEST_WAIT))
    return jax.lax.stop_gradient(wait.astype(spot.dtype))


def undetected_count(initial: Array, rate: Array, wait: Array, number: Array) -> Array:
    """The expected number of such targets in frame `number`."""
    left = jnp.where(number == 0, 1, (1 - 1 / wait) ** number.astype(wait.dtype))
    return left * jnp.maximum(initial, rate) + (1 - left) * rate * wait
