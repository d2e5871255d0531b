"""The free numbers of a model, as one vector of unbounded steps away from their start."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import dotted
from tiemb_jax._models.fields import FINITE, POSITIVE, Bounds, suggestion
from tiemb_jax._models.model import Model

# These describe the apparatus or the computation, or act only through a threshold.
_NEVER: tuple[str, ...] = ("period", "region", "reach", "resolution", "amplitude_floor")
# Only settling reads these, and it has no gradient.
_NEVER += ("elongation", "flashes")
# It follows from the noise's parameters.
_NEVER += ("moments",)
_ON_REQUEST = (
    "birth.components.",
    "birth.initial",
    "birth.mean",
    "motion.transition",
    "motion.shares",
    "signal.halo",
    "signal.table",
    "signal.spacing",
)
# A tenth more or less of any other number of the signal or the noise can upset the filter.
_FORGIVING: tuple[str, ...] = ("amplitude_spread", "amplitude_drift", "mismatch", "shape", "shot")
_FORGIVING += ("flicker", "blinking", "width_spread", "width_drift")
# The farthest step, which keeps a probability from rounding to 1 and a scale from overflowing.
_FARTHEST = 8.0


class Parameter(NamedTuple):
    """One leaf of a model. Its steps are logarithms, log odds, or multiples of `unit`."""

    name: str
    start: np.ndarray
    bounds: Bounds
    form: str
    """"each" entry has a step; all share a "common" one; or it scales a "covariance" matrix."""
    unit: Any = 1.0

    @property
    def size(self) -> int:
        if self.form == "covariance":
            return len(self.start)
        return self.start.size if self.form == "each" else 1

    @property
    def pace(self) -> float:
        """What the optimiser's steps are multiplied by."""
        section, _, key = self.name.partition(".")
        return 1 / 3 if section in ("signal", "noise") and key not in _FORGIVING else 1.0

    @property
    def movable(self) -> bool:
        """Whether it starts inside its bounds, since no step leads away from one."""
        return bool(np.any((self.start > self.bounds.low) & (self.start < self.bounds.high)))

    def value(self, steps: Array) -> Array:
        start, low, high = self.start, self.bounds.low, self.bounds.high
        steps = jnp.clip(steps, -_FARTHEST, _FARTHEST) if np.isfinite(low) else steps
        if self.form == "covariance":
            return start * jnp.exp((steps[:, None] + steps[None]) / 2)
        steps = steps.reshape(start.shape if self.form == "each" else ())
        if not np.isfinite(low):
            return start + self.unit * steps
        above = (start - low) * jnp.exp(steps)
        return low + (above * (high - low) / (above + high - start) if high < np.inf else above)


def choose(model: Model, free: Sequence[str] | None) -> list[Parameter]:
    """The parameters that `free` names, each by its key or by a section that holds it."""
    known = list(_parameters(model))
    if free is None:
        return [p for p in known if p.movable and not p.name.startswith(_ON_REQUEST)]
    chosen: dict[str, Parameter] = {}
    for word in [free] if isinstance(free, str) else free:
        named = [p for p in known if f"{p.name}.".lower().startswith(f"{word}.".lower())]
        if not named:
            advice = suggestion(word, (p.name for p in known))
            raise InputError(f"Cannot fit '{word}': the model has no such free number. {advice}")
        if not any(p.movable for p in named):
            raise InputError(
                f"Cannot fit {named[0].name} from {named[0].start}, the end of its range. "
                "Start it inside the range."
            )
        chosen |= {p.name: p for p in named if p.movable}
    if not chosen:
        raise InputError("No parameter is free. Name at least one, such as signal.amplitude.")
    return list(chosen.values())


def names_of(model: Model) -> set[str]:
    """The keys of all numbers that can be free."""
    return {parameter.name for parameter in _parameters(model)}


def split(parameters: Sequence[Parameter], steps: Any) -> dict[str, Any]:
    """Each parameter's part of a vector."""
    ends = np.cumsum([p.size for p in parameters])
    return {p.name: steps[end - p.size : end] for p, end in zip(parameters, ends, strict=True)}


def mask_of(parameters: Sequence[Parameter], *names: str) -> np.ndarray:
    """Which entries of a vector belong to some keys or sections."""
    starts = tuple(f"{name}." for name in names)
    return np.concatenate([np.full(p.size, f"{p.name}.".startswith(starts)) for p in parameters])


def values_at(parameters: Sequence[Parameter], steps: Any) -> dict[str, Any]:
    """The value of each parameter after the steps."""
    own = split(parameters, steps)
    return {p.name: p.value(own[p.name]) for p in parameters}


def _parameters(model: Model) -> Iterator[Parameter]:
    for section in ("signal", "noise", "motion", "birth"):
        for parameter in _of_part(section, getattr(model, section)):
            idle = parameter.name == "signal.amplitude_drift" and not model.signal.own_entries()
            if not idle and parameter.name not in (model.per_frame or {}):
                yield parameter


def _of_part(prefix: str, part: Any) -> Iterator[Parameter]:
    for field in dataclasses.fields(part):
        name, value = f"{prefix}.{field.name}", getattr(part, field.name)
        if value is None or field.name in _NEVER or field.metadata.get("static"):
            continue
        if field.name == "components":
            for index, component in enumerate(value):
                yield from _of_part(f"{name}.{index}", component)
        elif "bounds" not in field.metadata:
            for path, leaf in jax.tree.leaves_with_path(value):
                if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                    yield _unbounded(f"{name}.{dotted(path)}" if path else name, leaf)
        else:
            yield _of_field(name, part, value, field.metadata["bounds"])


def _of_field(name: str, part: Any, value: np.ndarray, bounds: Bounds) -> Parameter:
    if name == "motion.noise" or name.endswith(".variance"):
        return Parameter(name, value, POSITIVE, "covariance" if value.ndim == 2 else "each")
    form = "common" if name.startswith("noise.") else "each"
    if name == "signal.table":
        return Parameter(name, value, bounds, form, value.max() / 10)
    if name.endswith(".mean") and (variance := part.variance) is not None:
        deviation = np.sqrt(variance if variance.ndim == 1 else np.diag(variance))
        return Parameter(name, value, bounds, form, deviation)
    if bounds == FINITE:
        # A camera's offset is large, and matters to within its noise.
        unit = np.mean(part.read_noise) if hasattr(part, "read_noise") else value.dtype.type(0.1)
        return Parameter(name, value, bounds, form, unit)
    return Parameter(name, value, bounds, form)


def _unbounded(name: str, value: np.ndarray) -> Parameter:
    """A user's own number, in units of its start."""
    return Parameter(name, value, FINITE, "each", np.where(value == 0, 1, np.abs(value)))
