"""Lists of any length, through programs of one fixed shape. Items are [blocks, lanes, ...].

The host gathers whole rows far more quickly than columns, so the programs turn each block.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import stored

LANES = 32
"""The items that are worked on at once."""


def block_of(items: Any, index: Array) -> Any:
    """One block of each leaf."""
    return stored(jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False), items))


def lanes_last(items: Any) -> Any:
    """A block for work on small matrices, whose lanes then fill a processor's vectors."""
    return stored(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), items))


def scanned(step: Callable[[Any, Any], Any], carry: Any, items: Any, count: Array) -> Any:
    """`lax.scan` over the first `count` blocks. The step gives its results with the lanes last."""
    step, length = jax.jit(step, inline=True), len(jax.tree.leaves(items)[0])

    def one(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, new = stored(step(state[0], block_of(items, index)))
        return carry, jax.tree.map(
            lambda kept, own: jax.lax.dynamic_update_index_in_dim(
                kept, jnp.moveaxis(own, -1, 0), index, 0
            ),
            state[1],
            new,
        )

    shapes = jax.eval_shape(step, carry, block_of(items, count))[1]
    blank = jax.tree.map(lambda a: jnp.zeros((length, LANES, *a.shape[:-1]), a.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), count, one, (carry, blank))


def calls(rows: np.ndarray, blocks: int) -> Iterator[tuple[np.ndarray, int, Any]]:
    """For each call: its rows [blocks, lanes], how many of them are real, and the blocks in use."""
    for start in range(0, len(rows), size := blocks * LANES):
        real = min(len(rows) - start, size)
        own = rows.take(np.arange(start, start + size), mode="clip")
        yield own.reshape(blocks, LANES), real, np.int32(-(-real // LANES))


def listed(result: Any, count: int) -> np.ndarray:
    """The first items of a call's result."""
    return np.asarray(result).reshape(-1, *result.shape[2:])[:count]


def packed(tree: Any) -> Array:
    """All leaves as [numbers, lanes]. The host then moves one array, and not a dozen."""
    return jnp.concatenate([leaf.reshape(-1, LANES) for leaf in jax.tree.leaves(stored(tree))])


def unpacked(kind: Any, shapes: list[tuple[int, ...]], table: Any) -> Any:
    """A named tuple of arrays [*shape, lanes], from a table [numbers, lanes]."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    parts = zip(ends, ends[1:], shapes, strict=False)
    return kind._make(
        table[start:stop].reshape(*own, *table.shape[1:]) for start, stop, own in parts
    )


def columns(kind: Any, shapes: list[tuple[int, ...]], table: np.ndarray) -> Any:
    """The same with rows first, from a table [rows, numbers]."""
    return kind._make(np.moveaxis(own, -1, 0) for own in unpacked(kind, shapes, table.T))
