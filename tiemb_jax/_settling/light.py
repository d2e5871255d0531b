"""The light of spots on patches of cells, and its slopes."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._models.profile import HALO_RADII, shells
from tiemb_jax._settling.population import BRIGHTNESS, FLATNESS, SIZE
from tiemb_jax._settling.spots import Footage, Spots

_VALUES, _SPOTS_PER_THREAD = 1 << 17, 3000
_RING_STEPS = 32
_MIXERS = np.random.default_rng(0).integers(1 << 63, size=16, dtype=np.uint64) * 2 + 1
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
    stretch = np.tensordot(traits[..., FLATNESS + 1 :], stretches(rank), 1)
    if rank == 2:
        # Its square is a multiple of the identity, so the exponential has a closed form.
        size = np.hypot(stretch[..., :1, :1], stretch[..., :1, 1:]) + 1e-12
        shape = np.cosh(power * size) * np.eye(2) + np.sinh(power * size) / size * stretch
        return shape * np.exp(power * traits[..., SIZE, None, None])
    values, vectors = np.linalg.eigh(stretch)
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
        self.widths = np.sqrt(np.diagonal(shape_power(traits, rank, 2), 0, 1, 2))
        self.narrowing = shape_power(traits, rank, -1).astype(np.float32)
        self.peaks = (spots.sign * peaks_of(traits, rank)).astype(np.float32)
        self.powers = np.exp(traits[:, FLATNESS]).astype(np.float32)

    def patches(self, rows: np.ndarray, reach: np.ndarray | float) -> Iterator[Patches]:
        """Patches that reach some widths from some spots, a few at a time."""
        return (part() for part in self.parts(rows, reach))

    def parts(
        self, rows: np.ndarray, reach: np.ndarray | float, copies: int = 1
    ) -> Iterator[Callable[[], Patches]]:
        """Functions that give those. So many `copies` of each fit in a core's cache."""
        shape, rank = np.array(self.footage.frames.shape), self.spots.rank
        radii = np.maximum((reach * self.widths[rows].T).T, 2)
        # Fewer shapes of patch make fewer and longer calls.
        longest = radii.max(axis=1, keepdims=True)
        radii = np.where(1.4 * radii > longest, longest, radii)
        radii = np.ceil(1.2 ** np.ceil(np.log(radii) / math.log(1.2) - 0.5))
        radii = np.minimum(radii, np.minimum(shape[1:], _MOST_CELLS ** (1 / rank) // 2)).astype(int)
        _, first, kinds = np.unique(radii @ 4096 ** np.arange(rank), True, True)
        for kind, radius in enumerate(radii[first]):
            own = rows[kinds == kind]
            size = max(int(_VALUES / copies**0.5) // math.prod(2 * radius + 1), 1)
            for start in range(0, len(own), size):
                yield functools.partial(self._patches, own[start : start + size], radius)

    def _patches(self, rows: np.ndarray, radius: np.ndarray) -> Patches:
        shape, sides = np.array(self.footage.frames.shape), tuple(2 * radius + 1)
        offsets = _offsets(sides)
        strides = np.cumprod([1, *shape[:0:-1]])[::-1]
        centres = np.rint(self.spots.places[rows]).astype(int)
        cells = centres[..., None].astype(np.float32) + offsets.astype(np.float32)
        index = self.spots.frame[rows] * strides[0] + centres @ strides[1:]
        index, inside = index[:, None] + strides[1:] @ offsets, np.ones(cells[:, 0].shape, bool)
        cut = np.flatnonzero(((centres < radius) | (centres + radius >= shape[1:])).any(axis=1))
        inside[cut] = ((cells[cut] >= 0) & (cells[cut] < shape[1:, None].astype("f4"))).all(axis=1)
        firsts = self.spots.frame[rows[cut], None] * strides[0]
        index[cut] = np.where(inside[cut], index[cut], firsts)
        return Patches(rows, cells, index, inside, sides)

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
        places = np.minimum(squares * _RING_STEPS, len(self._rings) - 1).astype(np.intp)
        return core + self.peaks[rows, None] * self._rings.take(places)

    @functools.cached_property
    def _rings(self) -> np.ndarray:
        """The halo at even steps of the squared radius."""
        squares = (np.arange(_RING_STEPS * (HALO_RADII[-1] + 5) ** 2) + 0.5) / _RING_STEPS
        return (self.halo @ shells(squares, np)).astype(np.float32)

    def slopes(
        self, rows: np.ndarray, cells: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The derivatives [spots, values, cells] of the light. A halo is too flat to count."""
        rank, (offsets, squares) = self.spots.rank, self.offsets(rows, cells)
        core, exponent, logs = self._core(rows, squares)
        shape = len(rows), self.spots.values.shape[1], cells.shape[2]
        slopes, lost = np.empty(shape, np.float32) if out is None else out, core * exponent
        fall = 2 * self.powers[rows, None] * lost
        pull = offsets * (fall / squares)[:, None]
        np.matmul(self.narrowing[rows].mT, pull, out=slopes[:, :rank])
        slopes[:, rank + BRIGHTNESS] = self._with_halo(rows, squares, core)
        np.subtract(fall, rank / 2 * core, out=slopes[:, rank + SIZE])
        np.multiply(-lost, logs, out=slopes[:, rank + FLATNESS])
        for number, basis in enumerate(stretches(rank), rank + FLATNESS + 1):
            terms = (float(basis[a, b]) * pull[:, a] * offsets[:, b] for a, b in np.argwhere(basis))
            slopes[:, number] = functools.reduce(np.add, terms)
        return slopes

    def image(self) -> np.ndarray:
        """The frames that the spots alone would give, until the next call on this footage.

        Most spots are as they were at the last call, so only the others are drawn or taken away.
        """
        spots, kept = self.spots, self.footage.drawn
        keys = np.column_stack([spots.frame, spots.sign, spots.values]).view(np.uint64)
        keys = ((keys ^ keys >> 29) * _MIXERS[: keys.shape[1]]).sum(axis=1)
        alike = bool(kept) and np.array_equal(kept[0].halo, self.halo)
        if alike and len(np.unique(keys)) == len(keys):
            (old, old_keys, image), new = kept, np.flatnonzero(~np.isin(keys, kept[1]))
            gone = np.flatnonzero(~np.isin(old_keys, keys))
            if len(new) + len(gone) < len(keys):
                old._draw(image, gone, np.subtract)
                kept[:] = self, keys, self._draw(image, new, np.add)
                return image
        image = np.zeros(self.footage.frames.shape, np.float32)
        kept[:] = self, keys, self._draw(image, np.arange(len(keys)), np.add)
        return image

    def _draw(self, image: np.ndarray, rows: np.ndarray, add: np.ufunc) -> np.ndarray:
        spots = self.spots
        noise = noise_at(self.footage, spots.frame[rows], spots.places[rows])
        heights = np.abs(self.peaks[rows]) / (_FAINT * noise)
        reach = np.sqrt(2 * np.log(np.maximum(heights, 50)) ** (1 / self.powers[rows]))
        for radius, height in zip(HALO_RADII, self.halo, strict=True):
            reach = np.maximum(reach, (radius + 2) * (abs(height) * heights > 4))

        def draw(own: np.ndarray) -> None:
            for part, cells, index, inside, _ in self.patches(rows[own], reach[own]):
                squares = self.offsets(part, cells)[1]
                light = self._with_halo(part, squares, self._core(part, squares)[0])
                add.at(image.ravel(), index.ravel(), (light * inside).ravel())

        # No two threads draw on one frame.
        groups = spots.frame[rows] % (1 + len(rows) // _SPOTS_PER_THREAD)
        in_parallel(draw, (groups == group for group in np.unique(groups)))
        return image


@functools.lru_cache(256)
def _offsets(sides: tuple[int, ...]) -> np.ndarray:
    return np.indices(sides).reshape(len(sides), -1) - np.array(sides)[:, None] // 2


def noise_at(footage: Footage, frames: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The deviation of the noise at some places, or the least of some cells if that is missing."""
    cells = np.clip(np.rint(places), 0, np.array(footage.frames.shape[1:]) - 1).astype(int)
    variance = footage.variance[frames, *cells.T]
    some = variance[:0] if np.isfinite(variance).all() else footage.variance.ravel()[::997]
    return np.sqrt(np.where(np.isfinite(variance), variance, some.min() if some.size else 1))
