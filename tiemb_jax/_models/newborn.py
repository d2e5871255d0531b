"""What a model says of new targets: where they are, how many, and in what state."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from scipy.special import ndtri

from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.model import Model, own_entries, position_entries
from tiemb_jax._models.radar import RadarGrid

Shape = tuple[int, ...]


class Bernoulli(NamedTuple):
    """Bernoulli components over the whole state, along a leading axis."""

    probability: Array
    mean: Array
    covariance: Array


def listed_births(model: Model) -> Bernoulli:
    """The components of the multi-Bernoulli birth, (1) and (105)."""
    own, priors = own_entries(model), []
    for component in model.birth.bernoulli():
        probability, mean, variance = (
            jnp.asarray(value, own.mean.dtype)
            for value in (component.probability, component.mean, component.variance)
        )
        covariance = variance if variance.ndim == 2 else jnp.diag(variance)
        if len(own.mean):
            mean = jnp.concatenate([mean, own.mean])
            covariance = block_diag(covariance, jnp.diag(own.spread**2))
        priors.append((probability, mean, covariance))
    return Bernoulli._make(map(jnp.stack, zip(*priors, strict=True)))


def newborn_moments(model: Model, shape: Shape) -> tuple[Array, Array]:
    """The mean of a newborn's whole state, and the variance of each entry.

    A uniform position is given the Gaussian that has the same density at its middle.
    """
    birth, own = model.birth.poisson(), own_entries(model)
    if birth is None:
        listed = listed_births(model)
        return listed.mean[0], jnp.diag(listed.covariance[0])
    dtype, size = own.mean.dtype, len(model.motion.state_names)
    speed = birth.speed
    if speed is None and isinstance(model.geometry, RadarGrid):
        speed = model.geometry.usual_speed(shape)
    if speed is None:
        speed = signal_scale(model, shape) / (2 * model.motion.period)
    mean = jnp.zeros(size, dtype) if birth.mean is None else jnp.asarray(birth.mean, dtype)
    own_choice = model.motion.newborn_variances()
    usual = [own_choice.get(name, speed**2) for name in model.motion.state_names]
    variance = jnp.asarray(usual if birth.variance is None else birth.variance)
    (low, high), positions = birth_box(model, shape), np.array(position_entries(model), np.int32)
    mean = mean.at[positions].set((low + high) / 2)
    variance = variance.astype(dtype).at[positions].set((high - low) ** 2 / (2 * np.pi))
    return jnp.concatenate([mean, own.mean]), jnp.concatenate([variance, own.spread**2])


def spread_newborns(model: Model, shape: Shape, count: int) -> Array:
    """States [count, n] that cover the density of `newborn_moments` evenly, with no randomness."""
    mean, variance = newborn_moments(model, shape)
    # Multiples of the powers of this root fill a cube more evenly than random points do.
    root = np.roots([1, *[0] * (len(mean) - 1), -1, -1]).real.max()
    shares = (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, len(mean) + 1))) % 1
    offsets = ndtri(np.clip(shares, 0.003, 0.997))
    if model.birth.poisson() is not None:
        positions = list(position_entries(model))
        offsets[:, positions] = (shares[:, positions] - 0.5) * (2 * np.pi) ** 0.5
    return mean[None] + offsets.astype(mean.dtype) * jnp.sqrt(variance)[None]


def signal_scale(model: Model, shape: Shape) -> Array:
    """The distance over which a target's signal changes, or else that between sensors."""
    scale, birth = model.signal.length_scale(model.geometry), model.birth.poisson()
    if isinstance(grid := model.geometry, RadarGrid) and (spot := model.signal.gaussian()):
        return jnp.broadcast_to(spot[1], (grid.rank,))[grid.axes.index("range")]
    if scale is not None:
        return scale
    if birth is not None and birth.resolution is not None:
        return 2 * birth.resolution
    low, high = sensor_box(model, shape)
    side = jnp.max(high - low)
    return jnp.where(side > 0, side, 1) / math.prod(shape) ** (1 / len(low))


def sensor_box(model: Model, shape: Shape) -> tuple[Array, Array]:
    """The low and high corners of the box around the sensors, along the axes of the motion."""
    points, axes = model.signal.points_per_sensor, len(position_entries(model))
    low, high = (corner.reshape(points, -1)[:, :axes] for corner in model.geometry.bounds(shape))
    return low.min(axis=0), high.max(axis=0)


def birth_box(model: Model, shape: Shape) -> tuple[Array, Array]:
    """The low and high corners of the box that births from the data are uniform over."""
    region = model.motion.region
    return sensor_box(model, shape) if region is None else (region[:, 0], region[:, 1])


def initial_count(model: Model, birth: DataBirth) -> Array:
    """The expected number of targets in the first frame."""
    if birth.initial is not None:
        return birth.initial
    dying = 1 - model.motion.survival
    return birth.rate / (jnp if traced(dying) else np).maximum(dying, 0.01)


def birth_rate(birth: DataBirth, gap: Array | None) -> Array:
    """The expected births in a frame. One that shares its time with the last has a period's."""
    return birth.rate if gap is None else birth.rate * jnp.where(gap > 0, gap, 1)
