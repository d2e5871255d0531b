"""Runs of consecutive frames, as the filter took them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """Frames from number `first` on, and the numbers of the model that were measured for each."""

    first: int
    frames: np.ndarray
    changes: dict[str, np.ndarray]

    @staticmethod
    def of(first: int, rows: Iterable[Any]) -> "Stretch":
        """From pairs of a frame and its changes."""
        frames, changes = zip(*rows, strict=True)
        series = {key: np.stack([own[key] for own in changes]) for key in changes[0]}
        return Stretch(first, np.stack(frames), series)

    def cut(self, block: tuple[slice, ...]) -> "Stretch":
        """Some of the cells."""
        shape, items = self.frames.shape, self.changes.items()
        changes = {key: own[:, *block] if own.shape == shape else own for key, own in items}
        return Stretch(self.first, self.frames[:, *block], changes)

    @property
    def scale(self) -> np.ndarray:
        """What the noise of each value is in proportion to."""
        return self.changes.get("noise.sigma", np.ones((), self.frames.dtype))
