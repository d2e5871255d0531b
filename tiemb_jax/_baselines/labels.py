"""A labelled multi-Bernoulli density held as particles, and its prediction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.batching import first_true
from tiemb_jax._maths.pytrees import take
from tiemb_jax._maths.small import matvec, precise_matmul
from tiemb_jax._models.dynamics import linearised_motion, survival
from tiemb_jax._models.footprint import Footprint
from tiemb_jax._models.model import Model
from tiemb_jax._models.newborn import listed_births

# How much of its own value a constant amplitude keeps at each frame.
_SHRINKAGE = 0.98


class Labels(NamedTuple):
    """Bernoulli components, padded along a leading axis of slots."""

    valid: Array
    track: Array
    """A number that is unique in the run, or -1 until the label is first reported."""
    start: Array
    existence: Array
    particles: Array
    """[slots, particles, n]"""
    weights: Array
    """[slots, particles]: they sum to 1, and are equal after the prediction."""


def empty_labels(model: Model, slots: int) -> Labels:
    """Empty slots. They are NumPy's, so that nothing compiles."""
    dtype, count = np.dtype(model.filter.precision), model.filter.particles
    fields: Any = (
        np.zeros(slots, bool),
        np.full(slots, -1, np.int32),
        np.zeros(slots, np.int32),
        np.zeros(slots, dtype),
        np.zeros((slots, count, len(model.state_names)), dtype),
        np.full((slots, count), 1 / count, dtype),
    )
    return Labels._make(fields)


def fold(wanted: Array, body: Any, carry: Any) -> Any:
    """`carry = body(index, carry)` for each true entry of `wanted`, so the rest cost nothing."""
    order, count = first_true(wanted), wanted.sum(dtype=jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), count, lambda i, c: body(order[i], c), carry)


def strata(key: Array, count: int, dtype: Any) -> Array:
    """Evenly spaced points of (0, 1) in random order, so that labels pair up independently."""
    order_key, shift_key = jax.random.split(key)
    order = jax.random.permutation(order_key, jnp.arange(count, dtype=jnp.int32))
    return (order.astype(dtype) + jax.random.uniform(shift_key, (), dtype)) / count


def resample(weights: Array, points: Array) -> Array:
    """Systematic resampling: the index of the particle whose share holds each point."""
    edges = jnp.cumsum(weights)
    index = jnp.searchsorted(edges, points * edges[-1]).astype(jnp.int32)
    return jnp.minimum(index, len(weights) - 1)


def predict(
    model: Model, footprint: Footprint, labels: Labels, key: Array, frame: Array, gap: Array | None
) -> tuple[Labels, Array]:
    """Resample and move the survivors, and add the births. Also returns the slots needed."""
    births, size = listed_births(model), labels.particles.shape[-1]
    roots = jax.vmap(_root)(births.covariance)
    count, dtype = model.filter.particles, labels.weights.dtype
    rank = jnp.cumsum(~labels.valid, dtype=jnp.int32) - 1
    entering = ~labels.valid & (rank < len(roots))

    linear = model.motion.linear

    def transition(state: Array) -> tuple[Array, Array, Array]:
        return linearised_motion(model, state, jnp.zeros((size, size), dtype), gap)

    def move(slot: Array, labels: Labels) -> Labels:
        label, new = take(labels, slot), entering[slot]
        birth = jnp.where(new, rank[slot], 0)
        order_key, noise_key, jitter_key = jax.random.split(jax.random.fold_in(key, slot), 3)
        normal = jax.random.normal(noise_key, label.particles.shape, dtype)
        moved, _, noise = jax.vmap(transition, out_axes=(0, 0, None if linear else 0))(
            label.particles
        )
        weights = label.weights * jax.vmap(lambda x: survival(model, footprint, x, gap))(moved)
        chosen = resample(weights, strata(order_key, count, dtype))
        if linear:
            steps = precise_matmul(normal, _root(noise).T)
        else:
            steps = matvec(jax.vmap(_root)(noise[chosen]), normal)
        moved = moved[chosen]
        for index, entry in enumerate(
            model.signal.own_entries().values(), len(model.motion.state_names)
        ):
            moved = _jittered(jitter_key, moved, index, entry.drift)
            jitter_key = jax.random.fold_in(jitter_key, index)
        born = births.mean[birth][None] + precise_matmul(normal, roots[birth].T)
        label = Labels(
            valid=jnp.bool_(True),
            track=jnp.where(new, -1, label.track),
            start=jnp.where(new, frame, label.start),
            existence=jnp.where(
                new, births.probability[birth], jnp.minimum(label.existence * weights.sum(), 1)
            ),
            particles=jnp.where(new, born, moved + steps),
            weights=jnp.full(count, 1 / count, dtype),
        )
        return jax.tree.map(lambda old, value: old.at[slot].set(value), labels, label)

    needed = labels.valid.sum(dtype=jnp.int32) + len(roots)
    labels = fold(labels.valid | entering, move, labels)
    return labels._replace(valid=labels.valid & (labels.existence != 0)), needed


def _root(covariance: Array) -> Array:
    """A square root that allows a singular matrix, and entries of very different sizes."""
    scale = jnp.sqrt(jnp.diag(covariance))
    safe = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(covariance / jnp.outer(safe, safe))
    return scale[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]


def _jittered(key: Array, particles: Array, entry: int, drift: Array) -> Array:
    """Jitter an amplitude that does not drift, keeping its mean and variance.

    Otherwise resampling would soon leave a single value.
    """
    amplitude = particles[:, entry]
    normal = jax.random.normal(key, amplitude.shape, amplitude.dtype)
    jittered = _SHRINKAGE * amplitude + (1 - _SHRINKAGE) * amplitude.mean()
    jittered += (1 - _SHRINKAGE**2) ** 0.5 * amplitude.std() * normal
    return particles.at[:, entry].set(jnp.where(drift > 0, amplitude, jittered))
