"""The filter on tiles of one size, which finds the tracks that the smoother starts from.

The spots are taken for plain ones, and wide ones are binned. So one program serves recordings of
every size, and the tiles share the cores. The smoother joins what their borders cut.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._maths.filters import block_sums, known, present, round_step
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._models.model import position_entries
from tiemb_jax._pipeline.engine import Chunk, padded_to
from tiemb_jax._pipeline.records import Records, lasting_rows, together
from tiemb_jax._pipeline.seeds import Found, carried_back
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._pipeline.tile_filter import Tiling, plain_numbers, tile_engine
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span

# In cells: the widest spot that a window holds down to 0.4% of its peak.
_WIDEST = 1.8
# The share of a tile on each side that only lets a dim target gather evidence before it enters.
_MARGIN = 1 / 8
# The frames of one call.
_CHUNK = 16


class _Cut(NamedTuple):
    """A tile along one axis: the cells that it is given, and the places that it reports."""

    cells: slice
    low: float
    high: float


def cuts_of(count: int, side: int, margin: int) -> list[_Cut]:
    """The tiles of some side along an axis of so many cells."""
    tiles = max(math.ceil((count - 2 * margin) / (side - 2 * margin)), 1)
    borders = np.linspace(margin, count - margin, tiles + 1).astype(int)
    limits = np.r_[-np.inf, borders[1:-1] - 0.5, np.inf]
    cells = (slice(a - margin, b + margin) for a, b in itertools.pairwise(borders))
    return list(map(_Cut, cells, limits[:-1], limits[1:]))


def _chunks(
    tiling: Tiling, frames: np.ndarray, sigma: np.ndarray, origins: np.ndarray, gaps: np.ndarray
) -> Iterator[Chunk]:
    """The frames of one tile, filled up with missing cells."""
    shape, inside = (_CHUNK, *tiling.shape), tuple(map(slice, frames.shape[1:]))
    for first in range(0, len(frames), _CHUNK):
        part, real = slice(first, first + _CHUNK), min(len(frames) - first, _CHUNK)
        values, noise = (np.full(shape, fill, np.float32) for fill in (np.nan, 1))
        values[:real, *inside], noise[:real, *inside] = frames[part], sigma[part]
        places, periods = (
            padded_to(_CHUNK, own[part], 1).astype(np.float32) for own in (origins, gaps)
        )
        changes = {"noise.sigma": noise, "grid.first_centre": places}
        yield Chunk(values[None], real, first, periods, None, changes)


def prepare_tiles(tiling: Tiling) -> None:
    """Start to compile."""
    engine, ones = tile_engine(tiling), np.ones((1,) * (1 + tiling.rank))
    chunks = _chunks(tiling, ones, ones, np.zeros((1, tiling.rank)), np.ones(1))
    engine.prepare(engine.start(), next(chunks))


def _binned(
    frames: np.ndarray, deviation: np.ndarray, steps: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The means of blocks of cells, and their deviations, which are of the order of `unit`."""
    if steps.max() == 1:
        return frames, deviation
    values, noise = Stack.of(frames), Stack.of(deviation) / unit
    counts = block_sums(seen := present(values), steps)
    variances = known(block_sums(noise * noise * seen, steps) / (counts * counts), 1)
    return (block_sums(values, steps) / counts).host(), unit * np.sqrt(variances.host())


def filtered(
    span: Span, frames: np.ndarray, deviation: np.ndarray, prior: Prior, tiling: Tiling, depth: int
) -> Found:
    """The tracks in a camera's frames of a span, if the bank adds up `depth` of them."""
    steps = np.array([round_step(math.ceil(width / _WIDEST)) for width in prior.widths])
    unit = float(np.median(deviation[:: 1 + len(span.times) // 4, ..., ::7]))
    frames, sigma = _binned(frames, deviation, steps, unit)
    engine = tile_engine(tiling, **plain_numbers(tiling, prior, steps, unit))
    model, pitch = engine.model, prior.grid.spacing * steps[::-1]
    origins, gaps = span.origins / pitch, np.diff(span.times, prepend=span.times[0] - 1)
    places, spot = list(position_entries(model)), vars(model.signal)

    def doubt(rows: Records) -> np.ndarray:
        return (rows.covariance[:, places, places] / spot["width"] ** 2).max(axis=1)

    def on_tile(work: tuple[tuple[_Cut, ...], int]) -> Found:
        (cuts, sign), first = work, engine.start()
        tile, low, high = zip(*cuts, strict=True)
        values = frames[:, *tile] * (sign / unit), sigma[:, *tile] / unit
        chunks = _chunks(tiling, *values, origins, gaps)
        rows = lasting_rows(together([own for _, own, _ in engine.one_run(first, chunks)]))
        if depth:
            rows = carried_back(rows, Steps(model, gaps), depth, 0, doubt)
        cells = (rows.mean[:, 0, places] - origins[rows.at])[:, ::-1] + [own.start for own in tile]
        # A spot on a border is followed on both sides.
        kept = ((cells >= low) & (cells < high)).all(axis=1) & (rows.chances[:, 0] < 0.5)
        rows, cells = rows.rows(kept), cells[kept] * steps + (steps - 1) / 2
        numbers = rows.at.astype(int), rows.track.astype(int), np.full(len(cells), sign)
        variances = np.maximum(rows.covariance[:, places, places][:, ::-1], 1e-12) * steps**2.0
        return Found(*numbers, cells, variances, np.abs(rows.mean[:, 0, -1]) / spot["amplitude"])

    sizes = zip(frames.shape[1:], tiling.shape, strict=True)
    cuts = (cuts_of(count, side, int(side * _MARGIN) if depth else 0) for count, side in sizes)
    work = itertools.product(itertools.product(*cuts), prior.signs)
    parts = in_parallel(on_tile, work)
    firsts = np.cumsum([0, *(own.track.max(initial=-1) + 1 for own in parts)])
    apart = (own._replace(track=own.track + n) for own, n in zip(parts, firsts, strict=False))
    return Found._make(map(np.concatenate, zip(*apart, strict=True)))
