"""The entry of new components into free slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.batching import first_true
from tiemb_jax._filter.existence import begin_existence
from tiemb_jax._filter.state import Components
from tiemb_jax._filter.trajectory import begin_trajectory
from tiemb_jax._maths.pytrees import select, take
from tiemb_jax._models.model import Model
from tiemb_jax._models.newborn import Bernoulli, listed_births


class Births(NamedTuple):
    """Bernoulli priors, best first, and which of them are real."""

    priors: Bernoulli
    real: Array
    found: Array
    """How many were found. It may exceed those that are listed."""


def fixed_births(model: Model) -> Births:
    """The paper's birth components, (105)."""
    priors = listed_births(model)
    return Births(priors, jnp.ones(len(priors.mean), bool), jnp.int32(len(priors.mean)))


def admit(
    model: Model, components: Components, births: Births, frame: Array
) -> tuple[Components, Array, Array]:
    """Put births into free slots, as in (22). Also returns those slots, and how many all need."""
    free = ~components.valid
    rank = jnp.cumsum(free, dtype=jnp.int32) - 1
    entering = free & (rank < births.real.sum(dtype=jnp.int32))
    chosen = first_true(births.real)[jnp.where(entering, rank, 0)]
    probability, mean, covariance = take(births.priors, chosen)
    lags = components.trajectory.mean.shape[1]
    newborn = Components(
        valid=entering,
        track=jnp.full_like(components.track, -1),
        start=jnp.full_like(components.start, frame),
        existence=begin_existence(probability, frame),
        trajectory=jax.vmap(lambda m, p: begin_trajectory(m, p, lags))(mean, covariance),
    )
    if components.lit is not None:
        newborn = newborn._replace(lit=jnp.ones_like(components.lit))
    if components.modes is not None:
        shares = jnp.broadcast_to(model.motion.mode_shares(), components.modes.shape)
        newborn = newborn._replace(modes=shares)
    needed = components.valid.sum(dtype=jnp.int32) + births.found
    return select(entering, newborn, components), entering, needed
