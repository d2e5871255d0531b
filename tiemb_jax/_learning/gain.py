"""A brightness for each target, while that of the model is unsure.

Without one, a model that is half too dim finds two targets on every spot, and is borne out.
"""

import dataclasses

from jax import Array

from tiemb_jax._maths.pytrees import part
from tiemb_jax._models.fields import Numbers
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import Coordinates, Entry, Geometry, Signal
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.table import TabulatedSpot

_NAME = "unsure_gain"


@part
class Gained(Signal):
    """A signal times one more entry of the state, whose logarithm has some `spread`."""

    inner: Signal
    spread: Numbers

    @property
    def blinking(self) -> Numbers | None:  # type: ignore[override]
        return self.inner.blinking

    def own_entries(self) -> dict[str, Entry]:
        return {_NAME: Entry(1.0, self.spread, self.spread / 10, 0.1, "scale")}

    def reads(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return (*self.inner.reads(names[:-1]), _NAME)

    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        return state[-1] * self.inner.mean_of(state[:-1], coordinates)

    def spread_of(self, state: Array, coordinates: Coordinates) -> Array | None:
        own = self.inner.spread_of(state[:-1], coordinates)
        return None if own is None else state[-1] * own

    def centre_of(self, state: Array) -> Array | None:
        return self.inner.centre_of(state[:-1])

    def support(self) -> Array | None:
        return self.inner.support()

    def length_scale(self, geometry: Geometry) -> Array | None:
        return self.inner.length_scale(geometry)


def with_gain(model: Model, spread: float) -> Model:
    """The model with such a brightness, unless its targets have entries of their own."""
    if (signal := model.signal).own_entries():
        return model
    if not isinstance(signal, GaussianSpot | TabulatedSpot):
        return dataclasses.replace(model, signal=Gained(inner=signal, spread=spread))
    size = spread * signal.amplitude
    own = dataclasses.replace(
        signal, amplitude_scale="log", amplitude_spread=size, amplitude_drift=size / 10
    )
    return dataclasses.replace(model, signal=own)
