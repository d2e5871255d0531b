"""The sizes and choices that shape the compiled step, fixed once from a model and a frame."""

import math
from dataclasses import dataclass

from tiemb_jax._models.footprint import Footprint

MOST_SLOTS = 1 << 20
GATE = 3.6
"""How many deviations of a prediction a coarse search covers on each side."""
DEEP = 32
"""From this depth, one frame says too little to bring a Gaussian back to its target."""
SPEED_RANGE = 2.8
"""How many deviations of a newborn's velocity a bank covers on each side."""


@dataclass(frozen=True)
class Bank:
    """The lattice of the undetected intensity. Its tuples list x first, but `radii` as a frame."""

    places: tuple[int, ...]
    speeds: tuple[int, ...]
    window: tuple[int, ...]
    """The places that hold all of a peak."""
    radii: tuple[int, ...]
    """The cells on each side that belong to a peak."""
    depth: int
    """About how many frames it can gather evidence over."""
    dimming: float = 1.0
    """The signal that it looks for, over the usual one."""
    folds: bool = False
    """Whether several velocities give the same signal."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(
            n for pair in zip(self.speeds[::-1], self.places[::-1], strict=True) for n in pair
        )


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
    bank: Bank | None = None
    """Where one frame is not enough to start a track."""
    screened: bool = False
    """Whether a matched filter first tells if listed births are worth an update."""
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
