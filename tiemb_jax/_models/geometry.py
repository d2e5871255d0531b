"""Where the sensors are."""

import numpy as np
from jax import Array

from tiemb_jax._maths.pytrees import part
from tiemb_jax._models.fields import FINITE, Numbers, number, static
from tiemb_jax._models.protocols import Coordinates, Geometry


@part
class Grid(Geometry):
    """Evenly spaced cells along one, two or three axes. In `frame[z, y, x]`, x runs along columns.

    Each field lists x first. `first_centre` is the centre of a frame's first cell. `cells` is
    needed only to simulate; if it is given, frames must agree with it. Along an axis with `wrap`,
    the last cell is next to the first. Fields that are left out get as many entries as those that
    are given, or else one for each axis of the motion.
    """

    spacing: Numbers = number(FINITE, (1.0, 1.0), ranks=(1,))
    first_centre: Numbers = number(FINITE, (0.0, 0.0), ranks=(1,))
    cells: tuple[int, ...] | None = static(None, least=1, listed=True)
    wrap: tuple[bool, ...] | None = static(None, choices=(False, True), listed=True)

    @property
    def rank(self) -> int:
        return len(self.spacing)

    @property
    def shape(self) -> tuple[int, ...] | None:
        return None if self.cells is None else self.cells[::-1]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return super().periodic if self.wrap is None else self.wrap[::-1]

    @property
    def pitch(self) -> Array:
        return self.spacing

    def position(self, *indices: Array) -> Coordinates:
        return tuple(
            self.first_centre[axis] + self.spacing[axis] * index.astype(self.spacing.dtype)
            for axis, index in enumerate(indices[::-1])
        )

    def cell(self, position: Array) -> Array:
        return ((position[: self.rank] - self.first_centre) / self.spacing)[::-1]

    def bounds(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self._bounds(np.array(shape[::-1], self.spacing.dtype))

    def _bounds(self, cells: Numbers) -> tuple[Array, Array]:
        extent = self.spacing * cells
        centre = self.first_centre + (extent - self.spacing) / 2
        return centre - abs(extent) / 2, centre + abs(extent) / 2


@part
class PaddedGrid(Grid):
    """A grid whose frames come filled up to a round shape, so that many sizes share compiled code.

    `extent` is the shape of the real frame, which lies at the start of each axis.
    """

    extent: Numbers = number(FINITE, ranks=(1,))

    def bounds(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self._bounds(self.extent[::-1])


@part
class Sensors(Geometry):
    """Sensors at listed `positions` [sensors, coordinates]. A frame has one entry for each."""

    positions: Numbers = number(FINITE, ranks=(2,))
    gridded = False

    @property
    def rank(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.positions),)

    def position(self, *indices: Array) -> Coordinates:
        """Listed sensors have no windows, so they are asked for all at once, and in order."""
        return tuple(self.positions.T)

    def bounds(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.positions.min(axis=0), self.positions.max(axis=0)
