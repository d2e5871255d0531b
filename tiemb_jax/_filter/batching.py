"""How work is arranged on a device. Nothing here changes a result, beyond rounding.

The slots that have work form a list, which a `while_loop` takes a block at a time under `vmap`. So
empty slots cost nothing. Every device runs this same code, with its own size of block.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.loops import accumulate
from tiemb_jax._maths.pytrees import take
from tiemb_jax._models.model import Model

Carry = TypeVar("Carry")
_LANES = "lanes"
# A block stops iterating when no more than this share of it is still at work.
_STRAGGLERS = 0.25


def block_size(plan: Plan, slots: int, backend: str) -> int:
    """How many components to take at a time. A CPU would not fill blocks in a small scene."""
    if backend != "cpu":
        return 1024 if plan.solver == "fast" else 16
    if not plan.windowed or slots <= 32:
        return 1
    return 16 if plan.wide else 4


def first_true(mask: Array) -> Array:
    """The indices of a vector's true entries, in order, followed by zeros."""
    slots, rank = jnp.arange(len(mask), dtype=jnp.int32), jnp.cumsum(mask, dtype=jnp.int32) - 1
    places = jnp.where(mask, rank, len(mask) + slots)
    return jnp.zeros_like(slots).at[places].set(slots, mode="drop", unique_indices=True)


def visit(
    wanted: Array,
    block: int,
    work: Callable[[Array], Any],
    store: Callable[[Carry, Array, Array, Any], Carry],
    carry: Carry,
    reversible: bool = False,
) -> Carry:
    """Run `work(slot)` for each wanted slot.

    `store(carry, slots, used, results)` adds each block to `carry`, or overwrites parts of it. The
    last block is filled up with a slot that it already has, and `used` is false for those lanes.
    """
    order, count = first_true(wanted), wanted.sum(dtype=jnp.int32)
    block = min(block, len(wanted))

    def one_block(index: Array, carry: Carry) -> Carry:
        places = index * block + jnp.arange(block, dtype=jnp.int32)
        slots = order[jnp.minimum(places, count - 1)]
        if block == 1:  # The same as `vmap`, but slices stay slices and loops need no masks.
            results = jax.tree.map(lambda a: a[None], work(slots[0]))
        else:
            results = jax.vmap(work, axis_name=_LANES)(slots)
        return store(carry, slots, places < count, results)

    return accumulate(lambda index: index * block < count, one_block, carry, reversible)


def replace(
    wanted: Array, block: int, work: Callable[[Array], Carry], results: Carry, reversible: bool
) -> Carry:
    """`results` [slots, ...], with `work(slot)` in place of each that is wanted."""

    def store(kept: Carry, slots: Array, used: Array, new: Carry) -> Carry:
        # Lanes that only fill up the block get distinct places past the end, and are dropped.
        places = jnp.where(used, slots, len(wanted) + jnp.arange(len(slots), dtype=slots.dtype))
        return jax.tree.map(
            lambda a, b: a.at[places].set(b, mode="drop", unique_indices=True), kept, new
        )

    return visit(wanted, block, work, store, results, reversible)


def iterate(
    wanted: Array,
    block: int,
    work: Callable[[Array, Carry, Callable[[Array], Array]], Carry],
    unfinished: Callable[[Carry], Array],
    results: Carry,
    reversible: bool,
) -> Carry:
    """`replace` for work that loops, so that a block need not wait for its slowest members.

    `work(slot, result, going)` carries a result on for as long as `going(unfinished(result))`.
    Those that it leaves unfinished form the next list.
    """
    block = min(block, len(wanted))

    def one_list(carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        listed, before = carry
        spared = jnp.where(listed.sum() > block, int(_STRAGGLERS * block), 0)

        def going(own: Array) -> Array:
            if block == 1 or reversible:
                return own
            return own & (jax.lax.psum(own.astype(jnp.int32), _LANES) > spared)

        after = replace(
            listed, block, lambda i: work(i, take(before, i), going), before, reversible
        )
        return listed & unfinished(after), after

    if block == 1 or reversible:
        return one_list((wanted, results))[1]
    return jax.lax.while_loop(lambda carry: carry[0].any(), one_list, (wanted, results))[1]


def apart(model: Model, work: Callable[[], Carry]) -> Carry:
    """The result of `work`, written to memory before anything reads it.

    On a CPU, arithmetic that is fused with a gather or a pad is not vectorised, and
    `optimization_barrier` is removed before fusion. A branch that is always taken stays.
    """
    shapes = jax.eval_shape(work)

    def never() -> Carry:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    return jax.lax.cond(model.filter.prune_threshold > 0, work, never)
