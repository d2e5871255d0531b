"""A labelled multi-Bernoulli density held as particles, and its prediction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.batching import first_true
from tiemb_jax._filter.births.admit import Births
from tiemb_jax._filter.existence import begin_existence, predict_existence
from tiemb_jax._filter.state import Existence, empty_components
from tiemb_jax._maths.pytrees import put, take
from tiemb_jax._maths.small import matvec, precise_matmul
from tiemb_jax._models.dynamics import linearised_motion, survival
from tiemb_jax._models.footprint import Footprint
from tiemb_jax._models.model import Model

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
    past: Array | None = None
    """For trajectories, [slots, particles, L - 1, n]: the earlier states, newest first."""
    ends: Existence | None = None
    """For trajectories, of which `existence` is only the part that is alive."""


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
    if model.filter.sequential:
        return Labels(*fields)
    past: Any = np.zeros((slots, count, model.filter.lags - 1, len(model.state_names)), dtype)
    return Labels(*fields)._replace(past=past, ends=empty_components(model, (slots,)).existence)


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


def weighted_moments(particles: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of particles [count, n]."""
    mean = precise_matmul(weights, particles)
    offsets = particles - mean[None]
    return mean, precise_matmul(offsets.T, weights[:, None] * offsets)


def predict(
    model: Model, footprint: Footprint, labels: Labels, key: Array, frame: Array, gap: Array | None
) -> tuple[Labels, Array]:
    """Resample and move the survivors. Also returns the pˢ of each."""
    size, count, dtype = labels.particles.shape[-1], model.filter.particles, labels.weights.dtype
    linear = model.motion.linear

    def transition(state: Array) -> tuple[Array, Array, Array]:
        return linearised_motion(model, state, jnp.zeros((size, size), dtype), gap)

    def move(slot: Array, carry: tuple[Labels, Array]) -> tuple[Labels, Array]:
        label = take(carry[0], slot)
        order_key, noise_key, jitter_key = _keys(key, slot)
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
        if label.past is not None:
            past = jnp.concatenate([label.particles[:, None], label.past], axis=1)
            label = label._replace(past=past[chosen, :-1])
        lasting = jnp.minimum(weights.sum(), 1)
        label = label._replace(
            existence=label.existence * lasting,
            particles=moved + steps,
            weights=jnp.full(count, 1 / count, dtype),
        )
        return put(carry, slot, jax.tree.map(lambda a: a[None], (label, lasting)))

    labels, lasting = fold(labels.valid, move, (labels, jnp.ones_like(labels.existence)))
    if labels.ends is not None:
        ends = predict_existence(labels.ends, lasting, frame, model.filter.keeps_ended)
        labels = labels._replace(ends=ends)
    return labels, lasting


def admit(labels: Labels, births: Births, key: Array, frame: Array) -> tuple[Labels, Array]:
    """Draw the particles of births, in free slots. Also returns the slots that all need."""
    rank, count = jnp.cumsum(~labels.valid, dtype=jnp.int32) - 1, births.real.sum(dtype=jnp.int32)

    def enter(slot: Array, labels: Labels) -> Labels:
        old = take(labels, slot)
        probability, mean, covariance = take(births.priors, first_true(births.real)[rank[slot]])
        normal = jax.random.normal(_keys(key, slot)[1], old.particles.shape, mean.dtype)
        new = Labels(
            valid=jnp.bool_(True),
            track=jnp.int32(-1),
            start=frame,
            existence=probability,
            particles=mean[None] + precise_matmul(normal, _root(covariance).T),
            weights=jnp.full_like(old.weights, 1 / len(old.weights)),
            past=None if old.past is None else jnp.zeros_like(old.past),
            ends=None if old.ends is None else begin_existence(probability, frame),
        )
        return put(labels, slot, jax.tree.map(lambda a: jnp.asarray(a)[None], new))

    needed = labels.valid.sum(dtype=jnp.int32) + count
    return fold(~labels.valid & (rank < count), enter, labels), needed


def _keys(key: Array, slot: Array) -> Array:
    return jax.random.split(jax.random.fold_in(key, slot), 3)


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
