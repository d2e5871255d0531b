"""The light of spots on patches of cells, and its slopes."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._models.profile import HALO_RADII, shells
from tiemb_jax._settling.population import BRIGHTNESS, FLATNESS, SIZE
from tiemb_jax._settling.spots import Footage, Spots

_VALUES = 1 << 17
_MOST_CELLS = 1 << 15
# A spot is drawn out to where it is below this many deviations of the noise.
_FAINT = 0.05


class Patches(NamedTuple):
    """Blocks of cells of one shape, each around a spot."""

    rows: np.ndarray
    cells: np.ndarray
    """[spots, axes, cells]"""
    flat: np.ndarray
    """[spots, cells]: indices into the flattened frames."""
    inside: np.ndarray
    shape: tuple[int, ...]


@functools.cache
def stretches(rank: int) -> np.ndarray:
    """The symmetric matrices of no trace that a spot's stretches multiply."""
    unit = np.eye(rank)
    along = [
        np.diag(unit[:k].sum(axis=0) - k * unit[k]) / math.comb(k + 1, 2) ** 0.5
        for k in range(1, rank)
    ]
    across = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(unit, 2)]
    return np.array(along + across).reshape(-1, rank, rank)


def shape_power(traits: np.ndarray, rank: int, power: float) -> np.ndarray:
    """A power of the root of each spot's covariance."""
    values, vectors = np.linalg.eigh(np.tensordot(traits[..., FLATNESS + 1 :], stretches(rank), 1))
    return (vectors * np.exp(power * (values + traits[..., SIZE, None]))[..., None, :]) @ vectors.mT


def peaks_of(traits: np.ndarray, rank: int) -> np.ndarray:
    """The height of each spot."""
    return np.exp(traits[..., BRIGHTNESS] - rank / 2 * traits[..., SIZE])


def brightness_of(peak: np.ndarray | float, width: np.ndarray | float, rank: int) -> np.ndarray:
    """The trait of spots with some heights and widths."""
    return np.log(peak) + rank / 2 * np.log(width)


class Light:
    """Draws some spots."""

    def __init__(self, footage: Footage, spots: Spots, halo: np.ndarray) -> None:
        self.footage, self.spots, self.halo = footage, spots, halo.astype(np.float32)
        rank, traits = spots.rank, spots.traits
        narrowing = shape_power(traits, rank, -1)
        self.widths = np.linalg.norm(np.linalg.inv(narrowing), axis=2)
        self.narrowing = narrowing.astype(np.float32)
        self.peaks = (spots.sign * peaks_of(traits, rank)).astype(np.float32)
        self.powers = np.exp(traits[:, FLATNESS]).astype(np.float32)

    def patches(self, rows: np.ndarray, reach: np.ndarray | float) -> Iterator[Patches]:
        """Patches that reach some widths from some spots, a few at a time."""
        shape, rank = np.array(self.footage.frames.shape), self.spots.rank
        radii = np.maximum((reach * self.widths[rows].T).T, 2)
        radii = np.ceil(1.2 ** np.ceil(np.log(radii) / math.log(1.2) - 0.5))
        radii = np.minimum(radii, np.minimum(shape[1:], _MOST_CELLS ** (1 / rank) // 2)).astype(int)
        _, first, kinds = np.unique(radii @ 4096 ** np.arange(rank), True, True)
        for kind, radius in enumerate(radii[first]):
            sides, own = tuple(2 * radius + 1), rows[kinds == kind]
            offsets = np.indices(sides).reshape(rank, -1) - radius[:, None]
            strides = np.cumprod([1, *shape[:0:-1]])[::-1]
            for part in np.array_split(
                own, min(len(own), 1 + len(own) * offsets[0].size // _VALUES)
            ):
                centres = np.rint(self.spots.places[part]).astype(int)
                cells = centres[..., None].astype(np.float32) + offsets.astype(np.float32)
                inside = ((cells >= 0) & (cells < shape[1:, None].astype(np.float32))).all(axis=1)
                index = self.spots.frame[part] * strides[0] + centres @ strides[1:]
                index = (index[:, None] + strides[1:] @ offsets) * inside
                yield Patches(part, cells, index, inside, sides)

    def offsets(self, rows: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets of cells from some spots in their widths, and the squares of the lengths."""
        offsets = self.narrowing[rows] @ (cells - self.spots.places[rows, :, None].astype("f4"))
        return offsets, np.einsum("nac,nac->nc", offsets, offsets) + np.float32(1e-6)

    def _core(self, rows: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
        logs = np.log(squares / 2) * self.powers[rows, None]
        exponent = np.exp(np.minimum(logs, 3))  # Subnormal numbers are slow.
        return self.peaks[rows, None] * np.exp(-exponent), exponent, logs

    def _with_halo(self, rows: np.ndarray, squares: np.ndarray, core: np.ndarray) -> np.ndarray:
        if not self.halo.any():
            return core
        rings = zip(self.halo, shells(squares, np), strict=True)
        return core + self.peaks[rows, None] * sum(height * ring for height, ring in rings)

    def slopes(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The derivatives [spots, values, cells] of the light. A halo is too flat to count."""
        rank, (offsets, squares) = self.spots.rank, self.offsets(rows, cells)
        core, exponent, logs = self._core(rows, squares)
        fall = 2 * self.powers[rows, None] * core * exponent
        pull = offsets * (fall / squares)[:, None]
        slopes = np.empty((len(rows), self.spots.values.shape[1], cells.shape[2]), np.float32)
        slopes[:, :rank] = self.narrowing[rows].mT @ pull
        slopes[:, rank + BRIGHTNESS] = self._with_halo(rows, squares, core)
        slopes[:, rank + SIZE] = fall - rank / 2 * core
        slopes[:, rank + FLATNESS] = -core * exponent * logs
        products = (pull[:, :, None] * offsets[:, None]).reshape(len(rows), rank**2, -1)
        basis = stretches(rank).reshape(-1, rank**2).astype(np.float32)
        slopes[:, rank + FLATNESS + 1 :] = basis @ products
        return slopes

    def image(self) -> np.ndarray:
        """The frames that the spots alone would give."""
        footage, spots = self.footage, self.spots
        image = np.zeros(footage.frames.size, np.float32)
        heights = np.abs(self.peaks) / (_FAINT * noise_at(footage, spots.frame, spots.places))
        reach = np.sqrt(2 * np.log(np.maximum(heights, 50)) ** (1 / self.powers))
        for radius, height in zip(HALO_RADII, self.halo, strict=True):
            reach = np.maximum(reach, (radius + 2) * (abs(height) * heights > 4))
        for rows, cells, index, inside, _ in self.patches(np.arange(len(reach)), reach):
            squares = self.offsets(rows, cells)[1]
            light = self._with_halo(rows, squares, self._core(rows, squares)[0])
            np.add.at(image, index.ravel(), (light * inside).ravel())
        return image.reshape(footage.frames.shape)


def noise_at(footage: Footage, frames: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The deviation of the noise at some places, or the least of some cells if that is missing."""
    cells = np.clip(np.rint(places), 0, np.array(footage.frames.shape[1:]) - 1).astype(int)
    variance, some = footage.variance[frames, *cells.T], footage.variance.ravel()[::97]
    return np.sqrt(np.where(np.isfinite(variance), variance, some.min() if some.size else 1))
