"""Writes api.md from the docstrings of the public names: `python docs/reference.py`."""

import ast
import inspect
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tiemb_jax as tj

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

Each name here is an attribute of `tiemb_jax`. [The Python API](python.md) shows how they fit
together, and [the model file](model-file.md) defines the fields of a model's parts.
`python docs/reference.py` writes this page from the docstrings.
"""


def call_of(name: str, function: Any) -> str:
    """The name with its parameters and their defaults, but not their types."""
    signature = inspect.signature(function)
    own = (p for p in signature.parameters.values() if p.name != "self")
    plain = [p.replace(annotation=p.empty) for p in own]
    call = f"{name}{inspect.Signature(plain)}"
    return call.replace("<factory>", "...")


def members_of(kind: type) -> Iterator[str]:
    """A line for each public field or method that the class itself gives a docstring."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    for node, following in itertools.zip_longest(body, body[1:]):
        if isinstance(node, ast.AnnAssign) and isinstance(following, ast.Expr):
            name, text = node.target.id, following.value.value
        elif isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
            member, text = getattr(kind, node.name), ast.get_docstring(node)
            name = call_of(node.name, member) if callable(member) else node.name
        else:
            continue
        if not name.startswith("_"):
            yield f"- `{name}`: {' '.join(text.split())}"


def page() -> str:
    names = sorted(tj.__all__, key=lambda name: (name.lower(), name))
    parts = [HEAD]
    for name in names:
        value = getattr(tj, name)
        parts.append(f"## `{name}`\n")
        kind = inspect.isclass(value)
        if not (kind and (issubclass(value, Exception) or value in (tj.State, tj.Info))):
            parts.append(f"`{call_of(name, value)}`\n")
        parts.append(f"{inspect.getdoc(value)}\n")
        if kind and value is not tj.State and (members := list(members_of(value))):
            parts.append("\n".join(members) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
