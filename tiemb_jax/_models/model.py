"""The whole model, and the quantities that come from several of its parts."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.tree_util import register_dataclass

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.background import Background
from tiemb_jax._models.birth import Birth, DataBirth
from tiemb_jax._models.geometry import Coordinates, Geometry, Grid
from tiemb_jax._models.motion import AXES, Brownian, ConstantVelocity, Motion
from tiemb_jax._models.noise import (
    GaussianNoise,
    KNoise,
    Noise,
    PoissonNoise,
    RayleighNoise,
    RiceNoise,
)
from tiemb_jax._models.settings import Filter, Metric
from tiemb_jax._models.signal import CustomSignal, PointSignal, Signal

# Taken as Gaussian, the upper tails of these give many false births.
_SKEWED = (RiceNoise, RayleighNoise, PoissonNoise)
# A camera has warm pixels. In a radar, a modest spike is clutter, which is for the noise model to
# explain, so only a stuck cell is taken out.
_SPIKES: dict[type, float] = {GaussianNoise: 4.5, PoissonNoise: 4.5, RiceNoise: 12.0}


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
    """Everything that the filter is told. It is a pytree whose leaves are the numbers."""

    signal: Signal
    noise: Noise
    motion: Motion
    birth: Birth
    geometry: Geometry = field(default_factory=Grid)
    filter: Filter = field(default_factory=Filter)
    background: Background = field(default_factory=Background)
    score: Metric = field(default_factory=Metric)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each entry of a target's state."""
        return self.motion.state_names + (("amplitude",) if amplitude_in_state(self) else ())


def resolved(model: Model) -> Filter:
    """The filter's settings with no choice left open.

    Those left open are the paper's with its fixed birth, and the most accurate with births from the
    data.
    """
    settings, best = model.filter, isinstance(model.birth, DataBirth)
    spiky = isinstance(model.noise, KNoise) or (best and isinstance(model.noise, _SKEWED))
    defaults: dict[str, Any] = {
        "sigma_points": "compact" if best else "unscented",
        "repeats": int(best and settings.exchanges),
        "existence": "exact" if spiky else "gaussian",
        "despike": _SPIKES.get(type(model.noise)) if best else None,
        "smooth": best and not settings.sequential,
    }
    left_open = {k: v for k, v in defaults.items() if _is_open(getattr(settings, k))}
    return dataclasses.replace(settings, **left_open)


