"""From weighted joint particles of label subsets back to a labelled multi-Bernoulli density."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.state import IMPOSSIBLE
from tiemb_jax._particles.labels import Labels, fold
from tiemb_jax._particles.subsets import Subsets, log_prior


class Joint(NamedTuple):
    """The joint particles of one subset."""

    origin: Array | None
    """[slots, particles]: which of its particles each label gives, or None for all in order."""
    log_weight: Array
    """[particles]: the likelihood times the predicted density over the proposal."""


def marginalise(labels: Labels, subsets: Subsets, draw: Callable[[Array], Joint]) -> Labels:
    """The posterior of each label, where `draw(members)` samples one subset.

    A label's existence is the share of the weight in subsets that hold it, and its density is
    the weighted marginal. Existence is NaN if a weight is, or if no particle has any.
    """
    priors = log_prior(labels, subsets.members)

    # The sums are kept relative to the largest log weight so far.
    def add(subset: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mass, total, old_top = carry
        members = subsets.members[subset]
        joint = draw(members)
        log_weight = priors[subset] + joint.log_weight
        top = jnp.maximum(old_top, log_weight.max())
        weight, rescale = jnp.exp(log_weight - top), jnp.exp(old_top - top)

        def credit(slot: Array, mass: Array) -> Array:
            if joint.origin is None:
                return mass.at[slot].add(weight)
            return mass.at[slot, joint.origin[slot]].add(weight)

        return fold(members, credit, mass * rescale), total * rescale + weight.sum(), top

    zero = jnp.zeros((), labels.weights.dtype)
    start = (jnp.zeros_like(labels.weights), zero, zero + IMPOSSIBLE)
    mass, total, _ = fold(subsets.used, add, start)
    held = mass.sum(axis=1, keepdims=True)
    return labels._replace(
        existence=jnp.minimum(held[:, 0] / total, 1),
        weights=jnp.where(held > 0, mass / held, labels.weights),
    )
