"""The exact likelihood of one frame, for many hypotheses at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.pytrees import all_finite
from tiemb_jax._models.footprint import hidden, nothing, takes_any_cells
from tiemb_jax._models.model import Hidden, Model, pick
from tiemb_jax._particles.labels import Labels, fold

# Particles go through in blocks of about this many values, which bounds memory on large frames.
_BLOCK_VALUES = 1 << 15


class Likelihood:
    """Log likelihoods, less that of a likely scene so that sums over a frame keep their digits."""

    def __init__(self, model: Model, plan: Plan, frame: Array, labels: Labels) -> None:
        self.model, self.plan = model, plan
        # The frame as one long row: XLA does not vectorise a density over a grid's short rows.
        self.flat = plan.frame_shape == plan.sensor_shape and takes_any_cells(
            model, plan.sensor_shape
        )
        self.empty = nothing(model, plan.footprint)
        missing, filler = jnp.isnan(frame), model.noise.mean_of(self.empty.signal)
        self.noise, self.seen, self.frame = self._flattened(
            (model.noise, ~missing, jnp.where(missing, filler, frame))
        )
        self.at_means = signals(model, plan, labels.particles.mean(axis=1))
        reference = self._log_density(self.at_mean(labels.valid & (labels.existence > 0.5)))
        self.reference = jnp.where(jnp.isfinite(reference), reference, 0)

    def at_mean(self, members: Array) -> Hidden:
        """The sums of h and R with each member at its predicted mean."""

        def add(slot: Array, total: Hidden) -> Hidden:
            return total.plus(jax.tree.map(lambda a: a[slot], self.at_means))

        return fold(members, add, self.empty)

    def of_total(self, total: Hidden) -> Array:
        """The log likelihood of one scene, from its sums of h and R."""
        values, seen = self._log_density(total) - self.reference, self.seen
        if values.ndim < seen.ndim:
            seen = seen.all(axis=-1)
        return jnp.where(seen, values, 0).sum()

    def of_particles(self, particles: Array, members: Array, others: Hidden) -> Array:
        """The log likelihood of each joint particle of the members, beside the signals `others`.

        `particles` is [slots, particles, n].
        """

        def block(states: Array) -> Array:
            def add(slot: Array, total: Hidden) -> Hidden:
                return total.plus(signals(self.model, self.plan, states[slot]))

            start = jax.vmap(lambda _: others)(states[0])
            return jax.vmap(self.of_total)(fold(members, add, start))

        return in_blocks(self.plan, block, particles, particles.dtype)

    def _log_density(self, total: Hidden) -> Array:
        total = self._flattened(total)
        values = self.noise.log_density(self.frame, total.signal, total.spread)
        return values.astype(self.frame.dtype)

    def _flattened(self, tree: Any) -> Any:
        return as_rows(self.plan, tree) if self.flat else tree


def as_rows(plan: Plan, tree: Any) -> Any:
    """A pytree with each leaf that has a value for every cell as one row."""
    return jax.tree.map(lambda a: a.ravel() if jnp.shape(a) == plan.frame_shape else a, tree)


def finite_signals(model: Model, plan: Plan, labels: Labels) -> Array:
    """For each slot, whether h and R are finite at all its particles."""

    def block(states: Array) -> Array:
        return jax.vmap(all_finite)(signals(model, plan, states))

    def check(slot: Array, finite: Array) -> Array:
        return finite.at[slot].set(in_blocks(plan, block, labels.particles[slot], bool).all())

    return fold(labels.valid, check, jnp.ones_like(labels.valid))


def signals(model: Model, plan: Plan, states: Array) -> Hidden:
    """h and R of each of some states [states, n]."""
    values = pick(states, plan.footprint.entries)
    return jax.vmap(lambda own: hidden(model, plan.footprint, own))(values)


def in_blocks(
    plan: Plan, function: Callable[[Array], Array], particles: Array, dtype: Any
) -> Array:
    """One value for each of [..., particles, n], in equal blocks. The last two may overlap."""
    count = particles.shape[-2]
    blocks = math.ceil(count / max(_BLOCK_VALUES // math.prod(plan.frame_shape), 1))
    size = math.ceil(count / blocks)

    def one_block(index: Array, results: Array) -> Array:
        first = jnp.minimum(index * size, count - size)
        values = function(jax.lax.dynamic_slice_in_dim(particles, first, size, particles.ndim - 2))
        return jax.lax.dynamic_update_slice_in_dim(results, values, first, 0)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(blocks), one_block, jnp.zeros(count, dtype))
