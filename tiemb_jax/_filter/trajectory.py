"""The Gaussian density of one trajectory: birth, prediction and the L-scan update."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.state import Trajectory
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.small import cholesky, invert_lower, matmul, matvec
from tiemb_jax._models.model import pick


def begin_trajectory(mean: Array, covariance: Array, lags: int) -> Trajectory:
    """A trajectory of one state. The lags before its start repeat it and are never read."""
    blocks = jnp.broadcast_to(covariance, (lags, *covariance.shape))
    return Trajectory(jnp.broadcast_to(mean, (lags, *mean.shape)), blocks, blocks)


def predict_trajectory(
    trajectory: Trajectory, mean: Array, transition: Array, noise: Array
) -> Trajectory:
    """Append the predicted state, (102) and (103), and let the oldest leave the window."""
    cross = matmul(trajectory.cross, transition.T[None])
    covariance = matmul(transition, cross[0]) + noise
    covariance = (covariance + covariance.T) / 2
    newest = Trajectory(mean, covariance, covariance)
    return jax.tree.map(
        lambda new, past: jnp.concatenate([new[None], past[:-1]]),
        newest,
        trajectory._replace(cross=cross),
    )


def marginal(trajectory: Trajectory, entries: tuple[int, ...]) -> Gaussian:
    """The density of some entries of the newest state, as in (43)."""
    covariance = pick(pick(trajectory.covariance[0], entries), entries, axis=0)
    return Gaussian(pick(trajectory.mean[0], entries), cholesky(covariance))


def update_trajectory(
    trajectory: Trajectory, entries: tuple[int, ...], prior: Gaussian, posterior: Gaussian
) -> Trajectory:
    """Carry an update of some entries of the newest state to all the rest, (126) to (129).

    `posterior` is in the coordinates in which `prior`, their marginal, is standard normal.
    """
    lags, n = trajectory.mean.shape
    gain = matmul(pick(trajectory.cross, entries), invert_lower(prior.root).T[None])
    shrunk = matmul(gain, posterior.root[None])
    # Given the updated entries, their own covariance is exactly 0. Setting it so, and rounding the
    # other variances up, keeps the result positive when it is far smaller than the prior.
    free = np.ones((lags, n), bool)
    free[0, list(entries)] = False
    rounding = 1 + 4 * jnp.finfo(gain.dtype).eps * np.eye(n, dtype=gain.dtype)[None]

    def update(block: Array, other: slice) -> Array:
        left = block - matmul(gain, gain[other].mT)
        left = jnp.where(free[:, :, None] & free[other, None, :], left, 0)
        return left + matmul(shrunk, shrunk[other].mT)

    covariance = update(trajectory.covariance * rounding, slice(None))
    cross = jnp.concatenate([covariance[:1], update(trajectory.cross, slice(1))[1:]])
    return Trajectory(trajectory.mean + matvec(gain, posterior.mean[None]), covariance, cross)
