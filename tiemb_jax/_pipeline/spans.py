"""Smoothing a run in spans of frames that overlap, as the filter hands them over."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._maths.pages import Layout, free_spare_pages
from tiemb_jax._maths.stacks import Held
from tiemb_jax._models.footprint import width_of
from tiemb_jax._models.per_frame import at_frame, for_frames
from tiemb_jax._models.radar import PLATFORM
from tiemb_jax._pipeline.cells import cells_for
from tiemb_jax._pipeline.engine import Chunk
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.records import Records, together
from tiemb_jax._pipeline.seams import Seams
from tiemb_jax._pipeline.seeds import seeds_at, seeds_of
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.tiles import filtered, prepare_tiles
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.chains import Smoothed
from tiemb_jax._smoother.leftovers import faults
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.rounds import best_tracks, prepare
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import in_general_form
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.tables import table_of

# The usual values in a span, and the least and the most frames that it has for so many.
_VALUES, _FRAMES = 1 << 23, (12, 384)
# The most values in a span of large frames, which keeps those of 2048 × 2048 within 3 GiB.
_MOST_VALUES = 1 << 25
# The least and the most frames that a span shares with each neighbour. It aims for an eighth.
# With the most, one of two spans holds both sides of the longest gap that is linked.
_MARGIN = 3, 34
# The most values in a span of targets that only many frames show.
_DEEP_VALUES = 1 << 26
# The values that are made ready for the smoother at once.
_PIECE = 1 << 20


class Spans:
    """Holds frames and their records until a span is whole. Where it is cut depends on no more."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.seams = timeline, Seams(timeline.model)
        cells, depth = math.prod(timeline.plan.frame_shape), timeline.depth
        self.length = int(np.clip(_VALUES // cells, *_FRAMES))
        self.margin = int(np.clip(self.length // 8, *_MARGIN))
        self.length = max(min(self.length, _MOST_VALUES // cells), 2 * self.margin)
        self.length = max(self.length, min(2 * depth, _DEEP_VALUES // cells))
        self.margin = max(self.margin, min(depth, self.length) // 2)
        self.frames: dict[int, tuple[np.ndarray, dict[str, np.ndarray]]] = {}
        self.recent: list[Records] = []
        self.passed = 0
        """The frames whose rows are final."""
        self.faults: dict[str, list[int]] = {}
        """Those of them in which the residual shows each fault."""

    @property
    def oldest(self) -> int:
        """The first frame that is still needed."""
        return max(self.passed - self.margin, 0)

    def prepare(self, chunk: Chunk) -> None:
        """Start to compile for frames like those of a chunk."""
        if self.timeline.tiling:
            prepare_tiles(self.timeline.tiling)
        prior = _prior(self.timeline)
        changes = {key: 1 + 0 * values[:1] for key, values in (chunk.changes or {}).items()}
        planes = cells_for(self.timeline, prior, Stretch(0, chunk.frames[0, :1], changes)).planes
        planes = planes if prior.spot is None else {"noise.sigma": None}
        prepare(prior, planes, _platform(self.timeline, range(1)))

    def remember(self, chunk: Chunk) -> None:
        """Keep the frames of a chunk, and what was measured of them."""
        for index, frame in enumerate(chunk.frames[0, : chunk.real]):
            self.frames[chunk.start + index] = frame, chunk.changes_at(index)

    def release(self, frames: int, *, final: bool) -> Iterator[Tracks]:
        """Smooth each span that is ready, and give the tracks that ended before it."""
        while (left := frames - self.passed) >= (1 if final else 1.5 * self.length):
            # A short last span belongs to the one before it.
            core = range(
                self.passed, self.passed + (left if left < 1.5 * self.length else self.length)
            )
            whole, known = (
                range(self.oldest, min(core.stop + self.margin, frames)),
                together(self.recent),
            )
            table = self._table(whole, known.rows(known.at < whole.stop), core)
            if Layout.of(self.timeline.plan.frame_shape).long:
                free_spare_pages()  # The background's blocks cannot use them.
            self.passed = core.stop
            self.recent = [known.rows(known.at >= self.oldest)]
            self.frames = {k: frame for k, frame in self.frames.items() if k >= self.oldest}
            yield from self.seams.added(table, core)
        if final:
            yield from self.seams.rest()

    def _table(self, numbers: range, records: Records, core: range) -> Tracks:
        model = self.timeline.whole
        tracks = self.smoothed(numbers, records, core.stop - self.margin)
        if self.timeline.inspected:
            for name, frames in faults(tracks).items():
                own = [k for k in (numbers.start + frames).tolist() if k in core]
                self.faults.setdefault(name, []).extend(own)
        columns = table_of(model, tracks, numbers.start).to_dict()
        table = Tracks({k: own for k, own in columns.items() if k not in self.timeline.lacking})
        return table[table["existence"] > model.filter.report_threshold]

    def smoothed(self, numbers: range, records: Records, kept: int) -> Smoothed:
        """The tracks of some frames. Of those, only the frames from number `kept` on stay."""
        timeline, rows = self.timeline, [self.frames[number] for number in numbers]
        prior, gaps = _prior(timeline), timeline.gaps
        origins = np.array(
            [own.get("grid.first_centre", prior.grid.first_centre) for _, own in rows]
        )
        origins = np.broadcast_to(origins.reshape(len(rows), -1), (len(rows), prior.rank)).astype(
            float
        )
        # A few frames at a time, so that large ones are not copied over and over.
        step = max(_PIECE // math.prod(prior.shape), 1)
        frames, deviation, planes, pictured = _joined(
            len(rows),
            (
                cells_for(timeline, prior, Stretch.of(numbers[k], rows[k : k + step]))
                for k in range(0, len(rows), step)
            ),
        )
        del rows
        self.frames = {k: own for k, own in self.frames.items() if k >= kept}
        planes = {"noise.sigma": deviation} if prior.spot is not None else planes
        gaps, platform = None if gaps is None else gaps[numbers], _platform(timeline, numbers)
        span = Span(frames, deviation, planes, gaps, origins, None, platform)
        if timeline.tiling:
            seeds = _on_tiles(timeline, span, prior, [own.array for own in pictured])
        else:
            seeds = seeds_of(timeline, records, span, prior, numbers.start)
        return best_tracks(span, prior, seeds, dim=timeline.depth > 0)


def _on_tiles(timeline: Timeline, span: Span, prior: Prior, pictured: list[Any]) -> States:
    """The states of the tracks that the filter finds on tiles."""
    assert timeline.tiling is not None and timeline.camera is not None
    spots = prior if prior.spot else Prior.of_spots(in_general_form(timeline.camera), prior.shape)
    frames, deviation = pictured or (span.frames, span.deviation)
    seen = filtered(span, frames, deviation, spots, timeline.tiling, timeline.depth)
    return seeds_at(span, prior, seen, timeline.depth)


def _joined(count: int, parts: Iterator[Any]) -> Any:
    """Trees of arrays that each have some of so many frames, as one tree of `Held`."""
    whole, done = None, 0
    for part in parts:
        frames = part[0]
        if whole is None:
            whole = jax.tree.map(lambda _, a=frames: Held((count, *a.shape[1:]), a.dtype), part)
        for into, values in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
            into.array[done : done + len(frames)] = values
        done += len(frames)
    return whole


def _platform(timeline: Timeline, numbers: range) -> dict[str, np.ndarray]:
    series = for_frames(timeline.model, np.array(numbers)).per_frame or {}
    return {key[5:]: np.asarray(series[key], float) for key in PLATFORM if key in series}


def _prior(timeline: Timeline) -> Prior:
    model, plan = at_frame(timeline.whole, 0), timeline.plan
    if timeline.sketched:
        return Prior.of_spots(in_general_form(model), plan.sensor_shape)
    if timeline.tiling:
        return Prior.of_gaussians(model, plan.sensor_shape)
    with precision_of(model):
        widths = np.asarray(width_of(model, plan.footprint), float)
    assert plan.template is not None
    return Prior(model, plan.sensor_shape, widths, float(np.max(plan.template / widths)))
