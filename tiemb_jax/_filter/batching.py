"""How work is arranged on a device. Nothing here changes a result, beyond rounding.

The slots that have work form a list, which a `while_loop` takes a block at a time under `vmap`. So
empty slots cost nothing, and the runs of a batch can share one list. Every device runs this same
code, with its own size of block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.loops import count_up, kept
from tiemb_jax._maths.pytrees import put, take
from tiemb_jax._models.model import Model

Carry = TypeVar("Carry")
RUNS = "runs"
"""The name of the `vmap` over the runs that share a `Pool`."""
_LANES = "lanes"
# A block stops iterating when no more than this share of it is still at work.
_STRAGGLERS = 0.4


def block_size(plan: Plan, slots: int, backend: str, runs: int = 1) -> int:
    """How many components of so many pooled runs to take at a time. Blocks should be full."""
    small = not plan.windowed or slots <= 32
    if backend != "cpu" and plan.solver == "fast":
        return min(max(runs * slots // 32, 16), 1024) if small else 1024
    if backend != "cpu" or runs > 1:
        return 8 if backend == "cpu" else 16
    return 1 if small else 16 if plan.wide else 4


def pools(plan: Plan, slots: int, backend: str) -> bool:
    """Whether runs share their lists. On a CPU, those that fill blocks by themselves do not."""
    possible = plan.solver == "fast" and plan.lattice is None
    return possible and (backend != "cpu" or (slots <= 32 and plan.bank is None))


class Pool(NamedTuple):
    """One run's part in the lists of all, inside the `vmap` named `RUNS`."""

    active: Array
    """False for a run that only fills up the batch."""

    def frames(self, tree: Carry) -> Carry:
        """Each leaf of all runs, along a new first axis."""
        return jax.lax.all_gather(tree, RUNS)

    def slots(self, tree: Carry) -> Carry:
        """The slots of all runs, one run after another."""
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), self.frames(tree))

    def own_frame(self, tree: Carry) -> Carry:
        """The inverse of `frames`."""
        return take(tree, jax.lax.axis_index(RUNS))

    def own_slots(self, tree: Carry) -> Carry:
        """The inverse of `slots`."""
        runs = jax.lax.axis_size(RUNS)
        return self.own_frame(jax.tree.map(lambda a: a.reshape(runs, -1, *a.shape[1:]), tree))

    def run_of(self, slots: int) -> Array:
        """The number of this run, for each of its slots."""
        return jnp.full(slots, jax.lax.axis_index(RUNS), jnp.int32)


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
    order, count = kept((first_true(wanted), wanted.sum(dtype=jnp.int32)))
    block = min(block, len(wanted))

    def one_block(index: Array, carry: Carry) -> Carry:
        places = index * block + jnp.arange(block, dtype=jnp.int32)
        slots = order[jnp.minimum(places, count - 1)]
        if block == 1:  # The same as `vmap`, but slices stay slices and loops need no masks.
            results = jax.tree.map(lambda a: a[None], work(slots[0]))
        else:
            results = jax.vmap(work, axis_name=_LANES)(slots)
        return store(carry, slots, places < count, results)

    blocks, most = (count + block - 1) // block, -(-len(wanted) // block)
    return count_up(blocks, one_block, carry, most, reversible)


def replace(
    wanted: Array, block: int, work: Callable[[Array], Carry], results: Carry, reversible: bool
) -> Carry:
    """`results` [slots, ...], with `work(slot)` in place of each that is wanted."""

    def store(old: Carry, slots: Array, used: Array, new: Carry) -> Carry:
        if len(slots) == 1:
            return put(old, slots[0], new)
        # Lanes that only fill up the block get distinct places past the end, and are dropped.
        places = jnp.where(used, slots, len(wanted) + jnp.arange(len(slots), dtype=slots.dtype))
        return jax.tree.map(
            lambda a, b: a.at[places].set(b, mode="drop", unique_indices=True), old, new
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
