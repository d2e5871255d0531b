"""Births at the best of a lattice of states, for any signal."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.births.admit import Births
from tiemb_jax._filter.births.pieces import birth_probability, least_evidence
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.windows import corner_at, cut, signal_in
from tiemb_jax._models.footprint import place_of
from tiemb_jax._models.model import Hidden, Model, pick, position_entries
from tiemb_jax._models.newborn import Bernoulli, newborn_moments
from tiemb_jax._models.protocols import Noise

LATTICE_DEVIATIONS = 3.0
"""How far the lattice goes to each side of a newborn's mean, in entries that are not uniform."""


def lattice_births(
    model: Model, plan: Plan, frame: Array, expected: Array, totals: Hidden, most: int
) -> tuple[Births, Array]:
    """The best point alone, as lesser peaks may be its echoes, and whether the search failed."""
    means, variance, shares = _lattice(model, plan)
    footprint = plan.footprint
    # A signal that has to be found on the whole frame gains nothing from a window.
    plan = (
        dataclasses.replace(plan, window=plan.sensor_shape)
        if footprint.placed_by == "centroid"
        else plan
    )

    def score(values: Array) -> Array:
        corner = corner_at(model, plan, place_of(model, footprint, values))
        noise, seen, others = cut(model, plan, (model.noise, frame, totals), corner)
        own = others.plus(signal_in(model, plan, values, corner))
        return _log_likelihood(noise, own, seen) - _log_likelihood(noise, others, seen)

    batch = min(len(means), max(1, (1 << 18) // math.prod(plan.window)))
    scores = jax.lax.map(score, pick(means, footprint.entries), batch_size=batch)
    margins = scores - least_evidence(model, expected * shares)
    best = jnp.argmax(jnp.where(jnp.isfinite(margins), margins, -jnp.inf))
    real = margins[best] > 0
    prior = Bernoulli(birth_probability(expected * shares[best]), means[best], jnp.diag(variance))
    births = Births(jax.tree.map(lambda a: a[None], prior), real[None], real.astype(jnp.int32))
    return births, ~jnp.isfinite(scores.sum())


def _lattice(model: Model, plan: Plan) -> tuple[Array, Array, Array]:
    """The means of the pieces, their common variance, and the share of all births in each.

    A piece is the prior times a Gaussian bump, as wide as the lattice's step.
    """
    assert plan.lattice is not None
    mean, variance = newborn_moments(model, plan.sensor_shape)
    uniform = np.isin(np.arange(len(mean)), position_entries(model))
    counts = np.ones(len(mean), int)
    counts[list(plan.footprint.entries)] = plan.lattice
    # Lengths are in the prior's deviations. A uniform entry spans √(2π) of them.
    step = np.where(
        uniform, math.sqrt(2 * math.pi) / counts, 2 * LATTICE_DEVIATIONS / np.maximum(counts - 1, 1)
    )
    width = np.where(uniform, step, np.where(counts > 1, step / np.hypot(1, step), 1))
    steps = jnp.indices(tuple(counts), mean.dtype).reshape(len(mean), -1).T
    offsets = (steps - np.array([counts - 1], mean.dtype) / 2) * step[None].astype(mean.dtype)
    means = mean[None] + offsets * jnp.sqrt(variance)[None]
    shares = float(width.prod()) * jnp.exp(
        -(jnp.where(uniform[None], 0, offsets) ** 2).sum(axis=1) / 2
    )
    shares *= jax.vmap(lambda x: jnp.asarray(model.birth.relative_density(x), x.dtype))(means)
    return means, variance * (width**2).astype(mean.dtype), shares


def _log_likelihood(noise: Noise, total: Hidden, frame: Array) -> Array:
    """The Gaussian log likelihood of a frame given the sums of h and R, less a constant."""
    seen = ~jnp.isnan(frame)
    error = jnp.where(seen, jnp.where(seen, frame, 0) - noise.mean_of(total.signal), 0)
    covariance = noise.covariance_of(total.spread)
    if covariance.shape == frame.shape:
        return -jnp.where(seen, error**2 / covariance + jnp.log(covariance), 0).sum() / 2
    both = seen[..., :, None] & seen[..., None, :]
    unit = jnp.broadcast_to(jnp.eye(frame.shape[-1], dtype=covariance.dtype), covariance.shape)
    root = jnp.linalg.cholesky(jnp.where(both, covariance, unit))
    white = jax.scipy.linalg.solve_triangular(root, error[..., None], lower=True)
    return -(white**2).sum() / 2 - jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()
