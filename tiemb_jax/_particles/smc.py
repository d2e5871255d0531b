"""The update of the sequential Monte Carlo T-IEMB.

Components exchange the same moments as in the Gaussian filter, but take them from particles. The
frame's mean (59) and covariance (60) given a target then weigh each of its particles as they are,
so nothing is linearised in the target's own state and its density may have any shape.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.exchange import bernoulli_mean, conditional_moments, correction_means
from tiemb_jax._filter.existence import update_existence
from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.pytrees import put, take
from tiemb_jax._maths.small import (
    cholesky,
    invert_lower,
    log_diagonal,
    matmul,
    matvec,
    precise_matmul,
)
from tiemb_jax._models.model import Hidden, Model, pick, resolved
from tiemb_jax._particles.labels import Labels, fold, weighted_moments
from tiemb_jax._particles.likelihood import as_rows, in_blocks, signals

# The moments come from so many particles, which resampling has left in random order.
_SAMPLED = 256
_POWER_ITERATIONS = 2
_REDRAWS = 2


class Moments(NamedTuple):
    """What one component says of the frame, with its cells in a row."""

    mean: Hidden
    """Eⁱ[h] and Eⁱ[R], given that it is present."""
    rows: Array
    """The greatest principal components of C[hⁱ], (47), whose outer products sum to it."""


def update_smc(
    model: Model, plan: Plan, labels: Labels, frame: Array, number: Array
) -> tuple[Labels, Array]:
    """The posterior, and the frame's log likelihood with each target over that without it."""
    assert labels.ends is not None
    presence = jnp.where(labels.valid, labels.existence, 0)
    moments = _all_moments(model, plan, labels)
    totals = jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(bernoulli_mean)(presence, moments.mean))
    variances = (moments.rows**2).sum(axis=1)
    slots = jnp.arange(len(presence), dtype=jnp.int32)

    def update(slot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own = take(moments.mean, slot)
        others = correction_means(totals, own, presence[slot])
        overlaps = jnp.where(slots == slot, -1, precise_matmul(variances, own.signal**2))
        _, near = jax.lax.top_k(overlaps, min(model.filter.neighbours, len(slots)))
        rows = jnp.where((near != slot)[:, None, None], moments.rows[near], 0)
        given = _Frame(model, plan, frame, others, rows.reshape(-1, frame.size))

        def block(states: Array) -> Array:
            return given.log_likelihoods(_signals(model, plan, states))

        absent = given.log_likelihoods(jax.tree.map(lambda a: 0 * a[None], own))[0]
        drawn = labels.particles[slot]

        def weigh(turn: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            particles, ratios = jax.lax.cond(
                turn > 0,
                lambda: _redrawn(plan.footprint.entries, drawn, *last),
                lambda: (drawn, jnp.zeros_like(last[1])),
            )
            return particles, ratios + in_blocks(plan, block, particles, frame.dtype) - absent

        turns = jnp.where(labels.start[slot] == number, 1 + _REDRAWS, 1).astype(jnp.int32)
        particles, logs = jax.lax.fori_loop(jnp.int32(0), turns, weigh, (drawn, labels.weights[0]))
        evidence = jax.nn.logsumexp(logs) - math.log(len(logs))
        return put(carry, slot, (particles[None], jax.nn.softmax(logs)[None], evidence[None]))

    start = labels.particles, labels.weights, jnp.zeros_like(presence)
    particles, weights, evidence = fold(labels.valid, update, start)
    ends = update_existence(labels.ends, evidence)
    labels = labels._replace(particles=particles, weights=weights)
    return labels._replace(existence=jnp.exp(ends.alive), ends=ends), evidence


def _redrawn(
    entries: tuple[int, ...], drawn: Array, last: Array, logs: Array
) -> tuple[Array, Array]:
    """A newborn's particles, with half moved to where the `last` ones found the likelihood.

    Few draws from a broad birth fall on a target, and too few would be left to give its velocity.
    Only the `entries` that the signal reads move, and the rest follow by regression. Also returns
    the log of the birth's density over that of the mixture that the particles now come from.
    """
    count, size = len(drawn), len(entries)
    mean, covariance = weighted_moments(drawn, jnp.full(count, 1 / count, drawn.dtype))
    columns, unit = pick(covariance, entries), jnp.eye(size, dtype=drawn.dtype)
    block = pick(columns, entries, axis=0) * (1 + 1e-4 * unit) + 1e-20 * unit
    whitening = invert_lower(cholesky(block))
    normal, found = (matvec(whitening[None], pick(x - mean[None], entries)) for x in (drawn, last))
    centre, spread = weighted_moments(found, jax.nn.softmax(logs))
    # Twice as broad as the posterior, and no narrower than the gaps between the first particles.
    root = cholesky(2 * spread + 4 * count ** (-2 / size) * unit)
    moved = (np.arange(count) >= count // 2)[:, None]
    points = jnp.where(moved, centre[None] + matvec(root[None], normal), normal)
    white = matvec(invert_lower(root)[None], points - centre[None])
    odds = ((points**2).sum(axis=1) - (white**2).sum(axis=1)) / 2 - log_diagonal(root)
    shift = matvec(matmul(columns, whitening.T)[None], points - normal)
    return drawn + shift, math.log(2) - jax.nn.softplus(odds)


def _signals(model: Model, plan: Plan, states: Array) -> Hidden:
    return jax.tree.map(lambda a: a.reshape(len(a), -1), signals(model, plan, states))


def _all_moments(model: Model, plan: Plan, labels: Labels) -> Moments:
    def of_slot(slot: Array) -> Moments:
        r = labels.existence[slot]
        samples = _signals(model, plan, labels.particles[slot, :_SAMPLED])
        mean = jax.tree.map(lambda a: a.mean(axis=0), samples)
        spread = jnp.sqrt(r / len(samples.signal)) * (samples.signal - mean.signal[None])
        rows = jnp.concatenate([jnp.sqrt(r * (1 - r)) * mean.signal[None], spread])
        # One row for existence, one for each entry that moves the signal, and one for its bending.
        return Moments(mean, _principal(rows, len(plan.footprint.entries) + 2))

    def store(slot: Array, moments: Moments) -> Moments:
        return put(moments, slot, jax.tree.map(lambda a: a[None], of_slot(slot)))

    shapes, count = jax.eval_shape(of_slot, jnp.int32(0)), len(labels.valid)
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
    return fold(labels.valid, store, empty)


def _principal(rows: Array, count: int) -> Array:
    """`count` rows whose outer products come near to those of all, by subspace iteration."""
    basis = rows[:count]
    for _ in range(_POWER_ITERATIONS):
        mixtures, _ = jnp.linalg.qr(precise_matmul(rows, basis.T))
        basis = precise_matmul(mixtures.T, rows)
    return basis


class _Frame:
    """A frame, beside the others' ĥ_corr and R_corr and the `rows` of their S_corr."""

    def __init__(self, model: Model, plan: Plan, frame: Array, others: Hidden, rows: Array) -> None:
        self.noise, frame = as_rows(plan, (model.noise, frame))
        self.seen, self.others, self.rows = ~jnp.isnan(frame), others, rows
        self.values = jnp.where(self.seen, frame, self.noise.mean_of(others.signal))
        self.pairs = (rows[:, None] * rows[None]).reshape(-1, frame.size).T
        self.exact = resolved(model).existence == "exact"

    def _moments(self, own: Hidden) -> tuple[Array, Array, Array]:
        """The mean of each cell, its slope in the signal, and its variance."""

        def moments(signal: Array) -> tuple[Array, Array]:
            return conditional_moments(self.noise, self.others._replace(signal=signal), own)[::2]

        signal = self.others.signal
        (mean, variance), (slope, _) = jax.jvp(moments, (signal,), (jnp.ones_like(signal),))
        return mean, slope, variance

    def log_likelihoods(self, own: Hidden) -> Array:
        """log N(z; m, M S_corr Mᵀ + Σ) for each of some signals, less a constant.

        The others add the rows, with weights that are standard normal. Where the existence is to
        be exact, the noise has its own density around the likeliest such weights.
        """
        mean, slope, variance = jax.vmap(self._moments)(own)
        error, gain = self.values[None] - mean, jnp.where(self.seen[None], slope / variance, 0)
        size = len(self.rows)
        gram = precise_matmul(gain * slope, self.pairs).reshape(-1, size, size)
        unit = jnp.eye(size, dtype=gram.dtype)[None]
        root = jnp.linalg.cholesky(gram * (1 + 8 * jnp.finfo(gram.dtype).eps * unit) + unit)
        pull = precise_matmul(gain * error, self.rows.T)
        weights = jax.scipy.linalg.cho_solve((root, True), pull[..., None])[..., 0]
        shift = precise_matmul(weights, self.rows)
        if self.exact:
            totals = jax.vmap(self.others.plus)(own)
            density = jax.vmap(self.noise.log_density, (None, 0, 0))
            cells = density(self.values, totals.signal + shift, totals.spread)
        else:
            cells = -((error - slope * shift) ** 2 / variance + jnp.log(variance)) / 2
        fit = jnp.where(self.seen[None], cells, 0).sum(axis=1) - (weights**2).sum(axis=1) / 2
        return fit - jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
