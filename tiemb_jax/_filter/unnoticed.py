"""The targets that are in the scene, but that no component follows yet.

A dim target starts a component only in a lucky frame. Until then it stays in the Poisson part of
the prior, where it adds to that frame's births.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.birth import birth_probability
from tiemb_jax._filter.plan import Plan
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.extent import birth_box, initial_count
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, hidden, observed_entries
from tiemb_jax._models.signal import GaussianSpot

# A target too dim to be followed would otherwise fill every slot with noise.
_LONGEST_WAIT = 8.0


def spot_width(signal: GaussianSpot, grid: Grid) -> Array:
    """The deviation along x and y of a birth that the matched filter finds."""
    return jnp.maximum(signal.width, jnp.abs(grid.spacing)) / 2


def mean_wait(model: Model, plan: Plan) -> Array:
    """How many frames a target spends in the scene up to the one in which it is noticed."""
    signal, grid, birth, noise = model.signal, model.geometry, model.birth, model.noise
    if plan.spot_radius is None:
        return jnp.ones((), model.filter.precision)
    assert isinstance(signal, GaussianSpot) and isinstance(birth, DataBirth)
    assert isinstance(grid, Grid)
    middle = grid.position(*(jnp.int32(size // 2) for size in plan.sensor_shape))
    state = jnp.stack([*middle, signal.amplitude][: len(observed_entries(model))])
    spot = hidden(model, state, grid.coordinates(plan.sensor_shape)).signal
    empty = jnp.zeros((), spot.dtype)
    # One frame's log likelihood ratio at a target is about normal, with this variance and half
    # of it for its mean.
    energy = ((noise.mean_of(spot) - noise.mean_of(empty)) ** 2 / noise.covariance_of(empty)).sum()
    chance = birth_probability(spot_width(signal, grid), birth.rate / _area(model, plan))
    wait = jnp.ones_like(empty)
    for _ in range(3):  # The longer the wait, the greater the prior, and so the shorter the wait.
        needed = jnp.log(model.filter.prune_threshold / (chance * wait))
        missed = jax.scipy.special.ndtr((needed - energy / 2) * jax.lax.rsqrt(energy + 1e-6))
        wait = jnp.sqrt(wait / jnp.maximum(1 - model.motion.survival * missed, 1 / _LONGEST_WAIT))
    return jax.lax.stop_gradient(wait.astype(spot.dtype))


def unnoticed_density(model: Model, plan: Plan, number: Array) -> Array:
    """The expected number of such targets in frame `number`, for each unit of area."""
    birth, wait = model.birth, mean_wait(model, plan)
    assert isinstance(birth, DataBirth)
    first, steady = jnp.maximum(initial_count(model, birth), birth.rate), birth.rate * wait
    left = jnp.where(number == 0, 1, (1 - 1 / wait) ** number.astype(wait.dtype))
    return (left * first + (1 - left) * steady) / _area(model, plan)


def _area(model: Model, plan: Plan) -> Array:
    low, high = birth_box(model, plan.sensor_shape)
    return jnp.prod(high - low)
