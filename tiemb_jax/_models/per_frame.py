"""Numbers of a model that change from frame to frame."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import dotted, traced
from tiemb_jax._models.model import Model

_SECTIONS = {"grid": "geometry", "sensors": "geometry"}
_MOST_COLUMNS = 6


def path_of(key: str) -> str:
    """The path in a `Model` of a key of the model file."""
    section, dot, rest = key.partition(".")
    return _SECTIONS.get(section, section) + dot + rest


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """The model with new values for the named numbers. All else is left as it was written."""
    values = {path_of(key): value for key, value in values.items()}
    sections = (field.name for field in dataclasses.fields(model))
    return Model(**{name: _rebuilt(getattr(model, name), name, values) for name in sections})


def _rebuilt(part: Any, name: str, values: Mapping[str, Any]) -> Any:
    # As a closure, this would refer to itself, and keep the values until the collector ran.
    if name in values:
        return values[name]
    if not any(key.startswith(f"{name}.") for key in values):
        return part
    children, structure = jax.tree.flatten_with_path(part, lambda node: node is not part)
    return jax.tree.unflatten(
        structure, [_rebuilt(c, f"{name}.{dotted(p)}", values) for p, c in children]
    )


def at_frame(model: Model, number: Any) -> Model:
    """The model of one frame, in which nothing changes."""
    if not model.per_frame:
        return model
    values = {key: _taken(model, series, number) for key, series in model.per_frame.items()}
    return with_values(dataclasses.replace(model, per_frame=None), values)


def for_frames(model: Model, numbers: np.ndarray) -> Model:
    """The model whose frames are the given ones of this. Those past the end repeat the last."""
    if not model.per_frame:
        return model
    values = {
        key: _taken(model, series, np.minimum(numbers, len(series) - 1))
        for key, series in model.per_frame.items()
    }
    return dataclasses.replace(model, per_frame=values)


def _taken(model: Model, series: Any, index: Any) -> Any:
    """A series may be a file that is mapped into memory, so only this part is converted."""
    if traced((series, index)):
        return jnp.asarray(series, model.filter.precision)[index]
    return np.asarray(series[index], model.filter.precision)


def check_frame_count(model: Model, frames: int, name: str) -> None:
    """Raise unless all that changes has a value for each of so many frames."""
    for key, series in (model.per_frame or {}).items():
        if len(series) < frames:
            raise InputError(
                f"per_frame has {len(series):,} values of {key}, but {name} has "
                f"{frames:,} frames or more. Give one for each frame."
            )


def extreme_frames(model: Model) -> Iterator[Model]:
    """The models of the first frame, and of those in which a number is least or greatest."""
    numbers = {0: None}
    for series in (model.per_frame or {}).values():
        rows = np.reshape(series, (len(series), -1))
        if rows.shape[1] > _MOST_COLUMNS:
            rows = np.stack([rows.min(axis=1), rows.mean(axis=1), rows.max(axis=1)], axis=1)
        numbers |= dict.fromkeys([*rows.argmin(axis=0).tolist(), *rows.argmax(axis=0).tolist()])
    last = min(map(len, (model.per_frame or {}).values()), default=1) - 1
    return (at_frame(model, min(number, last)) for number in numbers)
