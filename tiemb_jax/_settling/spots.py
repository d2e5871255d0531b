"""Spots in frames, as arrays with a row for each."""

from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._settling.population import LASTING, SIZE, Population

UNKNOWN = 1e4
"""The variance of what is not known."""


class Footage(NamedTuple):
    """Frames without their scene."""

    frames: np.ndarray
    """0 where a value is missing."""
    variance: np.ndarray
    """Of the noise, and infinite where a value is missing."""
    times: np.ndarray
    """In periods."""
    origins: np.ndarray
    """[frames, axes]: the cell that motion is measured from."""
    scale: np.ndarray
    """How many cells along each axis make one unit of motion."""
    drawn: list[Any]
    """What `Light.image` drew last."""

    @classmethod
    def of(
        cls,
        frames: np.ndarray,
        sigma: np.ndarray | float,
        gaps: np.ndarray | None = None,
        origins: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> "Footage":
        """From frames in which NaN marks what is missing."""
        missing, rank = np.isnan(frames), frames.ndim - 1
        return cls(
            np.where(missing, 0, frames).astype(np.float32),
            np.where(missing, np.inf, np.square(sigma)).astype(np.float32),
            np.arange(float(len(frames))) if gaps is None else np.cumsum(gaps, dtype=float),
            np.zeros((len(frames), rank)) if origins is None else origins,
            np.ones(rank) if scale is None else scale,
            [],
        )

    @property
    def rank(self) -> int:
        return self.frames.ndim - 1

    def shows(self, places: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether each place is within a margin of the frame."""
        sizes = np.array(self.frames.shape[1:])
        return (np.abs(places - (sizes - 1) / 2) - sizes / 2).max(axis=1) <= margin


class Spots(NamedTuple):
    """A spot's values are its place along each axis of a frame, and then its traits."""

    frame: np.ndarray
    track: np.ndarray
    sign: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    correlation: np.ndarray
    """Of the errors of the place along the last two axes."""
    expected: np.ndarray
    """The values as the other frames and the population predict them."""
    doubt: np.ndarray
    """The variance of that."""
    measured: np.ndarray
    """The values as the spot's own frame measures them."""
    error: np.ndarray
    """The variance of that."""
    evidence: np.ndarray
    """The frame's log likelihood ratio, integrated over the place and the lasting traits."""
    borrowed: np.ndarray
    """The part of that which would go if its neighbours were free to take its light."""
    neighbour: np.ndarray
    """The track of the nearest spot that overlaps it, or -1."""
    observed: np.ndarray
    """The share of its energy in cells that are not missing."""
    crowd: np.ndarray
    """How many spots overlapped it when it was measured, or -1 if it must be measured again."""

    @classmethod
    def guessed(
        cls,
        population: Population,
        frame: np.ndarray,
        track: np.ndarray,
        sign: np.ndarray,
        values: np.ndarray,
    ) -> "Spots":
        """Spots that are not yet fitted. `values` may leave out some of the last traits."""
        rank, count = rank_of(population), len(frame)
        expected = np.column_stack([values[:, :rank], np.tile(population.mean, (count, 1))])
        values = np.column_stack([values, expected[:, values.shape[1] :]])
        reach = np.repeat(4 * np.exp(2 * values[:, rank + SIZE, None]), rank, axis=1)
        doubt = np.column_stack([reach, np.tile(population.variance, (count, 1))])
        unknown, zero = np.full_like(values, UNKNOWN), np.zeros(count)
        fitted = values, doubt, zero, expected, doubt, values, unknown, zero, zero
        return cls(frame, track, sign, *fitted, np.full(count, -1), zero + 1, np.full(count, -1))

    @property
    def rank(self) -> int:
        return {4: 1, 7: 2, 11: 3}[self.values.shape[1]]

    @property
    def places(self) -> np.ndarray:
        return self.values[:, : self.rank]

    @property
    def traits(self) -> np.ndarray:
        return self.values[:, self.rank :]

    @property
    def lasting(self) -> slice:
        """Where the lasting traits are among the values."""
        return slice(self.rank, self.rank + LASTING)

    def rows(self, index: np.ndarray | slice) -> "Spots":
        """Some of the spots."""
        return Spots._make(field[index] for field in self)

    def put(self, index: np.ndarray, others: "Spots") -> None:
        """Overwrite some of the spots."""
        for field, values in zip(self, others, strict=True):
            field[index] = values

    def plus(self, other: "Spots") -> "Spots":
        """These and some more."""
        return Spots._make(map(np.concatenate, zip(self, other, strict=True)))

    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The row before and the row after each spot on its track, or -1."""
        order = np.lexsort((self.frame, self.track))
        same = np.diff(self.track[order]) == 0
        before, after = np.full((2, len(order)), -1)
        before[order[1:][same]], after[order[:-1][same]] = order[:-1][same], order[1:][same]
        return before, after

    def track_sums(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """For each spot, the sum of some values over its track."""
        rows = np.unique(self.track, return_inverse=True)[1]
        return np.bincount(rows, np.broadcast_to(values, rows.shape))[rows]


def rank_of(population: Population) -> int:
    """How many axes a frame has."""
    return {3: 1, 5: 2, 8: 3}[len(population.mean)]
