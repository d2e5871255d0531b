"""Marking as missing what is neither target nor noise: bad cells, padding and flashes."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from tiemb_jax._background.smooth import BLOCK
from tiemb_jax._background.statistics import quantiles
from tiemb_jax._files.recording import Recording, regrouped
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import cellwise

# A spot of width 0.65 cells or more lifts the cells next to its peak by more than this share.
_LONE = 0.3
# A flash changes the frame by so many times its usual change.
_FLASH = 6
# The values that are read at once.
_VALUES = 1 << 23
# The least share of a side that padding covers. A turned frame leaves half of each.
_PADDED = 1 / 3
# The least share of a frame that it leaves. Less may be spots that were cut out.
_SHOWN = 1 / 4


def without_defects(
    recording: Recording, cells: np.ndarray | None, padding: Any, flashes: bool
) -> Recording:
    """The recording with NaN for `cells` (column, row, slice), `padding` and flashed frames."""

    def cleaned(frames: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        # Each frame is an array of its own, so that a block of large ones is freed as it is used.
        while block := collections.deque(map(np.array, itertools.islice(frames, BLOCK))):
            for frame in block:
                if cells is not None:
                    frame[*cells.T[::-1]] = np.nan
                if padding is not None:
                    frame[frame == padding] = np.nan
            for flash in flashed(block) if flashes else [False] * len(block):
                yield block.popleft() * np.nan if flash else block.popleft()

    def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
        size = int(np.clip(_VALUES // math.prod(recording.frame_shape), 1, BLOCK))
        frames = itertools.chain.from_iterable(recording.chunks(run, start - start % BLOCK, size))
        return regrouped(itertools.islice(cleaned(frames), start % BLOCK, None), count)

    return dataclasses.replace(recording, chunks=chunks)


def has_padding(frames: np.ndarray) -> bool:
    """Whether a border has zeros that the noise could not have given, as an alignment leaves.

    The other values then have a lower tail, which ends further from 0 than it is long. What a
    threshold leaves has no such tail.
    """
    faces = (frames.take(end, axis) for axis in range(1, frames.ndim) for end in (0, -1))
    zeros = max((own == 0).reshape(len(own), -1).mean(axis=1).max() for own in faces)
    values = (some := sampled(frames))[np.abs(some) > 0]
    if zeros < _PADDED or len(values) <= _SHOWN * some.size:
        return False
    least, low, middle = np.quantile(values, [0.02, 0.16, 0.5])
    return bool(least > middle - least and 2 * (low - least) > middle - low > 0)


@cellwise
def without_lone_cells(frame: Near, height: Array) -> Array:
    """The frames with NaN for cells that stand `height` above or below their surroundings alone."""

    def mean(distance: int) -> Array:
        moves = itertools.product(range(len(frame.shape)), (-distance, distance))
        sides = [frame.along(*move) for move in moves]
        count = total(jnp.where(jnp.isnan(own), 0.0, 1.0) for own in sides)
        sums = total(jnp.where(jnp.isnan(own), 0, own) for own in sides)
        if distance == 1:
            return sums / count
        ends = functools.reduce(jnp.fmax, sides) + functools.reduce(jnp.fmin, sides)
        return jnp.where(count > 2, (sums - ends) / (count - 2), sums / count)

    base = mean(2)
    own, around = jnp.abs(frame.here - base), jnp.abs(mean(1) - base)
    return jnp.where((own >= height) & (around < _LONE * own), np.nan, frame.here)


def flashed(block: Sequence[np.ndarray]) -> np.ndarray:
    """Which frames differ from those on both sides, over most of the view, far beyond the usual."""
    if len(block) < 5:
        return np.zeros(len(block), bool)
    axes = block[0].ndim
    step = max(1, round((block[0].size / 4096) ** (1 / axes)))
    sparse = np.array([frame[(slice(None, None, step),) * axes] for frame in block], float)
    tiles = np.stack([np.nan_to_num(sparse), ~np.isnan(sparse)])
    for axis, size in enumerate(sparse.shape[1:], 2):
        tiles = np.add.reduceat(tiles, range(0, size, max(1, min(sparse.shape[1:]) // 5)), axis)
    tiles = (tiles[0] / np.where(tiles[1], tiles[1], np.nan)).reshape(len(block), -1)
    tiles = np.where(np.isnan(tiles), quantiles(tiles.T, [0.5]), tiles)
    jumps = quantiles(np.abs(tiles - ndimage.median_filter(tiles, (5, 1), mode="mirror")), [0.5])[0]
    usual = np.median(quantiles(np.abs(np.diff(tiles, axis=0)), [0.5]))
    return (jumps > _FLASH * usual) & (usual > 0)
