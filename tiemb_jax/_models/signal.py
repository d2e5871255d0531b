"""The first layer of the measurement model: what one target adds to each sensor, h(x)."""

import functools
import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pytrees import part, traced
from tiemb_jax._maths.small import total
from tiemb_jax._models.fields import (
    FINITE,
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    Bounds,
    Numbers,
    choice,
    number,
    static,
)
from tiemb_jax._models.profile import HALO_RADII, correlations, shells
from tiemb_jax._models.protocols import AXES, Coordinates, Entry, Geometry, Signal

# No target is narrower than this share of the usual width.
_NARROWEST = 0.4
# Of an amplitude whose power has a mean of 1, and 2 or 4 degrees of freedom.
_SWERLING_MEANS = {1: math.gamma(1.5), 3: math.gamma(2.5) / math.sqrt(2)}


@dataclass(frozen=True, kw_only=True)
class PointSignal(Signal):
    """A signal that is an amplitude times a profile around the target's position.

    With `amplitude_spread`, each target's amplitude is the last entry of its state: it starts with
    that standard deviation around `amplitude`, and walks by `amplitude_drift` in one period. A
    target ends once its amplitude falls below `amplitude_floor` times `amplitude`, since one of
    no amplitude fits every frame and would never be dropped. If `amplitude_scale` is
    "log", the spread and the drift over `amplitude` are those of the logarithm.

    `flicker` is the share by which a target's amplitude differs from frame to frame. `blinking`
    holds the chance that it goes dark in a frame, and the chance that it comes back. With
    `swerling` 1 or 3, its amplitude is drawn anew in each frame, with `amplitude` as the RMS.
    """

    amplitude: Numbers = number(POSITIVE)
    amplitude_spread: Numbers | None = number(NOT_NEGATIVE, None)
    amplitude_drift: Numbers = number(NOT_NEGATIVE, 0.0)
    amplitude_floor: Numbers = number(NOT_NEGATIVE, 0.3)
    polarity: str = choice("bright", "dark", "both")
    amplitude_scale: str = choice("linear", "log")
    flicker: Numbers | None = number(NOT_NEGATIVE, None)
    blinking: Numbers | None = number(FRACTION, None, ranks=(1,))
    swerling: int = static(0, choices=(0, 1, 3))

    @property
    def sign(self) -> int:
        """1 for bright targets, -1 for dark ones, and 0 for both."""
        return {"bright": 1, "dark": -1, "both": 0}[self.polarity]

    @property
    @abstractmethod
    def scale(self) -> Array:
        """The distance over which the profile changes."""

    @abstractmethod
    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        """The signal at sensors that lie at `offsets` from the target."""

    def own_entries(self) -> dict[str, Entry]:
        flicker = self.flicker
        if self.swerling:
            mean = _SWERLING_MEANS[self.swerling]
            flicker = math.sqrt(1 - mean**2)
            if self.amplitude_spread is None:
                spread = flicker * self.amplitude
                return {
                    "amplitude": Entry(mean * self.amplitude, spread, 9 * spread, kind="steady")
                }
        if self.amplitude_spread is None and flicker is None and self.sign:
            return {}
        spread, drift = self.amplitude_spread, self.amplitude_drift
        spread = 0.1 * self.amplitude if spread is None else spread
        if flicker is not None:
            # The filter takes it for a walk, whose steps are the differences of two frames.
            own = (flicker * self.amplitude) ** 2
            spread, drift = (spread**2 + own) ** 0.5, (drift**2 + 2 * own) ** 0.5
        kind = "scale" if self.amplitude_scale == "log" else "walk"
        least, kind = self.amplitude_floor * self.amplitude, kind if self.sign else "signed scale"
        return {"amplitude": Entry(self.amplitude, spread, drift, least, kind)}

    def reads(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return (*(axis for axis in AXES if axis in names), *self.own_entries())

    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        return self.profile(*self._seen_from(state, coordinates))

    def _seen_from(self, state: Array, coordinates: Coordinates) -> tuple[Coordinates, Array]:
        """The sensors' offsets from a target, and its amplitude with its sign."""
        own = self.own_entries()
        amplitude, axes = state[-1] if "amplitude" in own else self.amplitude, len(state) - len(own)
        offsets = tuple(sensor - state[i % axes] for i, sensor in enumerate(coordinates))
        return offsets, (self.sign or 1) * amplitude

    def length_scale(self, geometry: Geometry) -> Array:
        return self.scale


@part
class GaussianSpot(PointSignal):
    """A Gaussian point spread function: amplitude × exp(-distance² / 2 width²), as in (82).

    `width` is one standard deviation, or one for each axis. With `width_spread`, each target has
    its own, which differs by about that share and changes by the share `width_drift` in a period.
    docs/model-file.md describes the fields that give other shapes.
    """

    width: Numbers = number(POSITIVE, ranks=(0, 1))
    width_spread: Numbers | None = number(POSITIVE, None)
    width_drift: Numbers | None = number(NOT_NEGATIVE, None)
    elongation: Numbers | None = number(NOT_NEGATIVE, None)
    skew: Numbers | None = number(Bounds("from -0.95 to 0.95", -0.95, 0.95), None, ranks=(1,))
    flatness: Numbers | None = number(POSITIVE, None)
    halo: Numbers | None = number(FINITE, None, ranks=(1,))

    @property
    def scale(self) -> Array:
        return jnp.min(self.width)

    @property
    def _mean_width(self) -> Array:
        widths = jnp.asarray(self.width) if traced(self.width) else np.asarray(self.width)
        return widths.prod() ** (1 / widths.size)

    def own_entries(self) -> dict[str, Entry]:
        if self.width_spread is None:
            return super().own_entries()
        width, drift = self._mean_width, 0 if self.width_drift is None else self.width_drift
        entry = Entry(width, width * self.width_spread, width * drift, _NARROWEST * width, "steady")
        return {"width": entry} | super().own_entries()

    def support(self) -> Array | None:
        if self.halo is None and self.width_spread is None:
            return None
        widest = 1 if self.width_spread is None else 1 + 2 * self.width_spread
        return self.width * (3 * widest if self.halo is None else HALO_RADII[-1] + widest)

    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        offsets, amplitude = self._seen_from(state, coordinates)
        if self.width_spread is not None:
            share = jnp.maximum(state[-len(self.own_entries())] / self._mean_width, _NARROWEST)
            offsets = tuple(offset / share for offset in offsets)
        return self.profile(offsets, amplitude)

    def _shaped(self, offsets: list[Array]) -> Array:
        """The profile of a spot that is not plain, at offsets in widths."""
        squares = total(d**2 for d in offsets)
        if self.skew is not None:
            inverse, axes = jnp.linalg.inv(correlations(self.skew, jnp)), range(len(offsets))
            squares = total(inverse[i, j] * offsets[i] * offsets[j] for i in axes for j in axes)
        squares += 1e-6
        light = jnp.exp(-(squares / 2 if self.flatness is None else (squares / 2) ** self.flatness))
        if self.halo is None:
            return light
        return light + total(map(operator.mul, self.halo, shells(squares, jnp)))

    def gaussian(self) -> tuple[Array, Array]:
        spread = 0 if self.amplitude_spread is None else self.amplitude_spread
        return self.amplitude + 2 * spread, self.width

    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        widths = jnp.broadcast_to(self.width, (len(offsets),))
        if any(key is not None for key in (self.skew, self.flatness, self.halo)):
            return amplitude * self._shaped(list(map(operator.truediv, offsets, widths)))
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
