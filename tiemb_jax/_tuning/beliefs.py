"""What each slot said of the present frame before it was seen, and after."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.existence import predict_existence
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.pytrees import select, take
from tiemb_jax._maths.small import cholesky, matmul
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.dynamics import linearised_motion
from tiemb_jax._models.footprint import places_of
from tiemb_jax._models.model import pick, position_entries
from tiemb_jax._models.newborn import (
    birth_box,
    birth_rate,
    initial_count,
    listed_births,
    newborn_moments,
    signal_scale,
)
from tiemb_jax._tuning.sweep import Step

# No event is taken as less likely than this, so that rounding in r cannot cost without bound.
_LEAST_LOG = -60.0
# A uniform birth is, around a newborn, a Gaussian of this many times the signal's scale.
_BROAD = 4.0


class Prior(NamedTuple):
    """Log weights of a target being present and absent, and its Gaussian if it is present."""

    present: Array
    absent: Array
    mean: Array
    covariance: Array


class Beliefs(NamedTuple):
    """Densities [slots, ...] over the entries of the state that the signal reads."""

    presence: Array
    """The probability, after the frame, that the target is in it."""
    place: Array
    prior: Gaussian
    posterior: Gaussian
    """Its spread only says where the signal is sampled."""


def beliefs_of(step: Step) -> tuple[Beliefs, Array]:
    """The beliefs, and minus the Kullback-Leibler divergence in which targets are present."""
    model, info, (prior, no_birth) = step.model, step.info, priors(step)
    presence, entries = info.alive, step.before.plan.footprint.entries
    terms = sum(
        share * (jnp.maximum(weight, _LEAST_LOG) - jnp.log(jnp.maximum(share, 1e-12)))
        for share, weight in ((presence, prior.present), (1 - presence, prior.absent))
    )

    def density(mean: Array, covariance: Array) -> Gaussian:
        block = pick(pick(covariance, entries), entries, axis=1)
        unit = jnp.broadcast_to(jnp.eye(len(entries), dtype=block.dtype), block.shape)
        return Gaussian(pick(mean, entries), jax.vmap(cholesky)(select(presence > 0, block, unit)))

    mean = info.mean[:, 0]
    before, after = density(prior.mean, prior.covariance), density(mean, info.covariance[:, 0])
    position = pick(mean, position_entries(model))
    footprint = step.before.plan.footprint
    crowd = _crowd(presence, position, signal_scale(model, footprint.shape))
    after = after._replace(root=after.root * jax.lax.rsqrt(crowd)[:, None, None])
    place = places_of(model, footprint, after.mean)
    return Beliefs(presence, place, before, after), jnp.sum(terms) + no_birth


def _crowd(presence: Array, position: Array, scale: Array) -> Array:
    """How many targets share each one's spot, itself included.

    The filter leaves each of a crowd vague, as it drops what the frames say of them jointly. Their
    signals would be blurred by that, and pass for dimmer and wider ones, so they share one spread.
    """
    distances = ((position[:, None] - position[None]) ** 2).sum(axis=-1)
    overlaps = presence[None] * jnp.exp(-distances / (4 * scale**2))
    return 1 + jnp.where(np.eye(len(presence), dtype=bool), 0, overlaps).sum(axis=1)


def priors(step: Step) -> tuple[Prior, Array]:
    """The prior of each slot, and the log probability that the frame has no birth."""
    model, entering = step.model, ~step.before.components.valid
    if (birth := model.birth.poisson()) is None:
        newborn, no_birth = _fixed(step)
    else:
        newborn, no_birth = _from_data(step, birth)
        if listed := len(model.birth.bernoulli()):  # Those take the first free slots.
            fixed, none_fixed = _fixed(step)
            newborn = select(jnp.cumsum(entering) <= listed, fixed, newborn)
            no_birth = no_birth + none_fixed
    return select(step.before.components.valid, survivors(step), newborn), no_birth


def survivors(step: Step) -> Prior:
    """The prediction of the components that the last frame left."""
    components = step.before.components
    assert step.info.survival is not None
    existence = predict_existence(components.existence, step.info.survival, step.info.frame, False)
    mean, covariance = components.trajectory.mean[:, 0], components.trajectory.covariance[:, 0]
    mean, transition, noise = jax.vmap(lambda m, p: linearised_motion(step.model, m, p, step.gap))(
        mean, covariance
    )
    return Prior(
        existence.alive,
        jnp.logaddexp(existence.absent, existence.ended),
        mean,
        matmul(matmul(transition, covariance), transition.mT) + noise,
    )


def _fixed(step: Step) -> tuple[Prior, Array]:
    """Each free slot's birth, as odds, and the log probability of no birth."""
    births, free = listed_births(step.model), ~step.before.components.valid
    rank = jnp.clip(jnp.cumsum(free, dtype=jnp.int32) - 1, 0, len(births.mean) - 1)
    probability, mean, covariance = take(births, rank)
    odds = jnp.log(probability) - jnp.log1p(-probability)
    return Prior(odds, jnp.zeros_like(odds), mean, covariance), jnp.log1p(-births.probability).sum()


def _from_data(step: Step, birth: DataBirth) -> tuple[Prior, Array]:
    """The Poisson birth around each slot's estimate, and the log probability of no birth."""
    model, info = step.model, step.info
    shape, rate = step.before.plan.sensor_shape, birth_rate(birth, step.gap)
    expected = jnp.where(info.frame == 0, jnp.maximum(initial_count(model, birth), rate), rate)
    (low, high), (mean, variance) = birth_box(model, shape), newborn_moments(model, shape)
    width = _BROAD * signal_scale(model, shape)
    uniform = np.isin(np.arange(len(mean)), position_entries(model))
    means = jnp.where(uniform[None], info.mean[:, 0], mean[None])
    covariance = jnp.diag(jnp.where(uniform, width**2, variance))
    density = jax.vmap(lambda x: jnp.asarray(model.birth.relative_density(x), x.dtype))(means)
    mass = (
        jnp.log(expected * jnp.maximum(density, 1e-30))
        + jnp.log(float(np.sqrt(2 * np.pi)) * width / (high - low)).sum()
    )
    return Prior(
        mass, jnp.zeros_like(mass), means, jnp.tile(covariance, (len(means), 1, 1))
    ), -expected
