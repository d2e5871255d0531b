"""Settling a job's tracks, in spans of frames that overlap so that identities pass between them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.defects import without_lone_cells
from tiemb_jax._background.level import width_in_cells
from tiemb_jax._files.tracks import Parts, Tracks, in_order, joined, of_run
from tiemb_jax._models.model import resolved
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._pipeline.chains import Chains
from tiemb_jax._pipeline.refine import refined
from tiemb_jax._pipeline.spool import Spool
from tiemb_jax._pipeline.stretches import Stretch, stretches_at
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._settling.models import motion_scale, population_of
from tiemb_jax._settling.settle import settled
from tiemb_jax._settling.spots import Footage
from tiemb_jax._settling.tables import END_ODDS, spots_of, table_of

_SPAN_VALUES, _SPAN_FRAMES = 1 << 23, (12, 384)
_MARGIN = 3, 24
_DEEP_VALUES = 1 << 26
# A row is only predicted if less than this share of its signal was seen.
_LEAST_OBSERVED = 0.25


def settled_stretch(timeline: Timeline, stretch: Stretch, seeds: Tracks) -> Tracks:
    """The tracks of a stretch, from the filter's table of it."""
    if timeline.refined:
        return refined(timeline, stretch, seeds)
    model = timeline.whole
    population = population_of(model, timeline.plan.sensor_shape)
    spots = spots_of(model, population, seeds, stretch.first)
    chains = settled(_footage(timeline, stretch), population, spots)
    return table_of(model, chains, stretch.first)


def settled_tables(timeline: Timeline, parts: Parts, frames: int) -> dict[str, Parts]:
    """The tables "tracks" and "ends" of a job with so many frames, from the filter's tracks."""
    places, seeds, tables = _spans(timeline, frames), Spool(), Spool()
    runs = timeline.recording.runs
    for part in parts():
        empty, run = part[:0], part["run"] if runs else np.zeros(len(part), int)
        for index, (whole, _) in enumerate(places):
            within = (part["frame"] >= whole.start) & (part["frame"] < whole.stop)
            for own in np.unique(run[within]).tolist():
                seeds.add(part[within & (run == own)], (own, index))
    for run in range(runs or 1):
        stretches = stretches_at(timeline, [whole for whole, _ in places], run)
        spans = (
            (settled_stretch(timeline, stretch, joined([empty, *seeds.values((run, index))])), core)
            for index, (stretch, (_, core)) in enumerate(zip(stretches, places, strict=True))
        )
        for table in _stitched(timeline, spans):
            for name, own in _finished(timeline, table).items():
                tables.add(of_run(run, own) if runs else own, name)
    return {"tracks": lambda: tables.values("tracks"), "ends": lambda: tables.values("ends")}


def _footage(timeline: Timeline, stretch: Stretch) -> Footage:
    model, frames = timeline.model, stretch.frames
    grid: Any = model.geometry
    noise: Any = with_values(model, stretch.changes).noise
    empty = np.zeros((), frames.dtype)
    sigma = np.sqrt(np.asarray(noise.covariance_of(empty)))
    frames = frames - np.asarray(noise.mean_of(empty))
    if (level := resolved(model).despike) and width_in_cells(model) > 0.7:
        frames = without_lone_cells(frames / sigma, 1.3 * float(level)) * sigma
    numbers, origins = stretch.first + np.arange(len(frames)), None
    if (moved := stretch.changes.get("grid.first_centre")) is not None:
        origins = ((grid.first_centre - moved) / grid.spacing)[:, ::-1].astype(float)
    gaps = None if timeline.gaps is None else timeline.gaps[numbers]
    return Footage.of(frames, sigma, gaps, origins, motion_scale(model)[0])


