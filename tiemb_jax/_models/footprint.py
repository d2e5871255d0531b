"""A target as one sensor sees it: its h and R in some cells, and where in the frame those lie.

`values` are always the entries of a state that `Footprint.entries` names.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.geometry import PaddedGrid
from tiemb_jax._models.model import Hidden, Model, pick, position_entries, read_entries
from tiemb_jax._models.protocols import Coordinates, block_indices
from tiemb_jax._models.radar import cell_sizes
from tiemb_jax._models.signal import PointSignal

_FAR = -1e6


@dataclass(frozen=True)
class Footprint:
    """What is fixed about a signal on a frame. `probe.py` finds it."""

    shape: tuple[int, ...]
    """The frame's shape, less its last axis if a sensor gives several values."""
    entries: tuple[int, ...]
    """The positions, and the other entries of the state that h or R depends on."""
    placed_by: Literal["position", "centre", "centroid"] | None
    """What tells where on a grid the signal is: the target's position, the signal's `centre_of`,
    or h itself. It is None if there is no grid."""
    gain: int | None = None
    """The entry of the state that h is proportional to, if there is one."""
    width: tuple[float, ...] | None = None
    """In cells along each axis of the frame, where it was measured."""
    listed: bool = False
    """Whether h is evaluated on a list of cells, which is quicker, or else on a block of them."""
    shared: bool = False
    """Whether other sensors see the same targets, which may then live outside this frame."""


def plain_footprint(model: Model, shape: tuple[int, ...]) -> Footprint:
    """The footprint that the signal itself claims."""
    measured = map(model.state_names.index, model.geometry.measured)
    entries = tuple(sorted({*read_entries(model), *position_entries(model), *measured}))
    footprint = Footprint(shape, entries, None)
    if not model.geometry.gridded:
        return footprint
    if model.geometry.measured:
        return Footprint(shape, entries, "centre")
    state = jax.ShapeDtypeStruct((len(read_entries(model)),), model.filter.precision)
    if jax.eval_shape(lambda signal, x: signal.centre_of(x), model.signal, state) is not None:
        return Footprint(shape, entries, "centre")
    enough = len(position_entries(model)) >= len(shape)
    return Footprint(shape, entries, "position") if enough else by_centroid(model, footprint)


def by_centroid(model: Model, footprint: Footprint) -> Footprint:
    """The footprint that finds a signal by evaluating it on the whole frame."""
    if any(model.geometry.periodic):
        raise InputError(
            "The grid wraps, and the signal does not lie at the target's position. Give the "
            "signal a `centre`, so that the filter can tell in which lap a cell is seen."
        )
    return dataclasses.replace(footprint, placed_by="centroid")


def _read(model: Model, footprint: Footprint, values: Array) -> Array:
    """The state as the signal takes it, with 0 for the entries that make no difference."""
    entries, size = footprint.entries, len(footprint.entries)
    if model.geometry.measured and isinstance(model.signal, PointSignal):
        own = values[size - len(model.signal.own_entries()) :]
        return jnp.concatenate([_measured(model, footprint, values), own])
    places = tuple(entries.index(e) if e in entries else size for e in read_entries(model))
    return pick(jnp.pad(values, (0, 1)) if size in places else values, places)


def _measured(model: Model, footprint: Footprint, values: Array) -> Array:
    state = {model.state_names[entry]: values[i] for i, entry in enumerate(footprint.entries)}
    return jnp.stack(model.geometry.measure(state, footprint.shape)).astype(values.dtype)


def position_of(model: Model, footprint: Footprint, values: Array) -> Array:
    """The x, y and z among `values`."""
    return pick(values, tuple(map(footprint.entries.index, position_entries(model))))


def hidden(
    model: Model, footprint: Footprint, values: Array, indices: Coordinates | None = None
) -> Hidden:
    """h and R of one target, (3) and (4), in the cells with the given indices or in all."""
    indices = block_indices(footprint.shape) if indices is None else indices
    if any(model.geometry.periodic):
        indices = _nearest_copies(model, footprint, values, indices)
    state, coordinates = _read(model, footprint, values), model.geometry.position(*indices)
    signal = _real("h", model.signal.mean_of(state, coordinates), values.dtype)
    spread = model.signal.spread_of(state, coordinates)
    if spread is None:
        return Hidden(signal, model.noise.spread(signal))
    return Hidden(signal, _real("R", spread, values.dtype))


def _real(name: str, values: Array, dtype: Any) -> Array:
    if jnp.iscomplexobj(values):
        raise InputError(
            f"The signal's {name} is complex, and the filter's moments are real. Return its "
            "magnitude, or its real and imaginary parts as two values along a last axis."
        )
    return values.astype(dtype)


def _nearest_copies(
    model: Model, footprint: Footprint, values: Array, indices: Coordinates
) -> Coordinates:
    """Along an axis that wraps, a cell is seen in the lap in which it is nearest to the target."""
    place = jax.lax.stop_gradient(place_of(model, footprint, values))

    def nearest(axis: int, index: Array) -> Array:
        laps = jnp.round((place[axis] - index.astype(place.dtype)) / footprint.shape[axis])
        return index + footprint.shape[axis] * laps.astype(index.dtype)

    periodic = model.geometry.periodic
    return tuple(nearest(axis, i) if periodic[axis] else i for axis, i in enumerate(indices))


