"""Small tools for pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import GetAttrKey, register_pytree_with_keys

Kind = TypeVar("Kind", bound=type)
Tree = TypeVar("Tree")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def part(kind: Kind) -> Kind:
    """Make a class a part of a model: a frozen dataclass, built by keywords, and a pytree.

    Its fields are leaves, which `grad` reaches. Give any that is not a number, or that decides the
    shape of an array, `dataclasses.field(metadata={"static": True})`.
    """
    dataclasses.dataclass(frozen=True, kw_only=True)(kind)
    return register_kind(kind)


def register_kind(kind: Kind) -> Kind:
    """Like `register_dataclass`, but with the class among the static data.

    JAX compares registered dataclasses by their layout alone. Two classes with as many leaves
    then count as equal, and `jit` now and then runs the code that it compiled for the other.
    """
    fields = dataclasses.fields(kind)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, (kind, *(getattr(node, name) for name in fixed))

    def unflatten(static: Any, children: Any) -> Any:
        return kind(**dict(zip(fixed + leaves, (*static[1:], *children), strict=True)))

    register_pytree_with_keys(kind, flatten, unflatten)
    return kind


def traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose numbers are not known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def dotted(path: Any) -> str:
    """The path to a leaf, as in `signal.width`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def select(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """`where` over two pytrees, with the mask along their leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b),
        chosen,
        other,
    )


def masked(mask: Array, tree: Tree) -> Tree:
    """A pytree with zeros where the mask is false."""
    return select(mask, tree, jax.tree.map(jnp.zeros_like, tree))


def take(tree: Tree, index: Array) -> Tree:
    """Index every leaf along its first axis, with indices known to be in bounds."""
    if jnp.ndim(index) == 0:  # The gradient of a gather is a loop, even for one index.
        return jax.tree.map(
            lambda a: jax.lax.dynamic_index_in_dim(
                a, index, keepdims=False, allow_negative_indices=False
            ),
            tree,
        )
    return jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), tree)


def put(tree: Tree, index: Array, values: Tree) -> Tree:
    """Overwrite the rows of every leaf from an `index` on that is known to be in bounds."""
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_slice_in_dim(
            a, b.astype(a.dtype), index, 0, allow_negative_indices=False
        ),
        tree,
        values,
    )


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))
