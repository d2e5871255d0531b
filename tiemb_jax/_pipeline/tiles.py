"""The filter on tiles of one size, which finds the tracks that the smoother starts from.

The spots are taken for plain ones that diffuse, and wide ones are binned. So one program serves
every recording of spots with as many axes, and the tiles share the cores. The smoother joins what
their borders cut.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tiemb_jax._maths.filters import block_sums, known, present, round_step
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.motion import Brownian
from tiemb_jax._models.newborn import initial_count
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.settings import Filter
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._pipeline.engine import Chunk, Engine, padded_to
from tiemb_jax._pipeline.records import Records, lasting_rows, together
from tiemb_jax._pipeline.sketch import ROUGH, plain_plan
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, amplitude_variances, peaks_of
from tiemb_jax._smoother.states import States

# For a profile, an image and a volume: the cells of a tile, and the slots that hold a crowd on it.
_TILES, _SLOTS = {1: (1024,), 2: (256, 256), 3: (32, 64, 64)}, {1: 128, 2: 1024, 3: 256}
# In cells: the side of a window, and the widest spot that it holds down to 0.4% of its peak.
_WINDOW, _WIDEST = 12, 1.8
# In widths: the longest step that the filter follows. Faster spots must be plain in one frame.
_LONGEST = 0.7
# The frames of one call.
_CHUNK = 16


def _engine(rank: int, **numbers: Any) -> Engine:
    def given(*keys: str) -> dict[str, Any]:
        return {key: numbers.get(key, 0.5) for key in keys}

    signal = GaussianSpot(
        amplitude_scale="log",
        width=numbers.get("width", np.ones(rank)),
        blinking=numbers.get("blinking", (0.5, 0.5)),
        **given("amplitude", "amplitude_spread", "amplitude_drift", "amplitude_floor"),
    )
    model = Model(
        geometry=Grid(spacing=np.ones(rank), first_centre=np.zeros(rank)),
        signal=signal,
        noise=GaussianNoise(sigma=1.0, **given("mismatch", "shot")),
        motion=Brownian(
            intensity=numbers.get("intensity", np.ones(rank)), dimensions=rank, **given("survival")
        ),
        birth=DataBirth(**given("rate", "initial")),
        filter=Filter(capacity=_SLOTS[rank], lscan=1),
    )
    plan = plain_plan(model := as_arrays(model), _TILES[rank], _WINDOW)
    return Engine(model, plan, quiet=True)


def _chunks(
    frames: np.ndarray, sigma: np.ndarray, origins: np.ndarray, gaps: np.ndarray
) -> Iterator[Chunk]:
    """The frames of one tile, filled up with missing cells."""
    shape, inside = _TILES[frames.ndim - 1], tuple(map(slice, frames.shape[1:]))
    for first in range(0, len(frames), _CHUNK):
        part, real = slice(first, first + _CHUNK), min(len(frames) - first, _CHUNK)
        values, noise = (np.full((_CHUNK, *shape), fill, np.float32) for fill in (np.nan, 1))
        values[:real, *inside], noise[:real, *inside] = frames[part], sigma[part]
        places, periods = (
            padded_to(_CHUNK, own[part], 1).astype(np.float32) for own in (origins, gaps)
        )
        yield Chunk(
            values[None],
            real,
            first,
            periods,
            None,
            {"noise.sigma": noise, "grid.first_centre": places},
        )


def prepare_tiles(rank: int) -> None:
    """Start to compile for frames with so many axes."""
    engine, ones = _engine(rank), np.ones((1,) * (1 + rank))
    engine.prepare(engine.start(), next(_chunks(ones, ones, np.zeros((1, rank)), np.ones(1))))


def filtered(span: Span, prior: Prior) -> States:
    """The states of the tracks that the filter finds of spots in general form."""
    steps = np.array([round_step(math.ceil(width / _WIDEST)) for width in prior.widths])
    unit = float(np.median(span.deviation[:: 1 + len(span.times) // 4, ..., ::7]))
    frames, sigma = span.frames, span.deviation
    if steps.max() > 1:
        values, noise = Stack.of(frames), Stack.of(sigma) / unit
        counts = block_sums(seen := present(values), steps)
        frames = (block_sums(values, steps) / counts).host()
        sigma = unit * np.sqrt(
            known(block_sums(noise * noise * seen, steps) / (counts * counts), 1).host()
        )
    engine, sides = _engine(prior.rank, **_numbers(prior, steps, unit)), _TILES[prior.rank]
    origins, gaps = (
        span.origins / (prior.grid.spacing * steps[::-1]),
        np.diff(span.times, prepend=span.times[0] - 1),
    )
    cuts = (
        np.linspace(0, n, 1 - (-n // side)).astype(int)
        for n, side in zip(frames.shape[1:], sides, strict=True)
    )
    tiles = itertools.product(*(itertools.starmap(slice, itertools.pairwise(own)) for own in cuts))

    def on_tile(work: tuple[tuple[slice, ...], int]) -> States:
        (tile, sign), first = work, engine.start()
        chunks = _chunks(frames[:, *tile] * (sign / unit), sigma[:, *tile] / unit, origins, gaps)
        rows: Records = lasting_rows(together([own for _, own, _ in engine.one_run(first, chunks)]))
        cells = (rows.mean[:, 0, : prior.rank] - origins[rows.at])[:, ::-1]
        corner, size = np.array([[own.start, own.stop - own.start] for own in tile]).T
        # A spot on a border is followed on both sides.
        low, high = (
            np.where(corner > 0, -0.5, -np.inf),
            np.where(corner + size < frames.shape[1:], size - 0.5, np.inf),
        )
        kept = ((cells >= low) & (cells < high)).all(axis=1) & (rows.chances[:, 0] < 0.5)
        rows, cells = rows.rows(kept), (cells[kept] + corner) * steps + (steps - 1) / 2
        traits = np.tile(prior.traits.mean, (len(cells), 1))
        share = np.abs(rows.mean[:, 0, -1]) / engine.model.signal.own_entries()["amplitude"].mean
        traits[:, BRIGHTNESS] += np.log(np.maximum(share, 0.01))
        known_rows = rows.at.astype(int), rows.track.astype(int), np.full(len(cells), sign)
        return States.guessed(prior, *known_rows, span.at_cells(prior, rows.at, cells), traits)

    parts = in_parallel(on_tile, itertools.product(tiles, prior.signs))
    firsts = np.cumsum([0, *(own.track.max(initial=-1) + 1 for own in parts)])
    parts = [
        own._replace(track=own.track + first) for own, first in zip(parts, firsts, strict=False)
    ]
    return States._make(map(np.concatenate, zip(*parts, strict=True))).in_order()


def _numbers(prior: Prior, steps: np.ndarray, unit: float) -> dict[str, Any]:
    """Those of the plain spots, in blocks of some cells and in some unit of the values."""
    usual, rank, noise = prior.traits, prior.rank, vars(prior.model.noise)
    widths = np.sqrt(prior.widths**2 + (steps**2 - 1) / 12)
    peak = peaks_of(usual.mean, rank) * np.prod(prior.widths / widths) / unit
    spread, drift = (
        math.sqrt(amplitude_variances(own + usual.flicker, rank)[0])
        for own in (usual.spread, usual.drift)
    )
    widths, strays = (
        (widths / steps)[::-1],
        sum(prior.strays) / (prior.grid.spacing * steps[::-1]) ** 2,
    )
    share = math.prod(_TILES[rank]) * steps.prod() / math.prod(prior.shape) / len(prior.signs)
    # With more expected births, every ripple of the noise would take a slot.
    most = _SLOTS[rank] / 32
    return {
        "amplitude": peak,
        "amplitude_spread": peak * spread,
        "amplitude_drift": peak * drift,
        "amplitude_floor": 0.4 * math.exp(-2 * spread),
        "width": widths,
        "blinking": prior.blinking,
        "mismatch": max(noise["mismatch"], ROUGH),
        "shot": noise["shot"] / (unit * steps.prod()),
        "intensity": np.minimum(strays, (_LONGEST * widths) ** 2),
        "survival": 1 - prior.ending,
        "rate": min(share * prior.birth.rate, most),
        "initial": min(share * float(initial_count(prior.model, prior.birth)), most),
    }
