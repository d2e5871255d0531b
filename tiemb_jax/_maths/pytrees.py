"""Small tools for pytrees."""

import dataclasses
from typing import Any, TypeVar

import jax
from jax.tree_util import GetAttrKey, register_pytree_with_keys

Kind = TypeVar("Kind", bound=type)


def register_kind(kind: Kind) -> Kind:
    """Like `register_dataclass`, but with the class among the static data.

    JAX compares registered dataclasses by their layout alone. Two classes with as many leaves
    then count as equal, and `jit` now and then runs the code that it compiled for the other.
    """
    fields = dataclasses.fields(kind)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(part: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(GetAttrKey(name), getattr(part, name)) for name in leaves]
        return children, (kind, *(getattr(part, name) for name in fixed))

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
