"""Births at the peaks of a matched filter, for a signal that looks the same everywhere."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter import batching
from tiemb_jax._filter.births.admit import Births
from tiemb_jax._filter.births.pieces import Pieces, Template, birth_probability, least_evidence
from tiemb_jax._maths.images import Images
from tiemb_jax._maths.loops import kept
from tiemb_jax._maths.pytrees import all_finite
from tiemb_jax._models.dynamics import in_region
from tiemb_jax._models.footprint import extent_of, width_of
from tiemb_jax._models.model import Hidden, Model, own_entries, own_kinds
from tiemb_jax._models.newborn import Bernoulli

# Peaks are at least this many widths apart.
_APART = 1.5


def matched_births(
    pieces: Pieces, template: Template, frame: Array, expected: Array, totals: Hidden, most: int
) -> tuple[Births, Array]:
    """Up to `most` births of the `expected` ones, and whether the search failed."""
    model, plan = pieces.model, pieces.plan
    assert plan.template is not None
    known = model, template, totals, frame
    # The map only chooses cells, unless it also measures amplitudes.
    measures = own_kinds(model, "scale", "signed scale").any()
    scores, strengths = _evidence_map(
        *(known if measures else jax.lax.stop_gradient(known)), pieces
    )
    scores = jax.lax.stop_gradient(scores)
    widths = plan.footprint.width or np.divide(plan.template, 2.5)
    radii, reach = [max(1, round(_APART * width)) for width in widths], None
    if plan.footprint.width is None:
        # The template is rounded up, so that it serves several widths.
        own = jnp.ceil(2.5 * jax.lax.stop_gradient(width_of(model, plan.footprint)))
        reach = list(jnp.maximum(jnp.round(own * (_APART / 2.5)), 1))
    finite = jnp.where(jnp.isfinite(scores) & _real(model, frame), scores, -jnp.inf)
    values, cells = images_of(model).best_peaks(finite, radii, most, reach)
    least = least_evidence(model, expected * template.share)
    # What is not plain in one frame is left to the undetected intensity, if there is one.
    found = values > least - (0 if plan.bank is None else jnp.log(model.filter.prune_threshold))
    count, cells = kept((found.sum(dtype=jnp.int32), cells))
    listed = jnp.arange(len(cells), dtype=jnp.int32) < count

    def prior(index: Array) -> Bernoulli:
        piece = pieces.at(cells[index].astype(frame.dtype))
        if strengths is not None:
            piece = pieces.scaled(piece, *(own[tuple(cells[index])] for own in strengths))
        mean, covariance, share = piece
        possible = all_finite(piece) & in_region(model, plan.footprint, mean)
        share = jnp.where(possible, share * model.birth.relative_density(mean), 0)
        return Bernoulli(birth_probability(expected * share), mean, covariance)

    shapes = jax.eval_shape(jax.vmap(prior), listed.astype(jnp.int32))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    priors = batching.replace(listed, 64 if pieces.direct else 4, prior, empty, plan.reversible)
    real = priors.probability > 0
    count -= (listed & ~real).sum(dtype=jnp.int32)
    return Births(priors, real, count), kept(~jnp.isfinite(scores.sum()))


def room_for_more(pieces: Pieces, template: Template, frame: Array, totals: Hidden) -> Array:
    """Whether one more target would explain the frame better, in any cell."""
    known = jax.lax.stop_gradient((pieces.model, template, totals, frame))
    return kept(~(_evidence_map(*known, pieces)[0] < 0).all())


def _real(model: Model, frame: Array) -> Array | bool:
    if (extent := extent_of(model)) is None:
        return True
    indices = jnp.indices(frame.shape, extent.dtype, sparse=True)
    return functools.reduce(jnp.logical_and, map(jnp.less, indices, extent))


def images_of(model: Model, reversible: bool = False) -> Images:
    """Filters for the model's frames."""
    return Images(model.geometry.periodic, functools.partial(batching.apart, model), reversible)


def _evidence_map(
    model: Model, template: Template, totals: Hidden, frame: Array, pieces: Pieces
) -> tuple[Array, tuple[Array, Array] | None]:
    """The log likelihood ratio of one more target in each cell, and what fits best there.

    That is given where amplitudes have a scale: the multiple of the template, and its precision.

    A cell's ratio is taken as a quadratic in the share t of the peak signal that reaches it, which
    is exact for additive noise. The sum over a template is then two correlations.
    """
    noise, seen = model.noise, ~jnp.isnan(frame) & _real(model, frame)
    mean = noise.mean_of(totals.signal)
    peak = template.signal.ravel()[jnp.abs(template.signal).argmax()]
    weight = jnp.where(seen, 1 / noise.covariance_of(totals.spread), 0)
    error = jnp.where(seen, frame, 0) - mean

    def ratio(share: float) -> Array:
        rise = noise.mean_of(totals.signal + share * peak) - mean
        return (weight * rise * (error - rise / 2)).astype(frame.dtype)

    half, whole, shares = ratio(0.5), ratio(1.0), template.signal / peak
    images = images_of(model, pieces.plan.reversible)
    linear = images.correlate(4 * half - whole, shares)
    square = images.correlate(2 * whole - 4 * half, shares**2)
    if (gain := pieces.footprint.gain) is None:
        return linear + square, None
    # Integrate over the amplitude's Gaussian prior, and drop fits too faint to survive.
    usual, own = pieces.mean[gain], gain - len(model.motion.state_names)
    variance = pieces.variance[gain] / usual**2
    floor = own_entries(model).least[own] / usual if own >= 0 else 0
    shrink = 1 + 2 * variance * jnp.maximum(-square, 0)
    slope = linear + 2 * square
    evidence = linear + square + (variance * slope**2 / shrink - jnp.log(shrink)) / 2
    fit, strengths = 1 + variance * slope / shrink, None
    if own >= 0 and own_kinds(model, "scale", "signed scale")[own]:
        precision = jnp.maximum(-2 * square, 1e-6)
        strengths = linear / precision, precision
        if own_kinds(model, "signed scale")[own]:
            evidence += (abs(linear) - linear) / shrink
            fit = (1 + variance * abs(linear)) / shrink
    return jnp.where(fit < floor, jnp.minimum(evidence, 0), evidence), strengths
