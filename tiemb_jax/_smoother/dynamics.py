"""How a state changes along its track, in the form that compiled messages take."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tiemb_jax._maths.programs import program
from tiemb_jax._models.protocols import Motion


class Traits(NamedTuple):
    """For each trait: its mean, the variances of `FreeSpot`, and the range of the outliers."""

    mean: Any
    spread: Any
    drift: Any
    flicker: Any
    range: Any


class Dynamics(NamedTuple):
    """All that messages along a track depend on."""

    motion: Motion
    mean: Any
    variance: Any
    """[groups, entries]: of a newborn's motion. Its position is centred on its first state."""
    traits: Traits


def each_mode(
    motion: Motion, mean: Array, covariance: Array, elapsed: Array
) -> tuple[Array, Array, Array]:
    """For Gaussians [modes, ...], the mean after some time in each mode, and F and Q."""
    if not motion.mode_names:
        moved, transition, noise = motion.linearised(mean[0], covariance[0], elapsed)
        return moved[None], transition[None], noise[None]
    _, transitions, noises = motion.modes(elapsed)
    return (transitions * mean[:, None]).sum(axis=2), transitions, noises


def mode_shares(motion: Motion) -> Array:
    """The probability of each mode for a newborn. A motion with none has one."""
    return motion.mode_shares() if motion.mode_names else jnp.ones(1)


@program()
def strays_of(dynamics: Dynamics) -> tuple[Array, Array]:
    """The variances of each entry's change in a period: by chance, and by the velocity."""
    motion, mean, variance = dynamics.motion, dynamics.mean.ravel(), dynamics.variance.ravel()
    shares, unit = mode_shares(motion), jnp.eye(len(mean))
    means, spreads = (jnp.broadcast_to(a, (len(shares), *a.shape)) for a in (mean, variance * unit))
    _, transition, noise = each_mode(motion, means, spreads, jnp.asarray(motion.period))
    parts = (noise * unit).sum(axis=2), ((transition - unit) ** 2 * variance).sum(axis=2)
    chance, velocity = (jnp.where(shares[:, None] > 0, own, 0).max(axis=0) for own in parts)
    return chance, velocity
