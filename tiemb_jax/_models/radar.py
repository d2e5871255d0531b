"""Grids whose axes are range, range rate and azimuth."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pytrees import part, traced
from tiemb_jax._models.fields import FINITE, Numbers, choice, number
from tiemb_jax._models.geometry import Grid

AXES_OF = {
    "range-doppler": ("range", "range rate"),
    "polar": ("azimuth", "range"),
    "range-doppler-azimuth": ("range", "range rate", "azimuth"),
}
"""For each kind, what its columns, its rows and any slices measure."""
PLATFORM = ("grid.origin", "grid.velocity", "grid.heading")
"""The keys that change as a radar moves."""


@part
class RadarGrid(Grid):
    """A `Grid` over what a radar measures. The targets' states stay Cartesian.

    The `kind` "range-doppler" has ranges along columns and range rates along rows, for motion along
    one axis. "polar" has azimuths along columns and ranges along rows. "range-doppler-azimuth" adds
    slices of azimuth to the first. Azimuths are in degrees, clockwise from `heading`, which is
    clockwise from +y. The sensor is at `origin`, and moves at `velocity`.

    Unless `wrap` is given, range rates fold, and so do azimuths that span a whole turn.
    """

    kind: str = choice(*AXES_OF)
    origin: Numbers = number(FINITE, (0.0, 0.0), ranks=(1,))
    velocity: Numbers = number(FINITE, (0.0, 0.0), ranks=(1,))
    heading: Numbers = number(FINITE, 0.0)

    @property
    def axes(self) -> tuple[str, ...]:
        """What the columns, the rows and any slices measure."""
        return AXES_OF[self.kind]

    @property
    def dimensions(self) -> int:
        """Of the motion."""
        return 1 + ("azimuth" in self.axes)

    @property
    def measured(self) -> tuple[str, ...]:  # type: ignore[override]
        names = ("x", "y")[: self.dimensions]
        return names + tuple(f"v{name}" for name in names) * ("range rate" in self.axes)

    @property
    def pitch(self) -> None:  # type: ignore[override]
        return None

    def measure(self, state: dict[str, Any], shape: tuple[int, ...] | None) -> tuple[Any, ...]:
        xp = jnp if traced((self, state)) or isinstance(state["x"], Array) else np
        names = ("x", "y")[: self.dimensions]
        away = [state[name] - xp.asarray(self.origin)[..., a] for a, name in enumerate(names)]
        found = {"range": away[0]}
        if self.dimensions > 1:
            axis = self.axes.index("azimuth")
            step, found["range"] = (
                xp.asarray(self.spacing)[..., axis],
                xp.sqrt(away[0] ** 2 + away[1] ** 2 + 1e-12),
            )
            half = 180 * xp.sign(step) if shape is None else step * (shape[::-1][axis] - 1) / 2
            middle = xp.asarray(self.first_centre)[..., axis] + half
            angle = xp.degrees(xp.arctan2(away[0], away[1] + 1e-12)) - self.heading
            found["azimuth"] = middle + (angle - middle + 180) % 360 - 180
        if "range rate" in self.axes:
            speeds = [
                state[f"v{name}"] - xp.asarray(self.velocity)[..., a]
                for a, name in enumerate(names)
            ]
            found["range rate"] = speeds[0]
            if self.dimensions > 1:
                found["range rate"] = (speeds[0] * away[0] + speeds[1] * away[1]) / found["range"]
        return tuple(found[axis] for axis in self.axes)

    def located(self, coordinates: Any) -> dict[str, Any]:
        """The `measured` entries of a target at some coordinates, which moves along its beam."""
        xp = jnp if traced((self, coordinates)) or isinstance(coordinates[0], Array) else np
        found, ways = dict(zip(self.axes, coordinates, strict=True)), {"x": 1}
        if self.dimensions > 1:
            angle = xp.radians(found["azimuth"] + self.heading)
            ways = {"x": xp.sin(angle), "y": xp.cos(angle)}
        origin, velocity = xp.asarray(self.origin), xp.asarray(self.velocity)
        state = {
            n: origin[..., a] + found["range"] * way for a, (n, way) in enumerate(ways.items())
        }
        for a, (name, way) in enumerate(ways.items()) if "range rate" in found else ():
            state[f"v{name}"] = velocity[..., a] + found["range rate"] * way
        return state

    def bounds(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        low, high = Grid.bounds(self, shape)
        shares = [
            np.linspace(0, 1, 73 if axis == "azimuth" else 2, dtype=low.dtype) for axis in self.axes
        ]
        edges = [low[a] + (high - low)[a] * own for a, own in enumerate(np.ix_(*shares))]
        places = [own for name, own in self.located(edges).items() if name in ("x", "y")]
        return jnp.stack([own.min() for own in places]), jnp.stack([own.max() for own in places])

    def usual_speed(self, shape: tuple[int, ...]) -> Array | None:
        """The deviation of rates that fill the Doppler axis, if there is one."""
        if "range rate" not in self.axes:
            return None
        return abs(self.spacing[1]) * shape[-2] / 12**0.5

    def fitted(self, shape: tuple[int, ...] | None) -> "RadarGrid":
        """The grid with its `wrap` decided, as far as a shape of frame tells."""
        if self.wrap is not None or traced(self.spacing) or (shape is None and self.dimensions > 1):
            return self
        sizes = (0,) * len(self.axes) if shape is None else shape[::-1]
        turns = np.abs(np.abs(self.spacing) * sizes - 360) < np.abs(self.spacing) / 2
        wrap = (
            a == "range rate" or (a == "azimuth" and own)
            for a, own in zip(self.axes, turns, strict=True)
        )
        return dataclasses.replace(self, wrap=tuple(map(bool, wrap)))


def cell_sizes(geometry: Any) -> Any:
    """The step from cell to cell in the units of a spot's width, if cells are evenly spaced."""
    return geometry.spacing if isinstance(geometry, Grid) else geometry.pitch
