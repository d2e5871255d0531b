"""The filter's loops, in a form for speed and a form for reverse-mode gradients.

Reverse mode cannot pass through `lax.while_loop`, and a masked scan pays for every turn that might
have been taken. The reversible form counts its turns, and the gradient walks back over just those.

On the way back each turn is computed again, apart from the loops inside it, whose results were
kept. So however deeply loops nest, a gradient holds two copies of any code and one of its
derivative, which is what keeps it quick to compile.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from tiemb_jax._maths.pytrees import take

Carry = TypeVar("Carry")
Leaves = list[Any]
Explicit = Callable[[Leaves, Leaves], Leaves]
"""A function of the arrays that it had closed over, and of the leaves of a carry."""

_KEPT = "kept"


def kept(tree: Carry) -> Carry:
    """Values that the gradient of a reversible loop stores, rather than computes again."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _KEPT), tree)


def repeat(
    unfinished: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    carry: Carry,
    most: int,
    reversible: bool,
    *,
    frugal: bool = False,
) -> Carry:
    """Apply `body` while `unfinished`, which is known to hold at most `most` times.

    A gradient has room for what `most` turns read of the carry, and for what they have `kept`. A
    `frugal` one stores the carry alone.
    """
    if not reversible:
        return jax.lax.while_loop(unfinished, body, carry)
    more, limits = _explicit(unfinished, carry)
    turn, inputs = _explicit(body, carry)
    policy = jax.checkpoint_policies.save_only_these_names(*[_KEPT] * (not frugal))

    def plain(limits: Leaves, inputs: Leaves, start: Leaves) -> Leaves:
        return jax.lax.while_loop(lambda c: more(limits, c)[0], lambda c: turn(inputs, c), start)

    def forward(*arguments: Leaves) -> tuple[Leaves, Any]:
        limits, inputs, start = ([leaf.value for leaf in part] for part in arguments)
        wanted = [place for place, leaf in enumerate(arguments[1]) if leaf.perturbed]
        recorded, layout, fixed = _linearised(turn, inputs, start, wanted, policy)
        count, end, tape = kept(_taped(lambda c: more(limits, c)[0], recorded, start, layout, most))
        return end, (layout, fixed, count, tape, {place: inputs[place] for place in wanted})

    def backward(residuals: Any, cotangents: Leaves) -> tuple[None, Leaves, Leaves]:
        sums, first = _walk_back(cotangents, *residuals)
        return None, filled([None] * len(inputs), sums), filled([None] * len(cotangents), first)

    loop = jax.custom_vjp(plain)
    loop.defvjp(forward, backward, symbolic_zeros=True)
    leaves, structure = jax.tree.flatten(carry)
    return jax.tree.unflatten(structure, loop(limits, inputs, list(map(jnp.asarray, leaves))))


def count_up(
    count: Array, body: Callable[[Array, Carry], Carry], carry: Carry, most: int, reversible: bool
) -> Carry:
    """Apply `body(index, carry)` for each index below `count`, which is at most `most`."""
    return repeat(
        lambda turn: turn[0] < count,
        lambda turn: (turn[0] + 1, body(*turn)),
        (jnp.int32(0), carry),
        most,
        reversible,
    )[1]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Layout:
    """How a pullback is stored: one row for each type, as every stored array costs a kernel."""

    structure: Any
    changing: tuple[tuple[int, tuple[int, ...], str], ...]
    """The place, the shape and the type of each leaf that differs from turn to turn."""

    def sizes(self) -> Counter[str]:
        sizes = Counter[str]()
        for _, shape, kind in self.changing:
            sizes[kind] += math.prod(shape)
        return sizes

    def packed(self, leaves: Leaves, kind: str) -> Array:
        return jnp.concatenate([jnp.ravel(leaves[i]) for i, _, own in self.changing if own == kind])

    def pullback(self, fixed: dict[int, Array], rows: dict[str, Array]) -> Any:
        leaves, used = dict(fixed), Counter[str]()
        for place, shape, kind in self.changing:
            first, used[kind] = used[kind], used[kind] + math.prod(shape)
            leaves[place] = rows[kind][first : used[kind]].reshape(shape)
        return jax.tree.unflatten(self.structure, [leaves[place] for place in sorted(leaves)])


