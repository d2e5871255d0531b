"""Births at the peaks of a matched filter, for a signal that looks the same everywhere."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter import batching
from tiemb_jax._filter.births.admit import Births
from tiemb_jax._filter.births.pieces import Pieces, Template, birth_probability, least_evidence
from tiemb_jax._maths.pytrees import all_finite
from tiemb_jax._maths.small import separable_term, total
from tiemb_jax._models.dynamics import in_region
from tiemb_jax._models.model import Hidden, Model, own_entries
from tiemb_jax._models.newborn import Bernoulli

# A template is taken as a sum of separable terms, until this share of its energy is left.
_LEFT_OVER, _MOST_TERMS = 0.005, 8
# Peaks are at least this many widths apart.
_APART = 1.5


def matched_births(
    pieces: Pieces, template: Template, frame: Array, expected: Array, totals: Hidden, most: int
) -> tuple[Births, Array]:
    """Up to `most` births of the `expected` ones, and whether the search failed."""
    model, plan = pieces.model, pieces.plan
    assert plan.template is not None
    scores = jax.lax.stop_gradient(
        _evidence_map(*jax.lax.stop_gradient((model, template, totals, frame)), pieces)
    )
    widths = plan.footprint.width or np.divide(plan.template, 2.5)
    radii = [max(1, round(_APART * width)) for width in widths]
    values, cells = _best_peaks(
        model, jnp.where(jnp.isfinite(scores), scores, -jnp.inf), radii, most
    )
    found = values > least_evidence(model, expected * template.share)
    count = found.sum(dtype=jnp.int32)
    listed = jnp.arange(len(cells), dtype=jnp.int32) < count

    def prior(index: Array) -> Bernoulli:
        mean, covariance, share = piece = pieces.at(cells[index].astype(frame.dtype))
        possible = all_finite(piece) & in_region(model, plan.footprint, mean)
        share = jnp.where(possible, share * model.birth.relative_density(mean), 0)
        return Bernoulli(birth_probability(expected * share), mean, covariance)

    shapes = jax.eval_shape(jax.vmap(prior), listed.astype(jnp.int32))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    priors = batching.replace(listed, 64 if pieces.direct else 4, prior, empty, plan.reversible)
    real = priors.probability > 0
    return Births(priors, real, count - (listed & ~real).sum(dtype=jnp.int32)), ~jnp.isfinite(
        scores.sum()
    )


def _evidence_map(
    model: Model, template: Template, totals: Hidden, frame: Array, pieces: Pieces
) -> Array:
    """The log likelihood ratio of one more target in each cell.

    A cell's ratio is taken as a quadratic in the share t of the peak signal that reaches it, which
    is exact for additive noise. The sum over a template is then two correlations.
    """
    noise, seen = model.noise, ~jnp.isnan(frame)
    mean, peak = (
        noise.mean_of(totals.signal),
        template.signal.ravel()[jnp.abs(template.signal).argmax()],
    )
    weight = jnp.where(seen, 1 / noise.covariance_of(totals.spread), 0)
    error = jnp.where(seen, frame, 0) - mean

    def ratio(share: float) -> Array:
        rise = noise.mean_of(totals.signal + share * peak) - mean
        return (weight * rise * (error - rise / 2)).astype(frame.dtype)

    half, whole, shares = ratio(0.5), ratio(1.0), template.signal / peak
    linear = _correlate(model, 4 * half - whole, shares)
    square = _correlate(model, 2 * whole - 4 * half, shares**2)
    if (gain := pieces.footprint.gain) is None:
        return linear + square
    # Integrate over the amplitude's Gaussian prior, and drop fits too faint to survive.
    usual, own = pieces.mean[gain], gain - len(model.motion.state_names)
    variance, floor = (
        pieces.variance[gain] / usual**2,
        own_entries(model).least[own] / usual if own >= 0 else 0,
    )
    shrink = 1 + 2 * variance * jnp.maximum(-square, 0)
    slope = linear + 2 * square
    evidence = linear + square + (variance * slope**2 / shrink - jnp.log(shrink)) / 2
    return jnp.where(1 + variance * slope / shrink < floor, jnp.minimum(evidence, 0), evidence)


def _sweep(
    model: Model,
    image: Array,
    radii: list[int],
    fill: float,
    fold: Callable[[int, list[Array]], Array],
) -> Array:
    """Along each axis in turn, fold the image as it is moved by -radius to radius cells."""

    def padded(image: Array = image) -> Array:
        wraps = np.array(model.geometry.periodic)
        image = (
            jnp.pad(image, np.c_[radii, radii] * wraps[:, None], "wrap") if wraps.any() else image
        )
        return jnp.pad(image, np.c_[radii, radii] * ~wraps[:, None], constant_values=fill)

    def along(image: Array, axis: int) -> Array:
        size = image.shape[axis] - 2 * radii[axis]
        starts = range(2 * radii[axis] + 1)
        return fold(axis, [jax.lax.slice_in_dim(image, s, s + size, axis=axis) for s in starts])

    image = batching.apart(model, padded)
    for axis in range(image.ndim):
        image = batching.apart(model, functools.partial(along, image, axis))
    return image


def _correlate(model: Model, image: Array, kernel: Array) -> Array:
    """The correlation with one separable term of the kernel after another. A Gaussian has one."""

    def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, result, left = carry
        factors, term = separable_term(left)

        def weigh(axis: int, shifts: list[Array]) -> Array:
            return total(tap * shift for tap, shift in zip(factors[axis], shifts, strict=True))

        radii = [size // 2 for size in kernel.shape]
        return count + 1, result + _sweep(model, image, radii, 0, weigh), left - term

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < _MOST_TERMS) & ~((carry[2] ** 2).sum() <= _LEFT_OVER * (kernel**2).sum())

    return jax.lax.while_loop(unfinished, add_term, (jnp.int32(0), jnp.zeros_like(image), kernel))[
        1
    ]


def _best_peaks(model: Model, scores: Array, radii: list[int], most: int) -> tuple[Array, Array]:
    """The scores of all local maxima, and the cells [most, axes] of the best, best first."""
    highest = _sweep(model, scores, radii, -jnp.inf, lambda _, s: functools.reduce(jnp.maximum, s))
    # A tile this small holds at most one peak, so only the tiles need sorting.
    sides, axes = [radius + 1 for radius in radii], range(scores.ndim)
    padding = [(0, -size % side) for size, side in zip(scores.shape, sides, strict=True)]
    peaks = jnp.pad(
        jnp.where(scores == highest, scores, -jnp.inf), padding, constant_values=-jnp.inf
    )
    tiles = peaks.reshape([n for a in axes for n in (peaks.shape[a] // sides[a], sides[a])])
    values = tiles.max(axis=[2 * a + 1 for a in axes])
    _, order = jax.lax.top_k(values.ravel(), min(most, values.size))
    corners = jnp.stack(jnp.unravel_index(order, values.shape), axis=1) * np.array(
        [sides], np.int32
    )
    within = jax.vmap(lambda corner: jax.lax.dynamic_slice(peaks, corner, sides).argmax())(corners)
    return values, corners + jnp.stack(jnp.unravel_index(within.astype(jnp.int32), sides), axis=1)
