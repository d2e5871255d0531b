"""Marking as missing what is neither target nor noise: bad cells and flashes."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from tiemb_jax._background.background import BLOCK, binned, mean_image, median_image
from tiemb_jax._background.images import cells_where
from tiemb_jax._files.recording import Recording, regrouped
from tiemb_jax._maths.threads import framewise

# A spot of width 0.65 cells or more lifts the cells next to its peak by more than this share.
_LONE = 0.3
_FLASH = 6


def without_defects(recording: Recording, cells: np.ndarray | None, flashes: bool) -> Recording:
    """The recording with NaN at the `cells` (column, row, slice) and for flashed frames."""

    def cleaned(block: np.ndarray) -> np.ndarray:
        block = block.copy()
        if cells is not None:
            block[:, *cells.T[::-1]] = np.nan
        if flashes:
            block[flashed(block)] = np.nan
        return block

    def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
        blocks = map(cleaned, recording.chunks(run, start - start % BLOCK, BLOCK))
        frames = itertools.chain.from_iterable(blocks)
        return regrouped(itertools.islice(frames, start % BLOCK, None), count)

    return dataclasses.replace(recording, chunks=chunks)


def lone_cells(image: np.ndarray, height: float) -> tuple[np.ndarray, ...]:
    """The indices of cells that stand `height` above or below their surroundings alone."""
    wide, axes = np.pad(image, 2, constant_values=np.nan), range(image.ndim)
    sides = [
        wide[
            tuple(
                slice(2 + move * (a == axis), 2 + move * (a == axis) + image.shape[a]) for a in axes
            )
        ]
        for axis in axes
        for move in (-1, 1)
    ]
    with np.errstate(invalid="ignore"):
        near = functools.reduce(np.add, sides) / len(sides)
        holes = tuple(cells_where(np.isnan(near)).T)
        near[holes] = mean_image(np.stack([side[holes] for side in sides]))
        cells = tuple(cells_where(np.abs(image - near) > (1 - _LONE) * height).T)
        ring = np.nonzero(np.pad(np.zeros((3,) * image.ndim), 1, constant_values=1))
        base = median_image(wide[tuple(c + r[:, None] for c, r in zip(cells, ring, strict=True))])
        own, around = image[cells] - base, near[cells] - base
        lone = (np.abs(own) >= height) & (np.abs(around) < _LONE * np.abs(own))
    return tuple(index[lone] for index in cells)


def flashed(block: np.ndarray) -> np.ndarray:
    """Which frames differ from those on both sides, over most of the view, far beyond the usual."""
    if len(block) < 5:
        return np.zeros(len(block), bool)
    axes = block.ndim - 1
    step = max(1, round((block[0].size / 4096) ** (1 / axes)))
    sparse = block[:, *(slice(None, None, step),) * axes]
    tiles = binned(sparse, max(1, min(sparse.shape[1:]) // 5), axes).reshape(len(block), -1)
    tiles = np.where(np.isnan(tiles), median_image(tiles), tiles)
    jumps = median_image(np.abs(tiles - ndimage.median_filter(tiles, (5, 1), mode="mirror")).T)
    usual = np.median(median_image(np.abs(np.diff(tiles, axis=0)).T))
    return (jumps > _FLASH * usual) & (usual > 0)


@framewise
def without_lone_cells(frames: np.ndarray, height: float) -> np.ndarray:
    """The frames with NaN for lone cells."""
    frames = frames.copy()
    for frame in frames:
        frame[lone_cells(frame, height)] = np.nan
    return frames
