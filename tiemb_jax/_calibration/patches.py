"""Patches of frames that follow paths."""

import functools
import math
from typing import NamedTuple

import numpy as np

from tiemb_jax._calibration.paths import Path
from tiemb_jax._scene.images import mixed_difference

LENGTH = 16
"""The most frames in a piece of path."""
SIDE = 11
"""The nodes along each axis of a lattice."""
_MOST_PIECES = 128


class Patches(NamedTuple):
    """Patches that follow pieces of paths, and in each a lattice of possible positions."""

    owners: np.ndarray
    real: np.ndarray
    values: np.ndarray
    seen: np.ndarray
    nodes: np.ndarray
    """The lattice's whole coordinates [pieces, frames, axes, side]."""
    pitch: float
    offsets: np.ndarray
    """From each node to each cell of the patch [pieces, frames, axes, side, cells]."""
    unit: float
    """The noise under the spots, by which the patches have been divided."""
    pedestal: float
    """The prior deviation of a patch's own level."""


def patches_along(
    frames: np.ndarray, paths: list[Path], widths: np.ndarray, separate: bool
) -> Patches:
    """Patches around a bounded choice of pieces; if `separate`, without the other paths' spots."""
    width, rank = float(widths.max()), len(widths)
    owners, index, real = _pieces(
        paths, round(_MOST_PIECES / 3 ** max(rank - 2, 0) * min(1, (3 / width) ** rank)) or 1
    )
    times = np.array([paths[o].start + at for o, at in zip(owners, index, strict=True)])
    places = np.array([paths[o].places[at] for o, at in zip(owners, index, strict=True)])
    strength = max(float(np.median(np.concatenate([path.scores for path in paths]))), 1)
    # About the error of one frame's position, but the lattice must span that of the paths.
    pitch = width * float(np.clip(1.3 / strength, 0.15, 0.45))
    nodes = np.round(places / pitch).astype(int)[..., None] + np.arange(SIDE) - SIDE // 2
    cells = _cells(places, math.ceil(2.5 * width + pitch))
    patches = _cut(frames, times, cells)
    patches[~real] = np.nan
    unit = _roughness(patches, math.ceil(width) + 1)
    if separate:
        image, peaks = _drawn(frames, paths, widths)
        own = (peaks[owners] * _spots(cells, places, widths).T).T
        patches += own - _cut(image, times, cells)
    seen = (~np.isnan(patches)).astype(np.float32)
    patches = np.nan_to_num(patches / unit).astype(np.float32)
    offsets = (cells[..., None, :] - pitch * nodes[..., None]).astype(np.float32)
    pedestal = 0.1 * strength / (math.sqrt(math.pi) * width) ** (rank / 2)
    return Patches(owners, real, patches, seen, nodes, pitch, offsets, unit, pedestal)


def _pieces(paths: list[Path], most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each piece's path, its places along that path, and which of those are not padding."""
    pieces = [
        (owner, part[0], len(part))
        for owner, path in enumerate(paths)
        for part in np.array_split(np.arange(len(path.places)), -(-len(path.places) // LENGTH))
    ]
    owners, starts, lengths = np.random.default_rng(0).permutation(pieces)[:most].T
    along, lengths = np.arange(LENGTH), lengths[:, None]
    return owners, starts[:, None] + np.minimum(along, lengths - 1), along < lengths


def _cells(places: np.ndarray, radius: int) -> np.ndarray:
    """The indices [..., axes, cells] of patches around places [..., axes]."""
    return np.round(places).astype(int)[..., None] + np.arange(-radius, radius + 1)


def _cut(frames: np.ndarray, times: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Patches, with NaN outside the frame."""
    held = np.clip(cells, 0, np.array(frames.shape[1:])[:, None] - 1)
    return np.where(outer(held == cells), frames[_index(times, held)], np.nan)


def _along_own_axis(vectors: np.ndarray) -> list[np.ndarray]:
    """Vectors [..., axes, cells] as arrays that broadcast to [..., cells, cells, ...]."""
    *lead, rank, size = vectors.shape
    shapes = (np.where(np.arange(rank) == axis, size, 1) for axis in range(rank))
    return [vectors[..., axis, :].reshape(*lead, *shape) for axis, shape in enumerate(shapes)]


def outer(vectors: np.ndarray) -> np.ndarray:
    """The outer products of vectors [..., axes, cells]."""
    return functools.reduce(np.multiply, _along_own_axis(vectors))


def _index(times: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    return times.reshape(*times.shape, *(1,) * cells.shape[-2]), *_along_own_axis(cells)


def _spots(cells: np.ndarray, places: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return outer(np.exp(-0.5 * ((cells - places[..., None]) / widths[:, None]) ** 2))


def _drawn(
    frames: np.ndarray, paths: list[Path], widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All paths' spots, and their peaks, each fitted in turn to what the others leave."""
    radius = math.ceil(3.5 * widths.max())
    margin = 2 * radius
    image = np.pad(np.zeros(frames.shape), [(0, 0), *[(margin, margin)] * len(widths)])
    inner, peaks = image[:, *[slice(margin, -margin)] * len(widths)], np.zeros(len(paths))
    for share in (0.5, 1):
        for number, path in enumerate(paths):
            cells, times = _cells(path.places, radius), path.frames
            spots = _spots(cells, path.places, widths)
            left = _cut(frames, times, cells) - _cut(inner, times, cells)
            change = share * np.nansum(left * spots) / (np.sum(spots**2 * ~np.isnan(left)) + 1e-9)
            peaks[number] += change
            image[_index(times, cells + margin)] += change * spots
    return inner, peaks


def _roughness(patches: np.ndarray, radius: int) -> float:
    """The noise in the middle of the patches if it is well above 1, as with few photons."""
    middle = slice(max(patches.shape[-1] // 2 - radius, 0), patches.shape[-1] // 2 + radius + 1)
    fine = mixed_difference(np.concatenate(patches[:, :, *[middle] * (patches.ndim - 2)]), 2)
    fine = fine[~np.isnan(fine)]
    noise = math.sqrt(np.mean(fine**2)) if fine.size else 1.0
    return noise if noise > 1.15 else 1.0
