"""Runs of consecutive frames, as the filter took them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._pipeline.timeline import Timeline


class Stretch(NamedTuple):
    """Frames from number `first` on, and the numbers of the model that were measured for each."""

    first: int
    frames: np.ndarray
    changes: dict[str, np.ndarray]

    @property
    def scale(self) -> np.ndarray:
        """What the noise of each value is in proportion to."""
        return self.changes.get("noise.sigma", np.ones((), self.frames.dtype))


def stretches_at(timeline: Timeline, places: list[range], run: int = 0) -> Iterator[Stretch]:
    """Read some frames again, in one pass. Each range starts no later than the last one stops."""
    rows = (
        (chunk.frames[0, index], chunk.changes_at(index))
        for chunk in timeline.again(run, places[0].start)
        for index in range(chunk.real)
    )
    held, stop = list[tuple[np.ndarray, dict[str, np.ndarray]]](), places[0].start
    for place in places:
        held += itertools.islice(rows, place.stop - stop)
        held, stop = held[len(held) - len(place) :], place.stop
        changes = {key: np.stack([own[key] for _, own in held]) for key in held[0][1]}
        yield Stretch(place.start, np.stack([frame for frame, _ in held]), changes)
