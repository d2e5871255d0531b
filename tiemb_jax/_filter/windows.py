"""The block of cells around a target's signal: where it lies, reading it, and adding to it.

Its cells are kept along one axis, because short rows do not fill a processor's vectors.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.batching import apart, visit
from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.pytrees import masked, take
from tiemb_jax._models.footprint import hidden, nothing, place_of, sizes_of
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.protocols import block_indices

Tree = TypeVar("Tree")
Corner = Array | None
"""The indices of a window's first cell, or None for the whole frame."""


def corner_at(model: Model, plan: Plan, place: Array) -> Corner:
    """The window that is centred on a place, or as near to that as the frame allows."""
    if not plan.windowed:
        return None
    first = jnp.floor(jnp.nan_to_num(place) - (np.array(plan.window, place.dtype) - 2) / 2)
    sizes = sizes_of(model, plan.footprint)
    inside = jnp.clip(first, 0, sizes - np.array(plan.window, place.dtype))
    return jnp.where(np.array(model.geometry.periodic), first % sizes, inside).astype(jnp.int32)


def signal_in(model: Model, plan: Plan, values: Array, corner: Corner) -> Hidden:
    """h and R of one target in a window. The dense solver keeps the frame's own shape."""
    if plan.solver == "dense":
        return hidden(model, plan.footprint, values)
    indices = block_indices(plan.window, corner, listed=plan.footprint.listed)
    return jax.tree.map(jnp.ravel, hidden(model, plan.footprint, values, indices))


def _wrapped(plan: Plan, corner: Array) -> tuple[Array, ...]:
    indices = block_indices(plan.window, corner)
    return tuple(index % size for index, size in zip(indices, plan.sensor_shape, strict=True))


def cut(model: Model, plan: Plan, tree: Tree, corner: Corner, run: Array | None = None) -> Tree:
    """A window of each leaf that has a value for every sensor, or for those of every `run`."""
    if plan.solver == "dense":
        return tree

    def block(image: Array) -> Array:
        lead = (run,) * (image.ndim - len(plan.window))
        if corner is None:
            return take(image, run) if lead and run is not None else image
        if any(model.geometry.periodic):
            places = *lead, *_wrapped(plan, corner)
            return jnp.asarray(image).at[places].get(mode="promise_in_bounds")
        start = jnp.concatenate([run[None], corner]) if lead and run is not None else corner
        sizes = (1,) * len(lead) + plan.window
        return jax.lax.dynamic_slice(image, start, sizes, allow_negative_indices=False)

    leaves, structure = jax.tree.flatten(tree)
    images = {
        i: leaf
        for i, leaf in enumerate(leaves)
        if plan.sensor_shape in (leaf.shape, leaf.shape[run is not None :])
    }
    whole = corner is None and run is None
    blocks = images if whole else apart(model, lambda: jax.tree.map(block, images))
    leaves = [blocks[i].ravel() if i in blocks else leaf for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, leaves)


def paste(
    model: Model,
    plan: Plan,
    totals: Hidden,
    corners: Corner,
    windows: Hidden,
    runs: Array | None = None,
) -> Hidden:
    """Add windows [lanes, cells] at corners [lanes, axes] to the sums of a frame, or of `runs`."""

    def one(image: Array, patches: Array) -> Array:
        if corners is None and runs is None:
            return image + patches.sum(axis=0).reshape(image.shape)
        if corners is None:
            rows = image.reshape(len(image), -1).at[runs].add(patches, mode="promise_in_bounds")
            return rows.reshape(image.shape)
        patches, lead = patches.reshape(-1, *plan.window), [] if runs is None else [runs[:, None]]
        if any(model.geometry.periodic):
            places = jax.vmap(lambda corner: _wrapped(plan, corner))(corners)
            lead = [a.reshape(-1, *[1] * len(plan.window)) for a in lead]
            return image.at[*lead, *places].add(patches, mode="promise_in_bounds")
        numbers = jax.lax.ScatterDimensionNumbers(
            tuple(range(1, patches.ndim)), (0,) * len(lead), tuple(range(image.ndim))
        )
        starts = jnp.concatenate([*lead, corners], axis=1)
        return jax.lax.scatter_add(image, starts, patches, numbers, mode="promise_in_bounds")

    return jax.tree.map(one, totals, windows)


def render(model: Model, plan: Plan, values: Array, present: Array) -> Hidden:
    """The sums of h and R in (5) and (6), over the targets that are present."""

    def one_target(index: Array) -> tuple[Corner, Hidden]:
        corner = corner_at(model, plan, place_of(model, plan.footprint, values[index]))
        return corner, signal_in(model, plan, values[index], corner)

    def add(totals: Hidden, _: Array, used: Array, parts: tuple[Corner, Hidden]) -> Hidden:
        return paste(model, plan, totals, parts[0], masked(used, parts[1]))

    block = max(1, min(4, (1 << 16) // math.prod(plan.window)))
    return visit(present, block, one_target, add, nothing(model, plan.footprint), plan.reversible)


def observed_share(signal: Array, frame: Array) -> Array:
    """The share of a signal's energy that does not fall on missing values."""
    energy = jax.lax.stop_gradient(signal) ** 2
    missing = jnp.isnan(frame)
    if missing.shape != energy.shape:
        return 1 - missing.mean(dtype=energy.dtype)
    return 1 - jnp.where(missing, energy, 0).sum() / (energy.sum() + 1e-30)
