"""The first layer of the measurement model: what one target adds to each sensor, h(x)."""

import functools
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from tiemb_jax._maths.pytrees import part
from tiemb_jax._maths.small import total
from tiemb_jax._models.fields import NOT_NEGATIVE, POSITIVE, Numbers, choice, number, static
from tiemb_jax._models.protocols import AXES, Coordinates, Entry, Geometry, Signal


@dataclass(frozen=True, kw_only=True)
class PointSignal(Signal):
    """A signal that is an amplitude times a profile around the target's position.

    With `amplitude_spread`, each target's amplitude is the last entry of its state: it starts with
    that standard deviation around `amplitude`, and walks by `amplitude_drift` in one period. A
    target ends once its amplitude falls below `amplitude_floor` times `amplitude`, since one of
    no amplitude fits every frame and would never be dropped.
    """

    amplitude: Numbers = number(POSITIVE)
    amplitude_spread: Numbers | None = number(NOT_NEGATIVE, None)
    amplitude_drift: Numbers = number(NOT_NEGATIVE, 0.0)
    amplitude_floor: Numbers = number(NOT_NEGATIVE, 0.3)
    polarity: str = choice("bright", "dark")

    @property
    def sign(self) -> int:
        return -1 if self.polarity == "dark" else 1

    @property
    @abstractmethod
    def scale(self) -> Array:
        """The distance over which the profile changes."""

    @abstractmethod
    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        """The signal at sensors that lie at `offsets` from the target."""

    def own_entries(self) -> dict[str, Entry]:
        if self.amplitude_spread is None:
            return {}
        least = self.amplitude_floor * self.amplitude
        return {
            "amplitude": Entry(self.amplitude, self.amplitude_spread, self.amplitude_drift, least)
        }

    def reads(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return (*(axis for axis in AXES if axis in names), *self.own_entries())

    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        amplitude, axes = self.amplitude, len(state)
        if self.amplitude_spread is not None:
            amplitude, axes = state[-1], axes - 1
        offsets = tuple(sensor - state[i % axes] for i, sensor in enumerate(coordinates))
        return self.profile(offsets, self.sign * amplitude)

    def length_scale(self, geometry: Geometry) -> Array:
        return self.scale


@part
class GaussianSpot(PointSignal):
    """A Gaussian point spread function: amplitude × exp(-distance² / 2 width²), as in (82).

    `width` is one standard deviation, or one for each axis.
    """

    width: Numbers = number(POSITIVE, ranks=(0, 1))

    @property
    def scale(self) -> Array:
        return jnp.min(self.width)

    def gaussian(self) -> tuple[Array, Array]:
        spread = 0 if self.amplitude_spread is None else self.amplitude_spread
        return self.amplitude + 2 * spread, self.width

    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        widths = jnp.broadcast_to(self.width, (len(offsets),))
        exponents = [d**2 * (-0.5 / w**2) for d, w in zip(offsets, widths, strict=True)]
        if len({d.shape for d in offsets}) == 1:
            return amplitude * jnp.exp(total(exponents))
        # One exponential per row and per column of a grid, not one per cell.
        return functools.reduce(operator.mul, map(jnp.exp, exponents), amplitude)


@part
class SignalStrength(PointSignal):
    """Received signal strength (RSSI): amplitude / (distance² + offset)."""

    offset: Numbers = number(POSITIVE)

    @property
    def scale(self) -> Array:
        return jnp.sqrt(self.offset)

    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        return amplitude / (total(d**2 for d in offsets) + self.offset)


@part
class LinkShadow(PointSignal):
    """The attenuation of a radio link: amplitude × exp(-excess path length / `decay`).

    The excess is how much longer the path between the link's ends is by way of the target. Each
    sensor's position holds the coordinates of one end, then those of the other.
    """

    decay: Numbers = number(POSITIVE)
    points_per_sensor = 2

    @property
    def scale(self) -> Array:
        return self.decay

    def length_scale(self, geometry: Geometry) -> Array:
        """Half way along a link of the usual length, the shadow is this wide on each side."""
        assert geometry.shape is not None
        near, far = jnp.split(jnp.stack(geometry.coordinates(geometry.shape)), 2)
        return (self.decay * ((far - near) ** 2).sum(axis=0).mean() ** 0.5 / 2) ** 0.5

    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        near, far = offsets[: len(offsets) // 2], offsets[len(offsets) // 2 :]

        def length(parts: Iterable[Array]) -> Array:
            # The small term keeps the slope finite for a target on a node.
            return jnp.sqrt(total(d**2 for d in parts) + (1e-4 * self.decay) ** 2)

        excess = length(near) + length(far) - length(map(operator.sub, near, far))
        return amplitude * jnp.exp(-excess / self.decay)


@part
class CustomSignal(Signal):
    """Your own h and R, each called as `function(parameters, state, coordinates)`.

    `coordinates` holds one array for each coordinate of the sensors, and they broadcast to the
    shape of the cells asked for. `mean` (h) returns that shape, with a last axis if a sensor gives
    several values. `covariance` (R) returns whatever the noise's Σ takes the sum of; without it,
    the noise derives R from h. `parameters` is any pytree of numbers.

    On a grid, the filter evaluates h to find how far it reaches and where it lies, and then works
    on windows. `reach` limits those: it is the distance beyond which h and R are negligible. If h
    does not lie around the target's position, `centre(parameters, state)` can give the coordinates
    where it does, which is quicker than finding them in every frame.
    """

    mean: Callable[[Any, Array, Coordinates], Array] = static()
    covariance: Callable[[Any, Array, Coordinates], Array] | None = static(None)
    parameters: Any = None
    reach: Numbers | None = number(POSITIVE, None, ranks=(0, 1))
    centre: Callable[[Any, Array], Any] | None = static(None)

    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        return self.mean(self.parameters, state, coordinates)

    def spread_of(self, state: Array, coordinates: Coordinates) -> Array | None:
        if self.covariance is None:
            return None
        return self.covariance(self.parameters, state, coordinates)

    def centre_of(self, state: Array) -> Array | None:
        return None if self.centre is None else jnp.asarray(self.centre(self.parameters, state))

    def support(self) -> Array | None:
        return self.reach
