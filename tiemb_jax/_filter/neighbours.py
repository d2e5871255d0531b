"""The few components whose uncertainty matters most to each one, in linear time."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.batching import apart
from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.loops import kept
from tiemb_jax._maths.pytrees import take
from tiemb_jax._maths.small import total
from tiemb_jax._models.footprint import separation, width_of
from tiemb_jax._models.model import Model

# A component less likely than this, such as a fixed birth, has a negligible covariance.
LEAST_PRESENCE = 1e-3
# Up to this many slots, comparing all pairs is quicker than sorting.
_ALL_PAIRS = 64
# The most components considered in half a window. More could not be told apart anyway.
_PER_BUCKET = 6


class Neighbours(NamedTuple):
    """Some slots, and whether each is really a neighbour."""

    slots: Array
    real: Array


class Candidates(NamedTuple):
    """For each slot [slots, count], others that include all near ones."""

    slots: Array
    distance: Array
    """In widths of the signal, squared. It is infinite where there is no candidate."""

    def within(self, widths: Array | float) -> Array:
        return self.distance < widths**2

    def nearest(self, slot: Array, count: int) -> Neighbours:
        slots, distance = take(self, slot)
        if count == 1:
            return Neighbours(slots[distance.argmin()][None], (distance.min() < jnp.inf)[None])
        nearness, best = jax.lax.top_k(-distance, min(count, len(slots)))
        return kept(Neighbours(slots[best], nearness > -jnp.inf))


def candidates(model: Model, plan: Plan, place: Array, usable: Array) -> Candidates:
    """The `usable` slots that may be near each slot's place."""
    place, own = jax.lax.stop_gradient(place), jnp.arange(len(usable), dtype=jnp.int32)
    if len(usable) <= _ALL_PAIRS or not plan.windowed:
        slots, places = jnp.where(usable, own, -1)[None], list(place.T[:, None])
    else:
        slots, places = _from_buckets(model, plan, place, usable)
    footprint, width = plan.footprint, jnp.ones_like(place[0])
    if footprint.placed_by is not None:
        width = jnp.nan_to_num(jax.lax.stop_gradient(width_of(model, footprint)), posinf=1e9)
    distance = total(
        (separation(model, footprint, axis, others - place[:, axis, None]) / width[axis]) ** 2
        for axis, others in enumerate(places)
    )
    distance = jnp.where((slots >= 0) & (slots != own[:, None]), distance, jnp.inf)
    return Candidates(jnp.broadcast_to(jnp.maximum(slots, 0), distance.shape), distance)


def _from_buckets(
    model: Model, plan: Plan, place: Array, usable: Array
) -> tuple[Array, list[Array]]:
    """Sort the slots into buckets half a window wide, and give those around each one's own."""
    shape, dtype, (count, axes) = np.array(plan.sensor_shape), place.dtype, place.shape
    sizes = np.maximum(shape // (np.array(plan.window) // 2 + 1), 1).astype(np.int32)
    cell = jnp.floor((jnp.nan_to_num(place) + 0.5) * (sizes / shape).astype(dtype)[None])
    last, periodic = (sizes - 1).astype(dtype)[None], np.array(model.geometry.periodic)[None]
    cell = jnp.where(periodic, cell % (last + 1), jnp.clip(cell, 0, last)).astype(jnp.int32)
    strides = [math.prod(sizes[a + 1 :].tolist()) for a in range(axes)]
    buckets = math.prod(sizes.tolist())
    bucket = jnp.where(usable, total(cell[:, a] * strides[a] for a in range(axes)), buckets)
    slots = jnp.arange(count, dtype=jnp.int32)

    def next_rank(rank: Array, ranks: Array) -> Array:
        waiting = jnp.where(ranks == _PER_BUCKET, slots, count)
        first = jnp.full(buckets + 1, count, jnp.int32).at[bucket].min(waiting)
        return jnp.where(first[bucket] == slots, rank, ranks)

    # A few scatters find each slot's rank in its bucket sooner than a sort does.
    ranks = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(_PER_BUCKET), next_rank, jnp.full_like(slots, _PER_BUCKET)
    )
    rows = jnp.concatenate([slots[:, None].astype(dtype), place], axis=1)
    table = jnp.full((1 + axes, buckets, _PER_BUCKET), -1, dtype)
    table = table.at[:, bucket, ranks].set(rows.T, mode="drop")
    # Buckets are taken round every edge. Where the grid does not wrap, those are merely far away.
    steps = np.array(list(itertools.product(*((0, 1, -1)[:size] for size in sizes))), np.int32)
    around = total(
        (cell[:, a, None] + steps[None, :, a]) % int(sizes[a]) * strides[a] for a in range(axes)
    )
    found = apart(model, lambda: [take(plane, around) for plane in table])
    members, *places = (plane.reshape(count, -1) for plane in found)
    return members.astype(jnp.int32), places
