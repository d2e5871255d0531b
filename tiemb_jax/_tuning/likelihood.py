"""The log likelihood of each frame given those before it.

For any posterior q, log p(z) = E_q log p(z | X) - KL(q ‖ prediction) + KL(q ‖ true posterior). The
last term is dropped, so a filter that explains one spot twice or not at all is marked down. Here q
has the filter's existences and means. Its covariance is the joint one of the model linearised
there, because independent targets would be marked down at every crossing.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.batching import visit
from tiemb_jax._filter.density import frame_log_density, whiten
from tiemb_jax._filter.state import State
from tiemb_jax._filter.step import despiked, solver_for
from tiemb_jax._filter.windows import Corner, corner_at, cut, paste, signal_in
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.pytrees import masked, take
from tiemb_jax._maths.regression import combine, sigma_points
from tiemb_jax._maths.small import precise_matmul, safe_sqrt, solve_lower
from tiemb_jax._models.footprint import nothing, separation
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.protocols import Noise
from tiemb_jax._tuning.beliefs import Beliefs, beliefs_of
from tiemb_jax._tuning.sweep import Outcome, Run, Step, Stepper, sweep


def run_likelihood(
    model: Model, state: State, run: Run, truncation: Any, stepper: Stepper
) -> Outcome:
    """The weighted sum over a run."""

    def add(total: Array, step: Step) -> Array:
        return total + run.weights[step.number] * _Frame(step, run.frames[step.number]).likelihood()

    tallying = jnp.zeros((), run.frames.dtype), add, lambda total: total
    return sweep(model, state, run, truncation, tallying, stepper)


class _Frame:
    """One frame's log likelihood: that of the expected signal, and a correction for each target."""

    def __init__(self, step: Step, values: Array) -> None:
        self.model, self.plan, self.block = step.model, step.before.plan, step.block
        self.values = despiked(solver_for(self.model, self.plan, self.block), values)[0]
        self.beliefs: Beliefs
        self.beliefs, self.existence_term = beliefs_of(step)
        size = self.beliefs.prior.mean.shape[1]
        self.rule = sigma_points(jnp.asarray(1 / 3, values.dtype), size, size)

    def likelihood(self) -> Array:
        totals = self._each(self._expected, self._paste, nothing(self.model, self.plan.footprint))
        corrections = self._each(
            lambda slot: self._correction(totals, slot),
            lambda total, _, used, terms: total + jnp.where(used, terms, 0).sum(),
            jnp.zeros((), self.values.dtype),
        )
        whole = frame_log_density(self.model.noise, self.values, totals)
        return whole.sum() + corrections + self.existence_term

    def _each(self, work: Any, store: Any, start: Any) -> Any:
        return visit(self.beliefs.presence > 0, self.block, work, store, start, True)

    def _corner(self, slot: Array) -> Corner:
        return corner_at(self.model, self.plan, self.beliefs.place[slot])

    def _samples(self, posterior: Gaussian, corner: Corner) -> Hidden:
        return Hidden(
            *self.rule.sample(
                lambda x: tuple(signal_in(self.model, self.plan, x, corner)), posterior
            )
        )

    def _expected(self, slot: Array) -> tuple[Corner, Hidden]:
        own, corner = take(self.beliefs, slot), self._corner(slot)
        samples = self._samples(own.posterior, corner)
        return corner, jax.tree.map(lambda a: own.presence * self.rule.expect(a), samples)

    def _paste(self, totals: Hidden, _: Array, used: Array, parts: Any) -> Hidden:
        return paste(self.model, self.plan, totals, parts[0], masked(used, parts[1]))

    def _group(self, slot: Array) -> tuple[Beliefs, Array]:
        """The nearest earlier slots and then this one, and the weight of each in the Gram matrix.

        With only earlier ones, the targets' determinants multiply to that of the joint.
        """
        presence, place = self.beliefs.presence, self.beliefs.place
        earlier = (jnp.arange(len(presence)) < slot) & (presence > 0)
        offsets = (
            separation(self.model, self.plan.footprint, a, p - p[slot])
            for a, p in enumerate(place.T)
        )
        nearness = jnp.where(earlier, -sum(offset**2 for offset in offsets), -jnp.inf)
        nearness, slots = jax.lax.top_k(nearness, min(self.model.filter.neighbours, len(presence)))
        real = nearness > -jnp.inf
        group = take(self.beliefs, jnp.append(jnp.where(real, slots, slot), slot))
        weights = safe_sqrt(jnp.where(real, group.presence[:-1], 0))
        return group, jnp.pad(weights, (0, 1), constant_values=1)

    def _correction(self, totals: Hidden, slot: Array) -> Array:
        """What the doubt about one target's presence and state takes from the likelihood."""
        corner, (group, weights) = self._corner(slot), self._group(slot)
        noise, values, totals = cut(
            self.model, self.plan, (self.model.noise, self.values, totals), corner
        )
        samples = jax.vmap(lambda density: self._samples(density, corner))(group.posterior)
        own, own_samples = jax.tree.map(lambda a: a[-1], (group, samples))
        signal = jax.tree.map(self.rule.expect, own_samples)

        def log_density(share: Array) -> Array:
            return frame_log_density(noise, values, totals.plus(signal, share - own.presence))

        one = jnp.ones_like(own.presence)
        there, away, mean = jax.vmap(log_density)(jnp.stack([one, 0 * one, own.presence]))
        mixture = (own.presence * (there - mean) + (1 - own.presence) * (away - mean)).sum()
        slopes = jax.vmap(self._slopes)(group, weights, samples.signal)
        residuals = combine(self.rule.residuals, own_samples.signal)
        rows = jnp.concatenate([slopes.reshape(-1, *residuals.shape[1:]), residuals])
        rows = _whitened(noise, values, totals.plus(signal, 1 - own.presence), rows)
        return mixture - own.presence * _cost_of_state(own, rows)

    def _slopes(self, target: Beliefs, weight: Array, samples: Array) -> Array:
        """The slopes of h along the directions in which the target's prior is standard normal."""
        stretch = solve_lower(target.posterior.root, target.prior.root)
        return combine(weight * stretch.T, combine(self.rule.slopes, samples))


def _cost_of_state(target: Beliefs, rows: Array) -> Array:
    """The distance from the prior, the shrinking of its volume, and the bending of h.

    `rows` are whitened: the slopes of the neighbours, the target's slopes, and its residuals.
    """
    size = len(target.prior.mean)
    slopes, residuals = rows[:-size], rows[-size:]
    unit = jnp.eye(len(slopes), dtype=rows.dtype)
    # Rounding the diagonal up keeps bright targets at one place from breaking the factor.
    gram = precise_matmul(slopes, slopes.T) * (1 + 8 * jnp.finfo(rows.dtype).eps * unit) + unit
    root = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    offset = solve_lower(target.prior.root, target.posterior.mean - target.prior.mean)
    return jnp.log(jnp.diag(root)[-size:]).sum() + ((offset**2).sum() + (residuals**2).sum()) / 2


def _whitened(noise: Noise, values: Array, total: Hidden, rows: Array) -> Array:
    """Changes of h [rows, ...] as changes of the frame [rows, values], in units of its noise."""
    changes = jax.vmap(lambda row: jax.jvp(noise.mean_of, (total.signal,), (row,))[1])(rows)
    return whiten(noise, ~jnp.isnan(values), total, changes)[0]
