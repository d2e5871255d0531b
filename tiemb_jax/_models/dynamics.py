"""The whole state from frame to frame: the motion's entries, then the signal's own.

A `gap` is the time since the last frame in periods, or None for exactly one.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from tiemb_jax._models.footprint import Footprint, folded, in_view
from tiemb_jax._models.model import (
    Model,
    own_entries,
    own_kinds,
    pick,
    position_entries,
    velocity_entries,
)
from tiemb_jax._models.newborn import spread_newborns


def linearised_motion(
    model: Model, mean: Array, covariance: Array, gap: Array | None
) -> tuple[Array, Array, Array]:
    """The predicted mean, F and Q of a Gaussian over the whole state."""
    motion, n = model.motion, len(model.motion.state_names)
    elapsed = None if gap is None else motion.period * gap
    return with_own_entries(
        model, mean, gap, *motion.linearised(mean[:n], covariance[:n, :n], elapsed)
    )


def with_own_entries(
    model: Model, mean: Array, gap: Array | None, predicted: Array, transition: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The mean, F and Q of the motion's entries, followed by those of the signal's."""
    if len(predicted) == len(mean):
        return predicted, transition, noise
    own, values, time = own_entries(model), mean[len(predicted) :], 1 if gap is None else gap
    drift, kept = own.drift**2 * time, jnp.ones_like(values)
    if (scaled := own_kinds(model, "scale", "signed scale")).any():
        drift *= jnp.where(scaled, values / jnp.where(scaled, own.mean, 1), 1) ** 2
    if (steady := own_kinds(model, "steady")).any():
        kept = jnp.where(steady, jnp.exp(-drift / (2 * own.spread**2 + 1e-30)), 1)
        drift = jnp.where(steady, own.spread**2 * (1 - kept**2), drift)
        values = own.mean + kept * (values - own.mean)
    return (
        jnp.concatenate([predicted, values]),
        block_diag(transition, jnp.diag(kept)),
        block_diag(noise, jnp.diag(drift)),
    )


def stray_variances(model: Model, shape: tuple[int, ...], gap: Array | None) -> Array:
    """[axes, 2]: by how much a newborn's position and velocity leave a straight course."""
    motion, size = model.motion, len(model.motion.state_names)
    elapsed = jnp.asarray(motion.period * (1 if gap is None else gap))

    def one(state: Array) -> Array:
        mean, _, noise = motion.linearised(
            state, 1e-12 * jnp.eye(size, dtype=state.dtype), None if gap is None else elapsed
        )
        change, rows = mean - state, []
        for x, v in zip(position_entries(model), velocity_entries(model), strict=True):
            drift, turn = (
                (0, 0) if v is None else (state[v] * elapsed, change[v] ** 2 + noise[v, v])
            )
            rows.append(jnp.array([(change[x] - drift) ** 2 + noise[x, x], turn], state.dtype))
        return jnp.stack(rows)

    return jax.vmap(one)(spread_newborns(model, shape, 16)[:, :size]).mean(axis=0)


def survival(
    model: Model, footprint: Footprint, predicted: Array, gap: Array | None = None
) -> Array:
    """pˢ of a target whose predicted state is given."""
    motion = model.motion
    probability = motion.survival if gap is None else motion.survival**gap
    if motion.survival_factor is not None:
        factor = jnp.asarray(motion.survival_factor(predicted), predicted.dtype)
        probability = probability * jnp.clip(factor, 0, 1)
    possible = visible(model, predicted) & in_region(model, footprint, predicted)
    # Where births come from the data and no region is given, the frame is the region.
    if motion.region is None and model.birth.poisson() is not None and not footprint.shared:
        possible &= in_view(model, footprint, pick(predicted, footprint.entries))
    return jnp.where(possible, probability, 0)


def in_region(model: Model, footprint: Footprint, state: Array) -> Array:
    """Whether a state is inside `motion.region`, if there is one."""
    region = model.motion.region
    if region is None:
        return jnp.bool_(True)
    position = folded(model, footprint, pick(state, position_entries(model)))
    return ((position >= region[:, 0]) & (position <= region[:, 1])).all()


def visible(model: Model, state: Array) -> Array:
    """Whether the signal's own entries, which come last, are above their floors."""
    if not model.signal.own_entries():
        return jnp.bool_(True)
    least = own_entries(model).least
    values = state[-len(least) :]
    return (jnp.where(own_kinds(model, "signed scale"), abs(values), values) >= least).all()
