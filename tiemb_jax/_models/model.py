"""The whole model, and the quantities that come from several of its parts."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.background import Background
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.protocols import AXES, Birth, Entry, Geometry, Motion, Noise, Signal
from tiemb_jax._models.settings import Filter, Metric
from tiemb_jax._models.signal import PointSignal


class Hidden(NamedTuple):
    """The paper's h and R, of one target or summed. `own_spread` is None where R is h."""

    signal: Array
    own_spread: Array | None

    @property
    def spread(self) -> Array:
        return self.signal if self.own_spread is None else self.own_spread

    def plus(self, other: "Hidden", weight: Array | float = 1.0) -> "Hidden":
        """This plus `weight` times `other`."""
        return jax.tree.map(lambda a, b: a + weight * b, self, other)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Model:
    """Everything that the filter is told. It is a pytree whose leaves are the numbers.

    `per_frame` gives numbers that change. It maps keys such as "noise.sigma" to arrays with one
    value for each frame along their first axis.
    """

    signal: Signal
    noise: Noise
    motion: Motion
    birth: Birth
    geometry: Geometry = field(default_factory=Grid)
    filter: Filter = field(default_factory=Filter)
    background: Background = field(default_factory=Background)
    score: Metric = field(default_factory=Metric)
    per_frame: dict[str, Any] | None = None

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each entry of a target's state."""
        return self.motion.state_names + tuple(self.signal.own_entries())


def resolved(model: Model) -> Filter:
    """The filter's settings with no choice left open.

    Those left open are the paper's with its fixed birth, and the most accurate with births from the
    data.
    """
    settings, noise, best = model.filter, model.noise, model.birth.poisson() is not None
    # Taken as Gaussian, a skewed noise's upper tail gives many false births.
    exact = noise.tails == "heavy" or (best and noise.tails == "skewed")
    defaults: dict[str, Any] = {
        "sigma_points": "compact" if best else "unscented",
        "repeats": int(best and settings.exchanges),
        "existence": "exact" if exact else "gaussian",
        "despike": noise.spike_level if best and noise.cellwise else None,
        "smooth": best and settings.revisable,
    }
    left_open = {k: v for k, v in defaults.items() if _is_open(getattr(settings, k))}
    return dataclasses.replace(settings, **left_open)


def _is_open(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


def own_entries(model: Model) -> Entry:
    """The entries that the signal adds to the state, each field as an array over them."""
    entries, dtype = model.signal.own_entries().values(), model.filter.precision
    mean, spread, drift, least = (jnp.array([e[i] for e in entries], dtype) for i in range(4))
    return Entry(mean, spread, drift, least)


def own_kinds(model: Model, *kinds: str) -> np.ndarray:
    """Whether each of those entries is of one of some kinds."""
    return np.array([entry.kind in kinds for entry in model.signal.own_entries().values()], bool)


def position_entries(model: Model) -> tuple[int, ...]:
    """Where x, y and z are in the state."""
    names = model.state_names
    return tuple(names.index(axis) for axis in AXES if axis in names)


def velocity_entries(model: Model) -> tuple[int | None, ...]:
    """Where the velocity along each of those axes is, if the state has it."""
    names = model.state_names
    return tuple(names.index(f"v{n}") if f"v{n}" in names else None for n in position_names(model))


def read_entries(model: Model) -> tuple[int, ...]:
    """The entries of the state that the signal takes, in its order."""
    names = model.state_names
    return tuple(map(names.index, model.signal.reads(names)))


def position_names(model: Model) -> tuple[str, ...]:
    """The columns of a table that hold a position."""
    return tuple(model.state_names[entry] for entry in position_entries(model))


def pick(values: Array, entries: tuple[int, ...], axis: int = -1) -> Array:
    """Some entries along an axis, as slices: a gather would stop XLA from fusing."""
    if entries == tuple(range(values.shape[axis])):
        return values
    axis %= values.ndim
    return jnp.concatenate(
        [jax.lax.slice_in_dim(values, i, i + 1, axis=axis) for i in entries], axis
    )


def as_arrays(model: Model) -> Model:
    """The model with each number or list as one array of the filter's precision.

    The arrays are NumPy's unless they are being traced, so this touches no device. An
    `amplitude_spread` of 0 becomes None, which keeps the amplitude out of the state.
    """
    dtype = np.dtype(model.filter.precision)

    def array(value: Any) -> Any:
        return jnp.asarray(value, dtype) if traced(value) else np.asarray(value, dtype)

    def leaf(value: Any) -> Any:
        """Integers are left alone, since a user's function may index with them."""
        return array(value) if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value

    def convert(node: Any) -> Any:
        changes = {}
        for item in dataclasses.fields(node):
            value = getattr(node, item.name)
            if value is None or item.metadata.get("static"):
                continue
            if "bounds" in item.metadata:
                changes[item.name] = array(value)
            else:
                changes[item.name] = jax.tree.map(
                    lambda v: convert(v) if _is_part(v) else leaf(v), value, is_leaf=_is_part
                )
        spread = changes.get("amplitude_spread")
        if isinstance(node, PointSignal) and isinstance(spread, np.ndarray) and spread == 0:
            changes["amplitude_spread"] = None
        return dataclasses.replace(node, **changes)

    series = model.per_frame and {
        key: value if hasattr(value, "shape") else array(value)
        for key, value in model.per_frame.items()
    }
    model = convert(dataclasses.replace(model, per_frame=None))
    return dataclasses.replace(model, per_frame=series or None)


def _is_part(value: Any) -> bool:
    """Whether a value is a dataclass with fields that say which numbers they take."""
    return dataclasses.is_dataclass(value) and (
        isinstance(value, Geometry | Signal | Noise | Motion | Birth)
        or any("bounds" in item.metadata for item in dataclasses.fields(value))
    )