def _spans(timeline: Timeline, frames: int) -> list[tuple[range, range]]:
    """The frames that are settled together, and those of them whose rows are kept."""
    length = np.clip(_SPAN_VALUES // math.prod(timeline.plan.frame_shape), *_SPAN_FRAMES)
    margin = int(np.clip(length // 8, *_MARGIN))
    if timeline.refined and (bank := timeline.plan.bank) is not None:
        length = max(
            length, min(2 * bank.depth, _DEEP_VALUES // math.prod(timeline.plan.frame_shape))
        )
        margin = max(margin, min(bank.depth, length) // 2)
    edges = np.linspace(0, frames, max(round(frames / length), 1) + 1).astype(int).tolist()
    return [
        (range(max(start - margin, 0), min(stop + margin, frames)), range(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


def _stitched(timeline: Timeline, spans: Iterator[tuple[Tracks, range]]) -> Iterator[Tracks]:
    """Whole tracks with lasting numbers, as they end."""
    held, last, count = list[Tracks](), None, 0
    for table, core in spans:
        names, rows = np.unique(table["track"], return_inverse=True)
        numbers = np.full(len(names), -1)
        if last is not None:
            for old, new in _matches(timeline, last, table, core.start):
                if numbers[rows[new]] < 0 and last["track"][old] not in numbers:
                    numbers[rows[new]] = last["track"][old]
        inside = (table["frame"] >= core.start) & (table["frame"] < core.stop)
        new = np.unique(rows[inside & (numbers[rows] < 0)])
        new = new[np.argsort(table["frame"][np.searchsorted(rows, new)], kind="stable")]
        numbers[new], count = count + np.arange(len(new)), count + len(new)
        columns = table.to_dict()
        # A row carries its share of the evidence until its track is whole.
        evidence = table["evidence"] / np.bincount(rows)[rows]
        last = Tracks(columns | {"track": numbers[rows], "evidence": evidence})
        ended = [~np.isin(part["track"], numbers) for part in held]
        if held:
            yield joined([part[own] for part, own in zip(held, ended, strict=True)])
        held = [part[~own] for part, own in zip(held, ended, strict=True) if not own.all()]
        held.append(last[inside])
        last = last[last["track"] >= 0]
    yield joined(held)


def _matches(timeline: Timeline, old: Tracks, new: Tracks, seam: int) -> np.ndarray:
    """Pairs of rows in which two spans have the same spot, those nearest to their seam first."""
    reach = width_in_cells(timeline.model)
    points = [
        np.column_stack([2 * reach * t["frame"], cells_of(grid_of(timeline.model, t["frame"]), t)])
        for t in (old, new)
    ]
    distance, rows = KDTree(points[0]).query(points[1], distance_upper_bound=reach)
    order = np.lexsort((distance, np.abs(new["frame"] - seam + 0.5)))
    order = order[np.isfinite(distance[order])]
    order = order[np.sort(np.unique(old["track"][rows[order]] + 1j * new["track"][order], True)[1])]
    return np.column_stack([rows[order], order])


def _finished(timeline: Timeline, table: Tracks) -> dict[str, Tracks]:
    """The user's tables of whole tracks, which begin and end where they were seen."""
    table = in_order(table)
    seen = ((table["observed"] >= _LEAST_OBSERVED) & (table.to_dict().get("dark", 0) == 0)).astype(
        float
    )
    chains = Chains(table["track"])
    so_far = chains.running_sum(seen)
    table = table[(so_far > 0) & (so_far - seen < chains.reduce(np.add, seen))]
    chains, columns = Chains(table["track"]), table.to_dict()
    ends = {"probability": chains.normalised(columns.pop(END_ODDS).astype(float))}
    columns["evidence"] = chains.reduce(np.add, table["evidence"]).astype(table["x"].dtype)
    if not timeline.model.filter.settle and timeline.model.filter.false_share is None:
        del columns["evidence"]
    ends = {name: table[name] for name in ("track", "frame")} | ends
    return {"tracks": timeline.labelled(Tracks(columns)), "ends": Tracks(ends)}
