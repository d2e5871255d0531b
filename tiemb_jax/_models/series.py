"""Checking the numbers that a model gives for each frame."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import dotted, traced
from tiemb_jax._models.fields import FINITE, suggestion
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import path_of


def check_series(model: Model, per_frame: Mapping[str, Any]) -> None:
    """Refuse a series that names no number of the model, or has a wrong shape or value."""
    plain = dataclasses.replace(model, per_frame=None)
    leaves = {dotted(path): (path, leaf) for path, leaf in jax.tree.leaves_with_path(plain)}
    for key, series in per_frame.items():
        outside = key.startswith(("score.", "background.")) and key != "background.level"
        if outside or path_of(key) not in leaves:
            advice = suggestion(key, leaves)
            raise InputError(
                f"per_frame names '{key}', which is no number that this model sets. {advice}"
            )
        path, leaf = leaves[path_of(key)]
        rules = _rules_of(plain, path)
        planes = key.startswith("noise.") and series.ndim - 1 in rules.get("ranks", ())
        if (
            not series.ndim
            or not len(series)
            or (series.shape[1:] != np.shape(leaf) and not planes)
        ):
            needed = ", ".join(map(str, ("frames", *np.shape(leaf))))
            raise InputError(
                f"per_frame gives {key} the shape {series.shape}, but it needs ({needed})."
            )
        if series.dtype.kind not in "iuf":
            raise InputError(f"per_frame must give {key} numbers, not {series.dtype}.")
        bounds = rules.get("bounds", FINITE)
        if not traced(series) and not bounds.hold(np.array([series.min(), series.max()])):
            first = next(k for k, value in enumerate(series) if not bounds.hold(np.asarray(value)))
            raise InputError(
                f"{key} must be {bounds.words}, but is not at frame {first} of per_frame."
            )


def _rules_of(model: Model, path: Any) -> Mapping[str, Any]:
    """What the field at the end of a path says of its values."""
    node: Any = model
    for key in path[:-1]:
        node = (
            getattr(node, key.name)
            if hasattr(key, "name")
            else node[getattr(key, "key", getattr(key, "idx", None))]
        )
    field = getattr(node, "__dataclass_fields__", {}).get(getattr(path[-1], "name", None))
    return {} if field is None else field.metadata
