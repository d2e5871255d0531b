"""Components from those peaks of the undetected intensity that have enough mass."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.births.admit import Births
from tiemb_jax._filter.births.matched import images_of
from tiemb_jax._filter.births.pieces import Pieces, birth_probability
from tiemb_jax._filter.births.undetected import Lattice
from tiemb_jax._filter.plan import DEEP
from tiemb_jax._filter.state import Undetected
from tiemb_jax._maths.loops import count_up, kept
from tiemb_jax._models.footprint import separation
from tiemb_jax._models.newborn import Bernoulli

# Where a velocity folds, one fold must have this share of a peak, unless the mass would overflow.
_AGREED, _MOST_MASS = 0.9, 1e20
# A Gaussian may miss the path that the target takes, so a peak leaves this share of the least
# mass behind.
_LEFT = 0.025
# In a deep bank, one whose velocity is vaguer than so many bins would soon lose its target. It
# waits for a better velocity, or for so many times the mass.
_VAGUE, _PLENTY = 1.5, 300.0


def promoted(
    lattice: Lattice, pieces: Pieces, old: Undetected, least: Array, most: int
) -> tuple[Undetected, Births]:
    """Up to `most` births of at least the mass `least`, and the intensity without them."""
    model, plan, radii = lattice.model, lattice.plan, list(lattice.bank.radii)
    cells = lattice.cells(lattice.nominal())
    folded = tuple(a for a, size in enumerate(cells[0].shape) if size < old.mass.shape[a])
    seen = jnp.zeros(plan.sensor_shape, old.mass.dtype)
    seen = seen.at[tuple(lattice.indices(cells)[0])].add(old.mass.sum(folded, keepdims=True))
    bumps = (np.exp(-((np.arange(-r, r + 1) / r) ** 2)).astype(seen.dtype) for r in radii)
    bump = functools.reduce(np.multiply.outer, bumps)
    images, seen = images_of(model), jax.lax.stop_gradient(seen)
    values, peaks = images.best_peaks(images.correlate(seen, jnp.asarray(bump)), radii, most)

    def one(index: Array, carry: tuple[Array, Bernoulli]) -> tuple[Array, Bernoulli]:
        mass, prior = _taken(lattice, pieces, old._replace(mass=carry[0]), peaks[index], least)
        return mass, jax.tree.map(lambda all, own: all.at[index].set(own), carry[1], prior)

    size, dtype = len(lattice.mean), lattice.mean.dtype
    empty = Bernoulli._make(jnp.zeros((len(peaks), *(size,) * rank), dtype) for rank in range(3))
    count = jnp.minimum((values > least / 2).sum(dtype=jnp.int32), len(peaks))
    mass, priors = count_up(count, one, (old.mass, empty), len(peaks), plan.reversible)
    real = priors.probability > 0
    return old._replace(mass=mass), Births(priors, real, real.sum(dtype=jnp.int32))


def _taken(
    lattice: Lattice, pieces: Pieces, old: Undetected, cell: Array, least: Array
) -> tuple[Array, Bernoulli]:
    """The masses without those around a cell, and their Bernoulli, if they are enough."""
    bank, axes, cell = lattice.bank, lattice.axes, cell.astype(old.mass.dtype)
    middle, corner, sizes, places = pieces.at(cell).mean, list[Array](), list[int](), []
    for axis, origins, side in zip(axes, old.origins, bank.window[::-1], strict=True):
        first = jnp.nan_to_num((middle[axis.position] - axis.low) / axis.pitch - side / 2)
        first = jnp.clip(jnp.round(first), 0, axis.size - side).astype(jnp.int32)
        corner, sizes = [*corner, jnp.int32(0), first], [*sizes, len(axis.speeds), side]
        places.append(jax.lax.dynamic_slice_in_dim(axis.places(origins), first, side, axis=1))
    window = kept(jax.lax.dynamic_slice(old.mass, corner, sizes))
    state = lattice.states(places, [axis.speeds for axis in axes])
    offsets = [own - cell[a] for a, own in enumerate(lattice.cells(state))]
    nearest = [
        separation(lattice.model, lattice.plan.footprint, *own) for own in enumerate(offsets)
    ]
    near = functools.reduce(
        operator.and_, (abs(d) <= r + 0.5 for d, r in zip(nearest, bank.radii, strict=True))
    )
    weights = jnp.where(near, window, 0)
    total, best = weights.sum(), weights.argmax()
    for offset, own in zip(offsets, nearest, strict=True) if bank.folds else ():
        laps = jnp.broadcast_to(offset - own, weights.shape)
        weights = jnp.where(abs(laps - laps.ravel()[best]) < 1, weights, 0)
    enough = (total > least) & ((weights.sum() > _AGREED * total) | (total > _MOST_MASS))
    mean, covariance = _moments(lattice, state, weights / weights.sum())
    moving = [a for a in axes if a.velocity is not None and len(a.speeds) > 1]
    vague = sum(covariance[a.velocity, a.velocity] / a.speed_step**2 for a in moving)
    if bank.depth >= DEEP:
        enough &= (vague <= len(moving) * _VAGUE**2) | (total > _PLENTY * least)
    probability = jnp.where(enough, jnp.minimum(birth_probability(total), 1 - 1e-6), 0)
    mass = jax.lax.dynamic_update_slice(
        old.mass, jnp.where(near & enough, window * _LEFT * least / total, window), corner
    )
    return mass, Bernoulli(probability, mean, covariance)


def _moments(lattice: Lattice, state: list[Array], weights: Array) -> tuple[Array, Array]:
    """Those of the whole state. Each point stands for all that are nearest to it."""
    mean, variance, gain = lattice.mean, lattice.variance, lattice.plan.footprint.gain
    if gain is not None and (dimming := lattice.bank.dimming) < 1:
        variance = variance.at[gain].set((dimming * mean[gain]) ** 2)
        mean = mean.at[gain].multiply(1.5 * dimming)
    steps = {axis.position: axis.pitch for axis in lattice.axes}
    steps |= {a.velocity: a.speed_step for a in lattice.axes if a.velocity is not None}
    entries, weights = np.array(list(steps), np.int32), weights.ravel()
    shape = jnp.broadcast_shapes(*(own.shape for own in state))
    points = jnp.stack([jnp.broadcast_to(state[entry], shape).ravel() for entry in steps])
    middle = (points * weights[None]).sum(axis=1)
    away = points - middle[:, None]
    spread = (away[:, None] * (away * weights[None])[None]).sum(axis=2)
    variance = variance.at[entries].set(jnp.stack(list(steps.values())) ** 2 / 12)
    return mean.at[entries].set(middle), jnp.diag(variance).at[np.ix_(entries, entries)].add(spread)
