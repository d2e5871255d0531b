"""The few components whose uncertainty matters most to each one, in n log n time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.solver import Scene, Targets
from tiemb_jax._maths.small import total
from tiemb_jax._models.geometry import Geometry, Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.signal import GaussianSpot

# A component less likely than this, such as a fixed birth, has a negligible covariance.
_LEAST_PRESENCE = 1e-3
# Up to this many slots, comparing all pairs is quicker than sorting.
_ALL_PAIRS = 64
# The most components considered in a row of three buckets. More could not be told apart anyway.
_PER_ROW = 12
# Spots this many widths apart have a correlation of 0.2.
_OVERLAP = 2.5
# Fits within this many widths of each other have probably found the same spot.
_SAME_SPOT = 1.5


class Directory(NamedTuple):
    """Which slots can be neighbours and, if there are many, a table of them in order of bucket."""

    usable: Array
    table: Array | None = None
    """[2 + axes, slots + padding]: the bucket, the slot and the position, all as floats."""
    firsts: Array | None = None
    """[buckets]: where each begins in the table."""


def _bucket(grid: Grid, plan: Plan, position: Array) -> tuple[Array, int, int]:
    """The number of a position's bucket, the step to the one below, and how many there are.

    A border stays empty.
    """
    size = np.array(plan.window) // 2 + 1
    counts = -(-np.array(plan.sensor_shape) // size)
    place = jnp.nan_to_num(grid.cell(position)) / size.astype(position.dtype)
    row, column = jnp.clip(place, 0, (counts - 1).astype(position.dtype)).astype(jnp.int32) + 1
    stride = int(counts[1]) + 2
    return row * stride + column, stride, stride * (int(counts[0]) + 2)


def make_directory(geometry: Geometry, plan: Plan, targets: Targets, presence: Array) -> Directory:
    """Sort the components into buckets half a window wide, unless all pairs are compared."""
    usable = (presence if targets.hope is None else targets.hope * (presence > 0)) > _LEAST_PRESENCE
    if len(presence) <= _ALL_PAIRS or not plan.windowed or not isinstance(geometry, Grid):
        return Directory(usable)
    positions, slots = jax.lax.stop_gradient(targets.position), len(presence)
    count = _bucket(geometry, plan, positions[0])[2]
    buckets = jax.vmap(lambda position: _bucket(geometry, plan, position)[0])(positions)
    buckets = jnp.where(usable, buckets, count)
    sizes = jnp.zeros(count + 1, jnp.int32).at[buckets].add(1)
    buckets, order = jax.lax.sort_key_val(buckets, jnp.arange(slots, dtype=jnp.int32))
    table = jnp.stack([buckets, order, *positions[order].T], dtype=positions.dtype)
    table = jnp.pad(table, ((0, 0), (0, _PER_ROW)), constant_values=-1)
    return Directory(usable, table, jnp.cumsum(sizes, dtype=jnp.int32) - sizes)


def _candidates(
    model: Model, plan: Plan, directory: Directory, positions: Array, slot: Array
) -> tuple[Array, Array]:
    """Some slots that include all near ones, and their squared distances, or infinity."""
    geometry, own = model.geometry, positions[slot]
    slots, usable = jnp.arange(len(positions), dtype=jnp.int32), directory.usable
    places = list(positions.T)
    if directory.table is not None and directory.firsts is not None:
        assert isinstance(geometry, Grid)
        bucket, stride, _ = _bucket(geometry, plan, own)
        lowest, table = bucket - 1 + stride * jnp.arange(-1, 2, dtype=jnp.int32), directory.table
        buckets, slots, *places = jax.vmap(
            lambda first: jax.lax.dynamic_slice_in_dim(table, first, _PER_ROW, 1), out_axes=1
        )(directory.firsts[lowest])
        offset = buckets.astype(jnp.int32) - lowest[:, None]
        usable, slots = (offset >= 0) & (offset < 3), slots.astype(jnp.int32)
    distance = total((place - own[axis]) ** 2 for axis, place in enumerate(places))
    return slots.ravel(), jnp.where(usable & (slots != slot), distance, jnp.inf).ravel()


def nearest(
    model: Model, plan: Plan, scene: Scene, positions: Array, slot: Array, count: int
) -> tuple[Array, Array, Array]:
    """The nearest slots, whether each is real, and whether more lie within half a window."""
    slots, distance = _candidates(model, plan, scene.directory, positions, slot)
    more = jnp.bool_(False)
    if isinstance(model.geometry, Grid):
        reach = (
            jnp.max(jnp.abs(model.geometry.spacing) * np.array(plan.window[::-1], distance.dtype))
            / 2
        )
        more = (distance < reach**2).sum() > count
    if count == 1:
        return slots[distance.argmin()][None], (distance.min() < jnp.inf)[None], more
    nearness, best = jax.lax.top_k(-distance, min(count, len(slots)))
    return slots[best], nearness > -jnp.inf, more


def crowded(model: Model, plan: Plan, scene: Scene, targets: Targets) -> Array:
    """Whether each slot has a neighbour whose signal may overlap its own."""
    signal, slots = model.signal, jnp.arange(len(scene.presence), dtype=jnp.int32)
    reach = _OVERLAP * jnp.max(signal.width) if isinstance(signal, GaussianSpot) else jnp.inf
    distances = jax.vmap(
        lambda slot: _candidates(model, plan, scene.directory, targets.position, slot)[1]
    )(slots)
    return scene.directory.usable & (distances < reach**2).any(axis=1)


def outdone(model: Model, plan: Plan, targets: Targets, evidence: Array) -> Array:
    """Whether each slot shares its spot with a probable target that has more evidence."""
    assert isinstance(model.signal, GaussianSpot)
    reach, probable = _SAME_SPOT * jnp.max(model.signal.width), targets.presence > 0.5
    directory = make_directory(model.geometry, plan, targets, probable.astype(evidence.dtype))

    def beaten(slot: Array) -> Array:
        others, distance = _candidates(model, plan, directory, targets.position, slot)
        return ((distance < reach**2) & (evidence[others] > evidence[slot])).any()

    return probable & jax.vmap(beaten)(jnp.arange(len(probable), dtype=jnp.int32))