def nothing(model: Model, footprint: Footprint) -> Hidden:
    """h and R of no target, for a whole frame."""
    values = jax.ShapeDtypeStruct((len(footprint.entries),), model.filter.precision)
    shapes = jax.eval_shape(lambda m, x: hidden(m, footprint, x), model, values)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def place_of(model: Model, footprint: Footprint, values: Array) -> Array:
    """The fractional indices of the cell where a target's signal is. With no grid, its position."""
    if footprint.placed_by == "centroid":
        sums = energy_by_axis(footprint, hidden(model, footprint, values).signal)
        seen = sums[0].sum() > 0
        moments = jnp.stack([(s * np.arange(len(s), dtype=s.dtype)).sum() for s in sums])
        return jnp.where(seen, moments / jnp.where(seen, sums[0].sum(), 1), _FAR)
    point = position_of(model, footprint, values)
    if footprint.placed_by == "centre":
        centre = model.signal.centre_of(_read(model, footprint, values))
        point = (
            _measured(model, footprint, values)
            if centre is None
            else jnp.asarray(centre, values.dtype)
        )
    return point if footprint.placed_by is None else model.geometry.cell(point).astype(point.dtype)


def energy_by_axis(footprint: Footprint, image: Array) -> list[Array]:
    """For each axis, the squares of an image over its peak, summed along the others."""
    peak = jax.lax.stop_gradient(jnp.abs(image).max())
    energy, axes = (image / jnp.where(peak > 1e-30, peak, jnp.inf)) ** 2, range(image.ndim)
    return [energy.sum([a for a in axes if a != axis]) for axis in range(len(footprint.shape))]


def separation(model: Model, footprint: Footprint, axis: int, difference: Array) -> Array:
    """A difference of places along an axis, taken the short way round if that wraps."""
    if footprint.placed_by is None or not model.geometry.periodic[axis]:
        return difference
    return difference - footprint.shape[axis] * jnp.round(difference / footprint.shape[axis])


def width_of(model: Model, footprint: Footprint) -> Array:
    """The signal's width in cells along each axis: that of a Gaussian spot which is as compact."""
    if footprint.width is not None:
        return jnp.asarray(footprint.width, model.filter.precision)
    spot, pitch = model.signal.gaussian(), cell_sizes(model.geometry)
    assert spot is not None and pitch is not None
    return (spot[1] / abs(pitch))[::-1]


def extent_of(model: Model) -> Array | None:
    """The real shape of frames that come filled up to a round one."""
    return model.geometry.extent if isinstance(model.geometry, PaddedGrid) else None


def sizes_of(model: Model, footprint: Footprint) -> Any:
    """The real cells along each axis of the frame."""
    extent = extent_of(model)
    return np.array(footprint.shape, model.filter.precision) if extent is None else extent


def in_view(model: Model, footprint: Footprint, values: Array, widths: float = 1.0) -> Array:
    """Whether a target's signal lies within so many `widths` of a grid."""
    if footprint.placed_by is None:
        return jnp.bool_(True)
    place, sizes = place_of(model, footprint, values), sizes_of(model, footprint)
    inside = jnp.abs(place - (sizes - 1) / 2) <= sizes / 2 + widths * width_of(model, footprint)
    return (inside | np.array(model.geometry.periodic)).all()


def folded(model: Model, footprint: Footprint, position: Any) -> Any:
    """Positions [..., axes], brought into the frame along those of their axes that wrap."""
    geometry, axes = model.geometry, position.shape[-1]
    if footprint.placed_by != "position" or geometry.pitch is None or not any(geometry.periodic):
        return position
    xp = jnp if traced((geometry, position)) else np
    spare, lead = (0, axes - geometry.rank), (1,) * (position.ndim - 1)
    low, high = (
        xp.pad(c, spare, "edge").reshape(*lead, -1) for c in geometry.bounds(footprint.shape)
    )
    wraps = np.pad(geometry.periodic[::-1], spare).reshape(*lead, -1)
    return xp.where(wraps, low + (position - low) % (high - low), position)


def takes_any_cells(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether the noise works on a list of cells, once its whole-frame arrays are cut to those."""
    if not model.noise.cellwise:
        return False
    cells = jax.ShapeDtypeStruct((math.prod(shape) + 1,), model.filter.precision)
    cut = jax.tree.map(lambda a: cells if np.shape(a) == shape else a, model.noise)
    try:
        moments = jax.eval_shape(lambda n, h: (n.mean_of(h), n.covariance_of(h)), cut, cells)
    except (TypeError, ValueError, IndexError):
        return False
    return all(moment.shape == cells.shape for moment in moments)


def places_of(model: Model, footprint: Footprint, values: Array) -> Array:
    """`place_of` for many targets, without holding a frame for each. It has no gradient."""
    model, values = jax.lax.stop_gradient((model, values))
    at_once = len(values)
    if footprint.placed_by == "centroid":
        at_once = math.gcd(
            at_once, 1 << max((1 << 18) // math.prod(footprint.shape), 1).bit_length()
        )
    one = functools.partial(place_of, model, footprint)
    return (
        jax.vmap(one)(values)
        if at_once == len(values)
        else jax.lax.map(one, values, batch_size=at_once)
    )
