"""Births from the data: places where one more target would explain the frame better."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.birth import Births, birth_probability, local_births
from tiemb_jax._filter.fusion import apart
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.unnoticed import spot_width, unnoticed_density
from tiemb_jax._maths.small import total
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.extent import birth_box, signal_scale
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import (
    Hidden,
    Model,
    hidden,
    observed_entries,
    pick,
)
from tiemb_jax._models.signal import GaussianSpot

# A search only approximates the update's likelihood, so it passes on places this far (in log odds)
# below the pruning threshold.
_LENIENCE = 1.0
_LATTICE_ROUNDS = 16


def search_rounds(plan: Plan) -> int:
    """How many times a frame may be searched. It is searched again only after a success."""
    return 1 if plan.lattice is None else _LATTICE_ROUNDS


def search(
    model: Model, plan: Plan, totals: Hidden, frame: Array, number: Array, most: int
) -> tuple[Births, Array]:
    """Up to `most` births, given the signal of the known targets, and whether the search failed."""
    birth = model.birth
    assert isinstance(birth, DataBirth)
    density = unnoticed_density(model, plan, number)
    if plan.lattice is None:
        return _find_spots(model, birth, plan, totals, frame, density, most)
    return _find_on_lattice(model, birth, plan, totals, frame, density)


def _threshold(model: Model, width: Array, density: Array) -> Array:
    """The log likelihood ratio that a birth needs to be worth an update."""
    return jnp.log(model.filter.prune_threshold / birth_probability(width, density)) - _LENIENCE


def _sweep(
    model: Model,
    image: Array,
    radii: list[int],
    fill: float,
    fold: Callable[[int, list[Array]], Array],
) -> Array:
    """Along each axis in turn, fold the image as it is moved by -radius to radius cells."""
    image = apart(
        model, functools.partial(jnp.pad, image, [(r, r) for r in radii], constant_values=fill)
    )
    for axis, radius in enumerate(radii):
        size = image.shape[axis] - 2 * radius

        def along(image: Array = image, axis: int = axis, size: int = size) -> Array:
            starts = range(image.shape[axis] - size + 1)
            return fold(axis, [jax.lax.slice_in_dim(image, s, s + size, axis=axis) for s in starts])

        image = apart(model, along)
    return image


def _correlate(model: Model, image: Array, kernels: list[Array]) -> Array:
    def weigh(axis: int, shifts: list[Array]) -> Array:
        return total(tap * shifted for tap, shifted in zip(kernels[axis], shifts, strict=True))

    return _sweep(model, image, [len(kernel) // 2 for kernel in kernels], 0, weigh)


def _spot_map(
    model: Model, signal: GaussianSpot, kernels: list[Array], totals: Hidden, frame: Array
) -> Array:
    """The log likelihood ratio of one more spot centred on each cell.

    A cell's ratio is taken as a quadratic in the share t of the peak signal that reaches it, which
    is exact for additive noise. The sum over a spot is then two separable correlations.
    """
    noise, seen = model.noise, ~jnp.isnan(frame)
    mean = noise.mean_of(totals.signal)
    weight = jnp.where(seen, 1 / noise.covariance_of(totals.spread), 0)
    error = jnp.where(seen, frame, 0) - mean

    def ratio(share: float) -> Array:
        rise = noise.mean_of(totals.signal + share * signal.sign * signal.amplitude) - mean
        return (weight * rise * (error - rise / 2)).astype(frame.dtype)

    half, whole = ratio(0.5), ratio(1.0)
    linear = _correlate(model, 4 * half - whole, kernels)
    square = _correlate(model, 2 * whole - 4 * half, [kernel**2 for kernel in kernels])
    if signal.amplitude_spread is None:
        return linear + square
    # Integrate over the amplitude's Gaussian prior, and drop fits too faint to survive.
    variance = (signal.amplitude_spread / signal.amplitude) ** 2
    shrink = 1 + 2 * variance * jnp.maximum(-square, 0)
    slope = linear + 2 * square
    evidence = linear + square + (variance * slope**2 / shrink - jnp.log(shrink)) / 2
    faint = 1 + variance * slope / shrink < signal.amplitude_floor
    return jnp.where(faint, jnp.minimum(evidence, 0), evidence)


def _best_peaks(
    model: Model, scores: Array, radii: list[int], most: int
) -> tuple[Array, Array, Array]:
    """The scores, rows and columns of the best local maxima, best first."""
    highest = _sweep(model, scores, radii, -jnp.inf, lambda _, s: functools.reduce(jnp.maximum, s))
    peaks = jnp.where(scores == highest, scores, -jnp.inf)
    # A tile this small holds at most one peak, so only the tiles need sorting.
    tall, wide = (radius + 1 for radius in radii)
    padding = [(0, -size % tile) for size, tile in zip(scores.shape, (tall, wide), strict=True)]
    peaks = jnp.pad(peaks, padding, constant_values=-jnp.inf)
    tiles = peaks.reshape(-1, tall, peaks.shape[1] // wide, wide)
    values = tiles.max(axis=(1, 3))
    _, order = jax.lax.top_k(values.ravel(), min(most, values.size))
    rows, columns = jnp.divmod(order, values.shape[1])
    within = tiles[rows, :, columns, :].reshape(len(order), -1).argmax(axis=1).astype(jnp.int32)
    return values, rows * tall + within // wide, columns * wide + within % wide


def _find_spots(
    model: Model,
    birth: DataBirth,
    plan: Plan,
    totals: Hidden,
    frame: Array,
    density: Array,
    most: int,
) -> tuple[Births, Array]:
    """All separated peaks of a matched filter."""
    signal, grid = model.signal, model.geometry
    assert isinstance(signal, GaussianSpot) and isinstance(grid, Grid) and plan.spot_radius
    cells = (signal.width / jnp.abs(grid.spacing))[::-1]
    kernels = [
        jnp.exp(-0.5 * (jnp.arange(-radius, radius + 1, dtype=frame.dtype) / cells[axis]) ** 2)
        for axis, radius in enumerate(plan.spot_radius)
    ]
    scores = _spot_map(model, signal, kernels, totals, frame)
    failed = ~jnp.isfinite(scores.sum())
    allowed = jnp.isfinite(scores)
    if model.motion.region is not None:
        for axis, (low, high) in zip(
            grid.coordinates(frame.shape), model.motion.region, strict=True
        ):
            allowed &= (axis >= low) & (axis <= high)
    radii = [max(1, round(0.6 * radius)) for radius in plan.spot_radius]
    values, rows, columns = _best_peaks(model, jnp.where(allowed, scores, -jnp.inf), radii, most)
    width = spot_width(signal, grid)
    count = (values > _threshold(model, width, density)).sum(dtype=jnp.int32)
    positions = jnp.stack(grid.position(rows, columns), axis=1)
    return local_births(model, birth, count, positions, width, density), failed


def _log_likelihood(model: Model, total_hidden: Hidden, frame: Array) -> Array:
    """The Gaussian log likelihood of a frame given the sums of h and R, less a constant."""
    seen = ~jnp.isnan(frame)
    error = jnp.where(seen, jnp.where(seen, frame, 0) - model.noise.mean_of(total_hidden.signal), 0)
    covariance = model.noise.covariance_of(total_hidden.spread)
    if covariance.shape == frame.shape:
        return -jnp.where(seen, error**2 / covariance + jnp.log(covariance), 0).sum() / 2
    both = seen[..., :, None] & seen[..., None, :]
    unit = jnp.broadcast_to(jnp.eye(frame.shape[-1], dtype=covariance.dtype), covariance.shape)
    root = jnp.linalg.cholesky(jnp.where(both, covariance, unit))
    white = jax.scipy.linalg.solve_triangular(root, error[..., None], lower=True)
    return -(white**2).sum() / 2 - jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()


def _find_on_lattice(
    model: Model, birth: DataBirth, plan: Plan, totals: Hidden, frame: Array, density: Array
) -> tuple[Births, Array]:
    """The single best point of a lattice: with long tails, lesser peaks may be its own echoes."""
    assert plan.lattice is not None
    low, high = birth_box(model, plan.sensor_shape)
    step = (high - low) / np.array(plan.lattice, frame.dtype)
    indices = jnp.indices(plan.lattice, frame.dtype).reshape(len(step), -1).T
    width = jnp.maximum(step, signal_scale(model, birth) / 2)
    points = low[None] + (indices + 0.5) * step[None]
    births = local_births(model, birth, jnp.int32(1), points, width, density)
    coordinates = model.geometry.coordinates(plan.sensor_shape)

    def score(state: Array) -> Array:
        own = hidden(model, pick(state, observed_entries(model)), coordinates)
        return _log_likelihood(model, totals.plus(own), frame)

    batch = min(len(points), max(1, (1 << 18) // math.prod(plan.frame_shape)))
    scores = jax.lax.map(score, births.mean, batch_size=batch)
    scores = scores - _log_likelihood(model, totals, frame)
    best = jnp.argmax(jnp.where(jnp.isfinite(scores), scores, -jnp.inf))
    count = (scores[best] > _threshold(model, width, density)).astype(jnp.int32)
    chosen = (part[best][None] for part in births[1:])
    return Births(count, *chosen), ~jnp.isfinite(scores.sum())
