"""The cells around a state, nearest first, in parts of a fixed length.

A wide spot takes more parts than a narrow one, so one program serves every width.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pages import Layout
from tiemb_jax._maths.programs import stored
from tiemb_jax._maths.pytrees import take
from tiemb_jax._maths.small import total
from tiemb_jax._models.footprint import Footprint, hidden
from tiemb_jax._models.model import Hidden, Model, own_kinds
from tiemb_jax._smoother.prior import Prior

PART = 64
"""The cells in a part. Two hold a spot that is up to 2 cells wide in an image."""
# The most parts, which reach 88 cells in an image.
_PARTS = 384


class Discs(NamedTuple):
    """The windows on frames of some shape."""

    offsets: Any
    """[parts, axes, cells]"""
    shape: Any
    strides: Any


class Anchor(NamedTuple):
    """Where a state is: its frame's first value in the page, its cell, and fields of the grid."""

    start: Any
    centre: Any
    grid: Any


def discs_for(prior: Prior, layout: Layout) -> tuple[Discs, np.ndarray]:
    """The windows, and how many usual widths each part reaches with those before it."""
    aspect = tuple(1.25 ** np.round(np.log(prior.widths / prior.width) / np.log(1.25)))
    offsets, radii = _nearest_first(aspect)
    return Discs(offsets, np.array(layout.shape, np.int32), layout.strides), radii / prior.width


@functools.lru_cache(16)
def _nearest_first(aspect: tuple[float, ...]) -> tuple[Array, np.ndarray]:
    rank, count = len(aspect), _PARTS * PART
    half = np.ceil(0.63 * count ** (1 / rank) * np.array(aspect)).astype(int)
    offsets = np.indices(2 * half + 1).reshape(rank, -1).T - half
    radii = np.linalg.norm(offsets / aspect, axis=1)
    order = np.argsort(radii, kind="stable")[:count]
    parts = offsets[order].reshape(_PARTS, PART, rank).mT.astype(np.int32)
    return jax.device_put(np.ascontiguousarray(parts)), radii[order][PART - 1 :: PART]


def cells_of(
    sensor: Model, discs: Discs, anchor: Anchor, part: Array
) -> tuple[Array, Array, Array]:
    """A part's cells [axes, cells], their places in the page, and which are inside the frame."""
    offsets, axes = stored(take(discs.offsets, part)), range(len(discs.shape))
    cells = anchor.centre[:, None] + offsets
    for axis in np.flatnonzero(sensor.geometry.periodic):
        # A window takes each cell once, even if it is longer than a lap.
        size = discs.shape[axis]
        once = (-size < 2 * offsets[axis]) & (2 * offsets[axis] <= size)
        cells = cells.at[axis].set(jnp.where(once, cells[axis] % size, -1))
    inside = functools.reduce(
        jnp.logical_and, ((cells[a] >= 0) & (cells[a] < discs.shape[a]) for a in axes)
    )
    index = total(cells[a] * discs.strides[a] for a in axes)
    return stored((cells, anchor.start + jnp.where(inside, index, 0), inside))


def light_of(
    sensor: Model, shape: Any, anchor: Anchor, values: Array, sign: Array, cells: Array
) -> Hidden:
    """h and R of a state in some cells of a frame, whose `shape` is traced."""
    lead = np.zeros(len(sensor.motion.state_names), bool)
    logged, signed = (
        np.r_[lead, own_kinds(sensor, *kinds, "signed scale")] for kinds in (["scale"], [])
    )
    entries = jnp.where(logged, jnp.exp(jnp.where(logged, values, 0)), values)
    grid: Any = sensor.geometry
    sensor = dataclasses.replace(sensor, geometry=dataclasses.replace(grid, **anchor.grid))
    placed_by: Any = "centre" if grid.measured else "position"
    footprint = Footprint(tuple(shape), tuple(range(len(values))), placed_by)
    return hidden(sensor, footprint, stored(entries * jnp.where(signed, sign, 1)), tuple(cells))