def _is_open(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


def amplitude_in_state(model: Model) -> bool:
    """Whether the last entry of the state is the target's amplitude."""
    return isinstance(model.signal, PointSignal) and model.signal.amplitude_spread is not None


def position_entries(model: Model) -> tuple[int, ...]:
    """Where x, y and z are in the state."""
    names = model.state_names
    return tuple(names.index(axis) for axis in AXES if axis in names)


def observed_entries(model: Model) -> tuple[int, ...]:
    """The entries of the state that h and R read, in the order that `hidden` takes them."""
    size = len(model.state_names)
    if isinstance(model.signal, CustomSignal):
        return tuple(range(size))
    return position_entries(model) + ((size - 1,) if amplitude_in_state(model) else ())


def position_names(model: Model) -> tuple[str, ...]:
    """The columns of a table that hold a position."""
    return tuple(model.state_names[entry] for entry in position_entries(model))


def observed_names(model: Model) -> tuple[str, ...]:
    """The columns of a table that h and R read."""
    return tuple(model.state_names[entry] for entry in observed_entries(model))


def pick(values: Array, entries: tuple[int, ...], axis: int = -1) -> Array:
    """Some entries along an axis, as slices: a gather would stop XLA from fusing."""
    if entries == tuple(range(values.shape[axis])):
        return values
    axis %= values.ndim
    return jnp.concatenate(
        [jax.lax.slice_in_dim(values, i, i + 1, axis=axis) for i in entries], axis
    )


def hidden(model: Model, observed: Array, coordinates: Coordinates) -> Hidden:
    """h and R of one target, from the observed entries of its state."""
    signal = model.signal
    if isinstance(signal, CustomSignal):
        h = signal.mean(signal.parameters, observed, coordinates).astype(observed.dtype)
        if signal.covariance is not None:
            spread = signal.covariance(signal.parameters, observed, coordinates)
            return Hidden(h, spread.astype(observed.dtype))
    else:
        amplitude = observed[-1] if amplitude_in_state(model) else signal.amplitude
        axes = len(position_entries(model))
        offsets = tuple(sensor - observed[i % axes] for i, sensor in enumerate(coordinates))
        h = signal.profile(offsets, signal.sign * amplitude)
    return Hidden(h, model.noise.spread(h))


def nothing(model: Model, shape: tuple[int, ...]) -> Hidden:
    """h and R of no target, for sensors of the given shape."""
    dtype = jnp.dtype(model.filter.precision)
    observed = jax.ShapeDtypeStruct((len(observed_entries(model)),), dtype)
    shapes = jax.eval_shape(
        lambda m, x: hidden(m, x, m.geometry.coordinates(shape)), model, observed
    )
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def dynamics(model: Model) -> tuple[Array, Array]:
    """F and Q of the whole state."""
    transition, noise = model.motion.matrices()
    if isinstance(model.signal, PointSignal) and amplitude_in_state(model):
        drift = jnp.reshape(model.signal.amplitude_drift**2, (1, 1))
        return block_diag(transition, jnp.ones_like(drift)), block_diag(noise, drift)
    return transition, noise


def with_amplitude(model: Model, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """A newborn's Gaussian over the whole state, from one over the motion's entries."""
    signal = model.signal
    if isinstance(signal, PointSignal) and signal.amplitude_spread is not None:
        variance = jnp.reshape(signal.amplitude_spread**2, (1, 1))
        return jnp.append(mean, signal.amplitude), block_diag(covariance, variance)
    return mean, covariance


def survival(model: Model, predicted: Array) -> Array:
    """pˢ of a target whose predicted state is given."""
    motion = model.motion
    probability = motion.survival
    if motion.survival_factor is not None:
        factor = jnp.asarray(motion.survival_factor(predicted), predicted.dtype)
        probability = probability * jnp.clip(factor, 0, 1)
    if motion.region is not None:
        position = pick(predicted, position_entries(model))
        inside = (position >= motion.region[:, 0]) & (position <= motion.region[:, 1])
        probability = jnp.where(inside.all(), probability, 0)
    return jnp.where(visible(model, predicted), probability, 0)


def visible(model: Model, state: Array) -> Array | bool:
    """Whether the amplitude, if it is the last entry of the state, is above its floor."""
    signal = model.signal
    if isinstance(signal, PointSignal) and amplitude_in_state(model):
        return state[-1] >= signal.amplitude_floor * signal.amplitude
    return True


def over_gap(model: Model, gap: Array) -> Model:
    """The model for a frame that comes `gap` periods after the last."""
    motion, signal, birth = model.motion, model.signal, model.birth
    if not isinstance(motion, ConstantVelocity | Brownian):
        raise InputError("Uneven times need constant-velocity or Brownian motion.")
    motion = dataclasses.replace(motion, period=motion.period * gap, survival=motion.survival**gap)
    if isinstance(signal, PointSignal):
        signal = dataclasses.replace(signal, amplitude_drift=signal.amplitude_drift * gap**0.5)
    if isinstance(birth, DataBirth):
        birth = dataclasses.replace(birth, rate=birth.rate * gap)
    return dataclasses.replace(model, motion=motion, signal=signal, birth=birth)


def as_arrays(model: Model) -> Model:
    """The model with each number or list as one array of the filter's precision.

    The arrays are NumPy's unless they are being traced, so this touches no device. An
    `amplitude_spread` of 0 becomes None, which keeps the amplitude out of the state.
    """
    dtype = np.dtype(model.filter.precision)

    def array(value: Any) -> Any:
        return jnp.asarray(value, dtype) if traced(value) else np.asarray(value, dtype)

    def convert(part: Any) -> Any:
        changes = {}
        for item in dataclasses.fields(part):
            value = getattr(part, item.name)
            if value is None or item.metadata.get("static"):
                continue
            if "bounds" in item.metadata:
                changes[item.name] = array(value)
            elif item.name == "parameters":
                changes[item.name] = jax.tree.map(_floats_only(array), value)
            elif isinstance(value, tuple | list):
                changes[item.name] = tuple(convert(entry) for entry in value)
            else:
                changes[item.name] = convert(value)
        spread = changes.get("amplitude_spread")
        if isinstance(spread, np.ndarray) and spread == 0:
            changes["amplitude_spread"] = None
        return dataclasses.replace(part, **changes)

    return convert(model)


def _floats_only(convert: Any) -> Any:
    """`convert`, but leaving alone integers, which a user's function may index with."""
    return lambda leaf: (
        convert(leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf
    )
