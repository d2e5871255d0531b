"""A function whose two forms each allow one mode of differentiation, as one that allows both.

`lax.while_loop` has only forward mode, and a custom gradient has only reverse mode. Which of them
a caller of `step` wants is not known until JAX transposes the derivative, or does not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from tiemb_jax._maths.loops import Leaves, filled, floating

Linear = Callable[[Leaves, Leaves], Leaves]
"""A function of some fixed arrays, and of vectors in which it is linear."""


def in_both_modes(plain: Callable[[Any], Any], reversible: Callable[[Any], Any], tree: Any) -> Any:
    """`plain(tree)`. The function `reversible` gives the same, and is used for gradients."""
    leaves, structure = jax.tree.flatten(tree)
    layouts = []

    def of_leaves(function: Any, leaves: Leaves) -> Leaves:
        results, layout = jax.tree.flatten(function(jax.tree.unflatten(structure, leaves)))
        layouts.append(layout)
        return results

    def derivative(primals: tuple[Leaves], tangents: tuple[Leaves]) -> tuple[Leaves, Leaves]:
        (point,), (changes,) = primals, tangents
        moved = [i for i in floating(point) if not isinstance(changes[i], SymbolicZero)]

        def real_part(function: Any, point: Leaves, some: Leaves) -> tuple[Leaves, Leaves]:
            own = of_leaves(function, filled(point, dict(zip(moved, some, strict=True))))
            return [own[i] for i in floating(own)], own

        start = [point[i] for i in moved]
        real, pullback, values = jax.vjp(
            lambda some: real_part(reversible, point, some), start, has_aux=True
        )
        fixed, parts = jax.tree.flatten((point, pullback))

        def push(fixed: Leaves, vectors: Leaves) -> Leaves:
            at = jax.tree.unflatten(parts, fixed)[0]
            start = [at[i] for i in moved]
            return jax.jvp(lambda some: real_part(plain, at, some)[0], (start,), (vectors,))[1]

        def pull(fixed: Leaves, vectors: Leaves) -> Leaves:
            return jax.tree.unflatten(parts, fixed)[1](vectors)[0]

        found = _linear.bind(
            *fixed,
            *(changes[i] for i in moved),
            maps=(push, pull),
            count=len(fixed),
            shapes=tuple((a.shape, a.dtype) for a in real),
        )
        zeros = [np.zeros(np.shape(value), jax.dtypes.float0) for value in values]
        return values, filled(zeros, dict(zip(floating(values), found, strict=True)))

    function = jax.custom_jvp(lambda leaves: of_leaves(plain, leaves))
    function.defjvp(derivative, symbolic_zeros=True)
    values = function(list(map(jnp.asarray, leaves)))
    return jax.tree.unflatten(layouts[0], values)


def _applied(*arguments: Any, maps: tuple[Linear, Linear], count: int, shapes: Any) -> Leaves:
    return maps[0](list(arguments[:count]), list(arguments[count:]))


def _transposed(
    cotangents: Leaves, *arguments: Any, maps: tuple[Linear, Linear], count: int, shapes: Any
) -> Leaves:
    found = maps[1](list(arguments[:count]), list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(arguments[count:], found, strict=True)
    return [None] * count + [own if ad.is_undefined_primal(a) else None for a, own in pairs]


def _changed(primals: Leaves, tangents: Leaves, **parameters: Any) -> Any:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *arguments: _applied(*arguments, **parameters), tuple(primals), changes)


def _batched(
    arguments: Leaves, axes: Leaves, *, maps: tuple[Linear, Linear], count: int, shapes: Any
) -> tuple[Leaves, Leaves]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    vectors = (
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arguments[count:], axes[count:], strict=True)
    )
    found = _linear.bind(
        *arguments[:count],
        *vectors,
        maps=tuple(jax.vmap(own, (list(axes[:count]), 0)) for own in maps),
        count=count,
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return found, [0] * len(found)


# JAX's own `linear_call` is this primitive without the rule for `vmap`.
_linear = Primitive("linear_map")
_linear.multiple_results = True
_linear.def_impl(_applied)
_linear.def_abstract_eval(lambda *_, shapes, **__: [jax.core.ShapedArray(*s) for s in shapes])
mlir.register_lowering(_linear, mlir.lower_fun(_applied, multiple_results=True))
ad.primitive_transposes[_linear] = _transposed
ad.primitive_jvps[_linear] = _changed
batching.primitive_batchers[_linear] = _batched
