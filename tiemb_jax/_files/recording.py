"""Frames that are read only when they are needed."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tiemb_jax._files.units import Units

if TYPE_CHECKING:
    from tiemb_jax._files.part import Part
    from tiemb_jax._files.sky import Sky


@dataclass(frozen=True)
class Recording:
    """One or several runs of frames of one shape."""

    name: str
    """How messages refer to it."""
    frame_shape: tuple[int, ...]
    frames: int | None
    """How many frames a run has, or None if that is known only at the end."""
    runs: int | None
    """How many independent runs there are, or None if there is no such axis."""
    chunks: Callable[[int, int, int], Iterator[np.ndarray]]
    """`chunks(run, start, size)` gives a run's frames from `start` on, as floats [size, ...].

    Only the last may be shorter. A value that carries no information is NaN.
    """
    repeatable: bool = True
    """Whether `chunks` can be called more than once, which an iterator does not allow."""
    times: np.ndarray | None = None
    """The time of each frame, where the file gives it."""
    notes: tuple[str, ...] = ()
    """What was assumed in reading it, as sentences for the user."""
    letters: str = ""
    """The axes of a frame, as `--axes` names them."""
    epoch: float = 0.0
    """What must be added to `times` to compare them with another recording's."""
    variance: "Recording | None" = None
    """The variance of each value, where the file gives it."""
    magnitudes: bool = False
    """Whether the values were complex, powers or decibels."""
    sky: "Sky | None" = None
    """Where on the sky its cells are, if the files say."""
    units: Units = Units()
    seconds: np.ndarray | None = None
    """The time of each frame since the first, where the file gives it in a known unit."""
    part: "Part | None" = None
    """Which part of a larger recording it is."""

    def variance_of(self, run: int, start: int, size: int) -> np.ndarray | None:
        """That of one chunk, if the file gives any."""
        return None if self.variance is None else next(self.variance.chunks(run, start, size))


def regrouped(frames: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """Single frames in chunks of `count`."""
    frames = iter(frames)
    while chunk := list(itertools.islice(frames, count)):
        yield np.stack(chunk)
