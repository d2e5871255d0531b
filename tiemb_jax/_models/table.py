"""A point spread function that is given as an image."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pytrees import part
from tiemb_jax._maths.splines import interpolate
from tiemb_jax._models.fields import FINITE, Numbers, number
from tiemb_jax._models.protocols import Coordinates
from tiemb_jax._models.signal import PointSignal


@part
class TabulatedSpot(PointSignal):
    """A measured point spread function: `amplitude` times a cubic spline through `table`.

    The table has the axes of a frame, and the target is at its middle. It is scaled to a peak of 1,
    and the signal is 0 beyond it. `spacing` is the distance between its samples, as one number or
    x first; it may be left out where units are pixels and the samples are a pixel apart.
    """

    table: Numbers = number(FINITE, ranks=(1, 2, 3))
    spacing: Numbers | None = number(FINITE, None, ranks=(0, 1))
    separable = True

    @property
    def _steps(self) -> Numbers:
        spacing = np.ones((), self.table.dtype) if self.spacing is None else self.spacing
        return spacing * np.ones(self.table.ndim, self.table.dtype)

    @property
    def scale(self) -> Array:
        """The width of the Gaussian spot whose energy is as concentrated."""
        energy, axes = self.table**2, range(self.table.ndim)
        sums = [energy.sum(tuple(other for other in axes if other != axis)) for axis in axes]
        widths = [s.sum() ** 2 / (s**2).sum() / (2 * np.pi) ** 0.5 for s in sums[::-1]]
        return jnp.min(jnp.stack(widths) * abs(self._steps))

    def support(self) -> Array:
        return abs(self._steps) * (np.array(self.table.shape[::-1], self.table.dtype) + 1) / 2

    def profile(self, offsets: Coordinates, amplitude: Array) -> Array:
        table = self.table / abs(self.table).max()
        places = [offset / step for offset, step in zip(offsets, self._steps, strict=True)][::-1]
        middles = [(size - 1) / 2 for size in table.shape]
        return amplitude * interpolate(table, list(map(jnp.add, places, middles)))
