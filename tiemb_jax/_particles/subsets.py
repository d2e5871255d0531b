"""Which of the 2ⁿ subsets of the labels an update considers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._particles.labels import Labels, fold

MOST_SUBSETS = 32


class Subsets(NamedTuple):
    """A padded list of distinct subsets."""

    members: Array
    """[subsets, slots]"""
    used: Array
    """[subsets]"""


def log_prior(labels: Labels, members: Array) -> Array:
    """The log probability that exactly the members [subsets, slots] exist."""
    existence = jnp.where(labels.valid, labels.existence, 0)[None]
    return jnp.where(members, jnp.log(existence), jnp.log1p(-existence)).sum(axis=1)


def likely_subsets(labels: Labels) -> Subsets:
    """The most probable subsets, best first, then all others one label away from the best.

    Those keep a birth of tiny probability from being crowded out before it meets the frame.
    """
    best = labels.valid & (labels.existence > 0.5)
    price = jnp.abs(jnp.log(labels.existence) - jnp.log1p(-labels.existence))

    # Labels are independent, so the best subsets of the first few extend to the best of all.
    def extend(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        members, score = carry
        members = jnp.concatenate([members, members.at[:, slot].set(~best[slot])])
        score, kept = jax.lax.top_k(jnp.concatenate([score, score - price[slot]]), MOST_SUBSETS)
        return members[kept], score

    score = jnp.full(MOST_SUBSETS, -jnp.inf, price.dtype).at[0].set(0)
    members, score = fold(labels.valid, extend, (jnp.tile(best, (MOST_SUBSETS, 1)), score))
    subsets = Subsets(members, score > -jnp.inf)
    return with_neighbours(subsets, best, labels.valid & jnp.isfinite(price))


def with_neighbours(subsets: Subsets, centre: Array, changing: Array) -> Subsets:
    """Append, unless already listed, `centre` with each of the `changing` labels put in or out."""
    differs = subsets.members ^ centre[None]
    adjacent = subsets.used & (differs.sum(axis=1, dtype=jnp.int32) == 1)
    listed = (differs & adjacent[:, None]).any(axis=0)
    return Subsets(
        jnp.concatenate([subsets.members, centre[None] ^ jnp.eye(len(centre), dtype=bool)]),
        jnp.concatenate([subsets.used, changing & ~listed]),
    )