def _explicit(function: Any, carry: Any) -> tuple[Explicit, Leaves]:
    """A custom derivative must be given every traced array, integers too, as an argument."""
    traced = jax.make_jaxpr(function)(carry)
    jaxpr = traced.jaxpr
    return lambda inputs, leaves: jax.core.eval_jaxpr(jaxpr, inputs, *leaves), list(traced.consts)


def _linearised(
    turn: Explicit, inputs: Leaves, start: Leaves, wanted: list[int], policy: Any
) -> tuple[Callable[[Leaves], tuple[Leaves, Leaves]], _Layout, dict[int, Array]]:
    """A turn that also gives the leaves of its pullback, and apart those that never change."""
    real = floating(start)

    def with_pullback(inputs: Leaves, carry: Leaves) -> tuple[Any, Leaves]:
        def differentiable(some_inputs: Any, some_carry: Any) -> Any:
            after = turn(filled(inputs, some_inputs), filled(carry, some_carry))
            return {place: after[place] for place in real}, after

        again = jax.checkpoint(differentiable, policy=policy, prevent_cse=False)
        parts = {i: inputs[i] for i in wanted}, {i: carry[i] for i in real}
        return jax.vjp(again, *parts, has_aux=True)[1:]

    traced, (pullback, _) = jax.make_jaxpr(with_pullback, return_shape=True)(inputs, start)
    jaxpr = traced.jaxpr
    given = dict(
        zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), (*traced.consts, *inputs), strict=False)
    )
    leaves = jaxpr.outvars[: -len(start)]
    fixed = {place: given[id(leaf)] for place, leaf in enumerate(leaves) if id(leaf) in given}

    def recorded(carry: Leaves) -> tuple[Leaves, Leaves]:
        results = jax.core.eval_jaxpr(jaxpr, traced.consts, *inputs, *carry)
        return results[len(leaves) :], results[: len(leaves)]

    shapes, structure = jax.tree.flatten(pullback)
    changing = tuple((i, s.shape, s.dtype.name) for i, s in enumerate(shapes) if i not in fixed)
    return recorded, _Layout(structure, changing), fixed


def _taped(
    more: Callable[[Leaves], Array], recorded: Any, start: Leaves, layout: _Layout, most: int
) -> tuple[Array, Leaves, dict[str, Array]]:
    """The number of turns, the last carry, and the rows of each turn."""

    def record(progress: Any) -> Any:
        count, carry, tape = progress
        carry, leaves = recorded(carry)
        tape = {
            kind: jax.lax.dynamic_update_index_in_dim(rows, layout.packed(leaves, kind), count, 0)
            for kind, rows in tape.items()
        }
        return count + 1, carry, tape

    empty = {kind: jnp.zeros((most, size), kind) for kind, size in layout.sizes().items()}
    return jax.lax.while_loop(lambda p: more(p[1]), record, (jnp.int32(0), start, empty))


def _walk_back(
    cotangents: Leaves,
    layout: _Layout,
    fixed: dict[int, Array],
    count: Array,
    tape: dict[str, Array],
    varied: dict[int, Array],
) -> tuple[dict[int, Array], dict[int, Array]]:
    """The cotangents of the `varied` inputs, and of the first carry."""

    def undo(progress: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        left, sums, later = progress
        more, earlier = layout.pullback(fixed, take(tape, left - 1))(later)
        return left - 1, jax.tree.map(jnp.add, sums, more), earlier

    last = {place: _dense(cotangents[place]) for place in floating(cotangents)}
    start = count, jax.tree.map(jnp.zeros_like, varied), last
    return jax.lax.while_loop(lambda p: p[0] > 0, undo, start)[1:]


def floating(leaves: Leaves) -> list[int]:
    """The places of those that can have a derivative."""
    return [place for place, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def filled(leaves: Leaves, changes: dict[int, Any]) -> Leaves:
    """The leaves, with others in some places."""
    return [changes.get(place, leaf) for place, leaf in enumerate(leaves)]


def _dense(cotangent: Any) -> Array:
    zero = isinstance(cotangent, SymbolicZero)
    return jnp.zeros(cotangent.shape, cotangent.dtype) if zero else cotangent
