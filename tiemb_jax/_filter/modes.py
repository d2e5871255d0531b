"""Motion that switches between modes.

The frame updates one Gaussian, with the moments of all modes' predictions. What that update learnt
then weighs and corrects each mode, and they are merged again.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.state import Trajectory
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.small import cholesky, invert_lower, log_diagonal, matmul, matvec
from tiemb_jax._models.dynamics import with_own_entries
from tiemb_jax._models.model import Model, pick

# What keeps a measurement's variance finite where a frame has said nothing.
_LEAST_INFORMATION = 1e-3


def _each_mode(model: Model, mean: Array, gap: Array | None) -> tuple[Array, Array, Array, Array]:
    """The chances of switching, and each mode's predicted mean, F and Q over the whole state."""
    switches, *matrices = model.motion.modes(None if gap is None else model.motion.period * gap)

    def one(transition: Array, noise: Array) -> tuple[Array, Array, Array]:
        predicted = matvec(transition, mean[: len(transition)])
        return with_own_entries(model, mean, gap, predicted, transition, noise)

    return switches, *jax.vmap(one)(*matrices)


def _merged(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    mean = (weights[:, None] * means).sum(axis=0)
    away = means - mean[None]
    return mean, (weights[:, None, None] * (covariances + away[:, None] * away[..., None])).sum(0)


def predict_modes(
    model: Model, modes: Array, mean: Array, covariance: Array, gap: Array | None
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The modes' probabilities, and a mean, F and Q that give the moments of their mixture."""
    switches, means, transitions, noises = _each_mode(model, mean, gap)
    modes = matvec(switches.T, modes)
    transition = (modes[:, None, None] * transitions).sum(axis=0)
    away = transitions - transition[None]
    mean, noise = _merged(modes, means, noises + matmul(matmul(away, covariance[None]), away.mT))
    return modes, (mean, transition, noise)


def update_modes(
    model: Model,
    gap: Array | None,
    entries: tuple[int, ...],
    earlier: Trajectory,
    modes: Array,
    densities: tuple[Gaussian, Gaussian],
) -> tuple[Array, Array, Array]:
    """The modes' probabilities after a frame, and the mean and covariance of the newest state.

    `densities` are the prior of some entries, and the posterior where that is standard normal.
    """
    prior, posterior = densities
    unit, whitening = jnp.eye(len(entries), dtype=modes.dtype), invert_lower(prior.root)
    # The measurement that would have turned the one into the other.
    learnt = matmul(posterior.root, posterior.root.T)
    inverse = invert_lower(cholesky((1 + _LEAST_INFORMATION) * unit - learnt))
    error = learnt + matmul(half := matmul(learnt, inverse.T), half.T)
    measured = posterior.mean + matvec(error, posterior.mean)

    def one(mean: Array, transition: Array, noise: Array) -> tuple[Array, Array, Array]:
        covariance = matmul(matmul(transition, earlier.covariance[0]), transition.T) + noise
        cross = matmul(pick(covariance, entries), whitening.T)
        root = invert_lower(cholesky(matmul(whitening, pick(cross, entries, axis=0)) + error))
        surprise = matvec(root, measured - matvec(whitening, pick(mean, entries) - prior.mean))
        gain = matmul(cross, root.T)
        rounding = 1 + 16 * jnp.finfo(gain.dtype).eps * jnp.eye(len(mean), dtype=gain.dtype)
        covariance = covariance * rounding - matmul(gain, gain.T)
        return (
            mean + matvec(gain, surprise),
            covariance,
            log_diagonal(root) - surprise @ surprise / 2,
        )

    means, covariances, logs = jax.vmap(one)(*_each_mode(model, earlier.mean[0], gap)[1:])
    modes = jax.nn.softmax(jnp.where(modes > 0, logs + jnp.log(modes + 1e-30), -1e30))
    return modes, *_merged(modes, means, covariances)
