"""The sizes and choices that shape the compiled step, fixed once from a model and a frame."""

import math
from dataclasses import dataclass

from tiemb_jax._models.footprint import Footprint

MOST_SLOTS = 1 << 20
GATE = 3.6
"""How many deviations of a prediction a coarse search covers on each side."""


@dataclass(frozen=True)
class Plan:
    """Everything static about a run. Equal plans share one compiled step."""

    frame_shape: tuple[int, ...]
    footprint: Footprint
    solver: str
    window: tuple[int, ...]
    """The block of sensors that a component sees."""
    template: tuple[int, ...] | None = None
    """Cells on each side of a typical signal, if it is compact and is needed."""
    lattice: tuple[int, ...] | None = None
    """Points along each entry of the footprint, where no matched filter can search for births."""
    coarse: int | None = None
    """Points along each axis of the search around a prediction, where a step outruns a spot."""
    reversible: bool = False
    """Whether the loops take the slower form that `jax.grad` can pass through."""

    @property
    def sensor_shape(self) -> tuple[int, ...]:
        return self.footprint.shape

    @property
    def windowed(self) -> bool:
        return self.window != self.sensor_shape

    @property
    def wide(self) -> bool:
        """Whether the frame holds so many windows that running matters more than compiling."""
        return math.prod(self.sensor_shape) > 400 * math.prod(self.window)


def round_capacity(slots: float) -> int:
    """The next power of two, so that similar runs share compiled code."""
    return 1 << math.ceil(math.log2(slots))
