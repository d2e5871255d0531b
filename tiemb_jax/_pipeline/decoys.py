"""Decoys: what the tracks leave of a recording, spoilt so that no target survives, and tracked."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import frame_changes, width_in_cells
from tiemb_jax._files.tracks import Tracks, joined
from tiemb_jax._maths.filters import matched
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._pipeline.excerpt import Excerpt
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.timeline import Timeline

# A small stretch is shifted again until its decoys have so many values, up to so many times.
_VALUES, _MOST_SHIFTED = 1 << 21, 3


def near_tracks(timeline: Timeline, stretch: Stretch, tracks: Tracks) -> np.ndarray:
    """The values of a stretch that a table's targets may have a part in."""
    grid, shape = grid_of(timeline.model, tracks["frame"]), stretch.frames.shape
    near, reach = np.zeros(shape, bool), math.ceil(3 * width_in_cells(timeline.model))
    offsets = np.argwhere(np.ones((2 * reach + 1,) * grid.rank)) - reach
    cells, numbers = np.rint(cells_of(grid, tracks)).astype(int), tracks["frame"] - stretch.first
    for offset in offsets[np.linalg.norm(offsets, axis=1) <= reach]:
        near[numbers, *np.clip(cells + offset, 0, np.array(shape[1:]) - 1).T] = True
    return near


def patched(stretch: Stretch, near: np.ndarray) -> np.ndarray:
    """The frames in units of their noise, with other cells in the place of those `near` a track.

    Subtracting the tracks would leave the errors of their fit, and holes would break ghosts up.
    """
    others = np.where(near, np.nan, stretch.frames / stretch.scale)
    values, random = others, np.random.default_rng(0)
    for _ in range(8):
        moved = np.roll(others, random.integers(values.shape[1:]), range(1, values.ndim))
        values = np.where(near & np.isnan(values), moved, values)
    return values


def decoy_tracks(
    timeline: Timeline, stretch: Stretch, near: np.ndarray
) -> Iterator[tuple[str, Tracks]]:
    """The tracks of each decoy, and how it was made.

    A turned sign keeps clutter that lasts, and a shift of each frame keeps clutter of one sign.
    """
    if isinstance(timeline.model.noise, GaussianNoise):
        turned = _turned(timeline, stretch, near)
        yield "turned", _tracked(timeline, turned, patched(turned, near))
        del turned
    values = patched(stretch, near)
    for seed in range(int(np.clip(_VALUES // values.size, 1, _MOST_SHIFTED))):
        shifts = np.random.default_rng(seed).integers(
            values.shape[1:], size=(len(values), values.ndim - 1)
        )
        moved = (np.roll(f, shift, range(f.ndim)) for f, shift in zip(values, shifts, strict=True))
        yield "shifted", _tracked(timeline, stretch, np.stack(list(moved)))


def _turned(timeline: Timeline, stretch: Stretch, near: np.ndarray) -> Stretch:
    """Clutter was measured on the side that has no targets, so it is measured again.

    Where slow spots count, that would take the places that real targets have left for such spots.
    """
    model, follower = timeline.model, timeline.follower
    if follower is None or not follower.aim.moving_only or not timeline.source.repeatable:
        return stretch._replace(frames=-stretch.frames)
    span = follower.opposite(range(stretch.first, stretch.first + len(near)), near)
    frames = span.frames.astype(stretch.frames.dtype)
    return Stretch(stretch.first, frames, frame_changes(model, span.sigma, span.poses))


def _tracked(timeline: Timeline, stretch: Stretch, values: np.ndarray) -> Tracks:
    parts: list[Tracks] = []
    stretch = stretch._replace(frames=values * stretch.scale)
    job = Tracking(Excerpt(timeline, stretch), {"tracks": parts.append})
    with warnings.catch_warnings(action="ignore"):  # They would name frames of no recording.
        for _ in job.run(progress=False):
            pass
    job.finish()
    table, model = joined(parts), timeline.model
    cells = np.clip(
        np.rint(cells_of(grid_of(model, table["frame"]), table)), 0, np.array(values.shape[1:]) - 1
    )
    scores = scores_of(timeline, values)[table["frame"] - stretch.first, *cells.astype(int).T]
    return Tracks(table.to_dict() | {"score": scores})


def scores_of(timeline: Timeline, values: np.ndarray) -> np.ndarray:
    """The matched filter of `patched` values in deviations, or 0 unless the noise is Gaussian."""
    model = timeline.model
    if not isinstance(model.noise, GaussianNoise):
        return np.zeros_like(values)
    unit = 1 if model.background.measure_noise else model.noise.sigma
    return matched(Stack.of(values / unit), width_in_cells(model)).host()
