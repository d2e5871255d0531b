"""The targets that no component follows yet: a Poisson intensity over position and velocity.

It is predicted like any target, and multiplied by the likelihood ratio of what the components
leave of each frame. So a path gathers evidence until `promote.py` makes a component of it.

The masses are [velocities, places] for z, then y, then x. The places of each velocity move with it,
so a prediction shifts by whole points and blurs no more than the motion does.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from tiemb_jax._filter.batching import apart
from tiemb_jax._filter.plan import SPEED_RANGE, Plan
from tiemb_jax._filter.state import Components, Undetected
from tiemb_jax._maths.loops import count_up
from tiemb_jax._maths.small import cholesky
from tiemb_jax._models.dynamics import stray_variances
from tiemb_jax._models.footprint import place_of
from tiemb_jax._models.model import Model, pick, position_entries, velocity_entries
from tiemb_jax._models.newborn import birth_box, birth_rate, initial_count, newborn_moments

# In squared steps of the lattice: the least variance that is worth a blur, and the most of one.
_LEAST_BLUR, _ONE_BLUR = 0.04, 0.4
_MOST_BLURS = 200
_SAMPLES = 32


class Axis(NamedTuple):
    """The lattice along one axis of the motion."""

    position: int
    """Its entry in the state."""
    velocity: int | None
    size: int
    low: Array
    pitch: Array
    speeds: Array
    speed_step: Array
    shares: Array
    """Of newborns, at each speed."""
    wraps: bool

    def places(self, origins: Array) -> Array:
        """[velocities, places]"""
        return origins[:, None] + self.pitch * np.arange(self.size, dtype=origins.dtype)[None]


class Lattice:
    """The points of a plan's bank, with the numbers of one frame's model."""

    def __init__(self, model: Model, plan: Plan) -> None:
        assert plan.bank is not None
        self.model, self.plan, self.bank, footprint = model, plan, plan.bank, plan.footprint
        self.mean, self.variance = newborn_moments(model, plan.sensor_shape)
        self.aligned = footprint.placed_by == "position" and model.geometry.pitch is not None
        """Whether each axis of the motion is one of the frame."""
        self.aligned &= len(self.bank.places) == len(plan.sensor_shape)
        low, high = birth_box(model, plan.sensor_shape)
        entries = zip(position_entries(model), velocity_entries(model), strict=True)
        self.axes = [self._axis(a, *own, low[a], high[a]) for a, own in enumerate(entries)][::-1]

    def _axis(
        self, index: int, position: int, velocity: int | None, low: Array, high: Array
    ) -> Axis:
        count, speeds, dtype = self.bank.places[index], self.bank.speeds[index], self.mean.dtype
        scores = ((np.arange(speeds) + 0.5) / speeds * 2 - 1).astype(dtype) * SPEED_RANGE
        zero, shares = jnp.zeros((), dtype), np.exp(-(scores**2) / 2)
        middle, spread = (
            (zero, zero)
            if velocity is None
            else (self.mean[velocity], self.variance[velocity] ** 0.5)
        )
        # One bin holds all velocities, and has their variance.
        step = spread * (2 * SPEED_RANGE / speeds if speeds > 1 else 12**0.5)
        wraps = self.aligned and self.model.geometry.periodic[::-1][index]
        bins = middle + spread * scores, step, jnp.asarray(shares / shares.sum())
        return Axis(position, velocity, count, low, (high - low) / count, *bins, wraps)

    def along(self, index: int, values: Array) -> Array:
        """Values [velocities, places] of one axis, made to broadcast against the masses."""
        return values.reshape((1, 1) * index + values.shape + (1, 1) * (len(self.axes) - index - 1))

    def states(self, places: list[Array], speeds: list[Array]) -> list[Array]:
        """Each entry of the state at some points. They broadcast against each other."""
        state = list(self.mean)
        for index, axis in enumerate(self.axes):
            state[axis.position] = self.along(index, places[index])
            if axis.velocity is not None:
                state[axis.velocity] = self.along(index, speeds[index][:, None])
        return state

    def cells(self, state: list[Array]) -> list[Array]:
        """The fractional indices in the frame of the signals of `states`."""
        footprint = self.plan.footprint
        values = jnp.broadcast_arrays(*(state[entry] for entry in footprint.entries))
        place = jax.vmap(lambda *own: tuple(place_of(self.model, footprint, jnp.stack(own))))
        return [own.reshape(values[0].shape) for own in place(*map(jnp.ravel, values))]

    def nominal(self) -> list[Array]:
        """`states` at the middle of each place, at all velocities only if they move the signal."""
        places = [a.places((a.low + a.pitch / 2)[None]) for a in self.axes]
        read = [a.velocity in self.plan.footprint.entries for a in self.axes]
        speeds = [
            a.speeds if own else a.speeds.mean()[None]
            for a, own in zip(self.axes, read, strict=True)
        ]
        return self.states(places, speeds)

    def indices(self, cells: list[Array], fineness: int = 1) -> tuple[list[Array], list[Array]]:
        """The nearest of `fineness` points for each cell, and whether that is in the frame."""
        indices, inside = [], []
        for own, size, wraps in zip(
            cells, self.plan.sensor_shape, self.model.geometry.periodic, strict=True
        ):
            index = jnp.round(fineness * jnp.clip(jnp.nan_to_num(own, nan=-9), -1e6, 1e6)).astype(
                jnp.int32
            )
            indices.append(
                index % (fineness * size) if wraps else jnp.clip(index, 0, fineness * (size - 1))
            )
            inside.append(wraps | (jnp.abs(own - (size - 1) / 2) <= size / 2 + 0.5))
        return indices, inside


def predicted(lattice: Lattice, old: Undetected, number: Array, gap: Array | None) -> Undetected:
    """The intensity `gap` periods later, with the births of that time."""
    model, mass, origins, owed = lattice.model, old.mass, [], []
    elapsed = model.motion.period * (1 if gap is None else gap)
    strays = stray_variances(model, lattice.plan.sensor_shape, gap)[::-1]
    blurred = functools.partial(_blurred, reversible=lattice.plan.reversible)
    for index, axis in enumerate(lattice.axes):
        moved = old.origins[index] + axis.speeds * elapsed
        shifts = jnp.round((moved - axis.low) / axis.pitch - 0.5)
        origins.append(moved - shifts * axis.pitch)
        mass = apart(model, functools.partial(_shifted, mass, index, axis, shifts))
        wander = (strays[index, 0] + (axis.speed_step * elapsed) ** 2 / 12) / axis.pitch**2
        edges = "wrap" if axis.wraps else "constant"
        mass, left = blurred(mass, 2 * index + 1, old.owed[index, 0] + wander, edges)
        change = jnp.zeros_like(left)
        if len(axis.speeds) > 1:
            change = old.owed[index, 1] + strays[index, 1] / axis.speed_step**2
            mass, change = blurred(mass, 2 * index, change, "edge")
        owed.append(jnp.stack([left, change]))
    birth = model.birth.poisson()
    assert birth is not None
    first = jnp.maximum(initial_count(model, birth), birth.rate)
    born = jnp.where(number == 0, first, birth_rate(birth, gap)) * _density(lattice)
    for index, axis in enumerate(lattice.axes):
        born = born * lattice.along(index, axis.shares[:, None] / axis.size)
    lasting = model.motion.survival ** (1 if gap is None else gap)
    return Undetected((lasting * mass + born).astype(mass.dtype), tuple(origins), jnp.stack(owed))


def _density(lattice: Lattice) -> Array:
    state = jnp.broadcast_arrays(*lattice.nominal())
    points = jnp.stack([own.ravel() for own in state], axis=1)
    density = jax.vmap(lambda x: jnp.asarray(lattice.model.birth.relative_density(x), x.dtype))
    return density(points).reshape(state[0].shape)


def _shifted(mass: Array, index: int, axis: Axis, shifts: Array) -> Array:
    """The places of each velocity along one axis, moved on by whole points."""
    count, speeds = axis.size, len(axis.speeds)
    shifts = shifts % count if axis.wraps else jnp.clip(shifts, -count, count)
    source = np.arange(count, dtype=np.int32)[None] - shifts.astype(jnp.int32)[:, None]
    inside = axis.wraps | ((source >= 0) & (source < count))
    source = source % count + count * np.arange(speeds, dtype=np.int32)[:, None]
    rows = mass.reshape(math.prod(mass.shape[: 2 * index]), speeds * count, -1)
    rows = rows.at[:, source.ravel()].get(mode="promise_in_bounds")
    return jnp.where(inside.reshape(1, -1, 1), rows, 0).reshape(mass.shape)


def _blurred(
    mass: Array, axis: int, variance: Array, edges: str, reversible: bool
) -> tuple[Array, Array]:
    """The masses after a random walk along an axis, and the variance that is too little for one."""
    count = jnp.where(
        variance > _LEAST_BLUR, jnp.minimum(jnp.ceil(variance / _ONE_BLUR), _MOST_BLURS), 0
    )
    side = jnp.minimum(variance / jnp.maximum(count, 1), _ONE_BLUR).astype(mass.dtype) / 2
    padding = [(int(own == axis),) * 2 for own in range(mass.ndim)]

    def once(side: Array, mass: Array) -> Array:
        wide, size = jnp.pad(mass, padding, edges), mass.shape[axis]
        before, after = (jax.lax.slice_in_dim(wide, s, s + size, axis=axis) for s in (0, 2))
        return (1 - 2 * side) * mass + side * (before + after)

    # The passes are alike and commute. So the last can take the derivative of them all, and a
    # gradient need not keep the masses before each.
    held, turns = jax.lax.stop_gradient(side), count.astype(jnp.int32) - int(reversible)
    mass = count_up(turns, lambda _, mass: once(held, mass), mass, _MOST_BLURS, reversible)
    if reversible:
        mass = once(jnp.where(count > 0, held + count * (side - held), 0), mass)
    return mass, jnp.where(count > 0, 0, variance).astype(mass.dtype)


def updated(lattice: Lattice, old: Undetected, ratios: Array) -> Undetected:
    """The intensity times the likelihood `ratios`, which are given for every half cell."""
    model, axes = lattice.model, lattice.axes
    places = [axis.places(own) for axis, own in zip(axes, old.origins, strict=True)]
    # With no region, the frame is the region.
    unseen = float(model.motion.region is not None)
    if lattice.aligned:
        geometry, zero = model.geometry, jnp.zeros(len(axes), ratios.dtype)
        cells = geometry.cell(zero), geometry.pitch[::-1]  # type: ignore[index]
        found = lattice.indices([c + own / s for own, c, s in zip(places, *cells, strict=True)], 2)
        for index in reversed(range(len(axes))):
            ratios = jnp.take(ratios, found[0][index], axis=index, mode="clip")
            shape = (1,) * index + places[index].shape + (1, 1) * (len(axes) - index - 1)
            ratios = apart(
                model, functools.partial(_where, found[1][index].reshape(shape), ratios, unseen)
            )
    else:
        state = lattice.states(places, [axis.speeds for axis in axes])
        indices, seen = lattice.indices(lattice.cells(state), 2)
        ratios = jnp.where(jnp.stack(seen).all(axis=0), ratios[tuple(indices)], unseen)
    return old._replace(mass=old.mass * ratios)


def _where(inside: Array, ratios: Array, otherwise: float) -> Array:
    return jnp.where(inside, ratios, otherwise)


def returned(
    lattice: Lattice, old: Undetected, components: Components, dropped: Array
) -> Undetected:
    """The intensity with the mass of `dropped` components that may still be alive."""
    mean, covariance = (own[:, 0] for own in components.trajectory[:2])
    entries = tuple(e for axis in lattice.axes for e in axis[:2] if e is not None)
    roots = jax.vmap(cholesky)(pick(pick(covariance, entries), entries, axis=1))
    # Multiples of these irrational steps spread the samples evenly.
    steps = np.outer(
        np.arange(_SAMPLES) + 0.5,
        1.1673 ** -np.arange(len(entries)) / _SAMPLES ** (np.arange(len(entries)) == 0),
    )
    scores = ndtri(np.clip(steps % 1, 0.01, 0.99)).astype(mean.dtype)
    points = pick(mean, entries)[:, None] + (roots[:, None] * scores[None, :, None]).sum(axis=-1)
    points, indices = jnp.nan_to_num(points, nan=1e9), []
    for axis, origins in zip(lattice.axes, old.origins, strict=True):
        speed = jnp.zeros(points.shape[:2], jnp.int32)
        if axis.velocity is not None:
            bins = (points[..., entries.index(axis.velocity)] - axis.speeds[0]) / axis.speed_step
            speed = jnp.clip(jnp.round(bins), 0, len(axis.speeds) - 1).astype(jnp.int32)
        place = jnp.round((points[..., entries.index(axis.position)] - origins[speed]) / axis.pitch)
        place = place % axis.size if axis.wraps else jnp.where(place < 0, axis.size, place)
        indices += [speed, jnp.minimum(place, axis.size).astype(jnp.int32)]
    masses = jnp.where(dropped, jnp.exp(components.existence.alive), 0)[:, None] / _SAMPLES
    masses = jnp.broadcast_to(masses, points.shape[:2])
    return old._replace(mass=old.mass.at[tuple(indices)].add(masses, mode="drop"))
