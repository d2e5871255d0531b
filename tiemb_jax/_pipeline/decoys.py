"""Decoys: what the tracks leave of a recording, spoilt so that no target survives, and tracked."""

import functools
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.blocks import blocks_of
from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import frame_changes, width_in_cells
from tiemb_jax._files.tracks import Tracks, joined
from tiemb_jax._maths.filters import known, matched, only, rolled
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise
from tiemb_jax._models.model import Model
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.profile import HALO_RADII
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._pipeline.excerpt import Excerpt
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.spot import reach_of

# A small stretch is shifted again until its decoys have so many values, up to so many times.
_VALUES, _MOST_SHIFTED = 1 << 21, 3
# The tries at filling a hole. With a third of the cells in holes, one in 6,000 stays open.
_PATCHES = 8
# A track's light is taken to reach so many widths, or until it is below so many deviations.
_REACH, _FAINT = 3.0, 0.15


def near_tracks(timeline: Timeline, stretch: Stretch, tracks: Tracks) -> np.ndarray:
    """The values of a stretch that a table's targets may have a part in."""
    grid, shape = grid_of(timeline.model, tracks["frame"]), stretch.frames.shape
    near, reach = np.zeros(shape, bool), np.ceil(_reach(timeline.whole, stretch, tracks))
    cells, numbers = np.rint(cells_of(grid, tracks)).astype(int), tracks["frame"] - stretch.first
    far, order = int(min(reach.max(initial=0), max(shape[1:]))), np.argsort(-reach)
    offsets = np.argwhere(np.ones((2 * far + 1,) * grid.rank)) - far
    counts = np.searchsorted(-reach[order], -np.linalg.norm(offsets, axis=1), "right")
    for offset, count in zip(offsets[counts > 0], counts[counts > 0], strict=True):
        rows = order[:count]
        near[numbers[rows], *np.clip(cells[rows] + offset, 0, np.array(shape[1:]) - 1).T] = True
    return near


def _reach(model: Model, stretch: Stretch, tracks: Tracks) -> np.ndarray:
    """In cells: how far each row's light reaches. A bright spot's skirts would pass for clutter."""
    signal, noise, reach = model.signal, model.noise, np.full(len(tracks), _REACH)
    if isinstance(signal, GaussianSpot) and isinstance(noise, GaussianNoise):
        sigma = np.median(sampled(stretch.scale, 64) if stretch.scale.ndim else noise.sigma)
        peaks = np.asarray(tracks.to_dict().get("amplitude", signal.amplitude))
        heights = np.abs(peaks) / (_FAINT * sigma)
        halo = np.zeros(len(HALO_RADII)) if signal.halo is None else signal.halo
        reach = np.maximum(reach, reach_of(heights, float(signal.flatness or 1), halo))
    return reach * width_in_cells(model)


def patched(stretch: Stretch, near: np.ndarray) -> Stack:
    """The frames in units of their noise, with other cells in the place of those `near` a track.

    Subtracting the tracks would leave the errors of their fit, and holes would break ghosts up.
    """
    values = Stack.of(stretch.frames / stretch.scale, stretch.frames.dtype)
    holes, random = Stack.of(near, values.dtype), np.random.default_rng(0)
    values = others = only(values, 1 - holes)
    for _ in range(_PATCHES):
        values = _patch(values, holes, _shifted(random, others, 1))
    return values


@cellwise
def _patch(values: Array, holes: Array, others: Array) -> Array:
    return jnp.where((holes > 0) & jnp.isnan(values), others, values)


def _blocks(timeline: Timeline) -> list[tuple[slice, ...]]:
    """Large frames are taken in blocks, unless the filter would then compile again."""
    shape = timeline.plan.frame_shape
    planes = any(np.ndim(own) for own in jax.tree.leaves(timeline.whole.noise))
    return list(blocks_of(shape)) if timeline.tiling and not planes else [tuple(map(slice, shape))]


def tail_of(timeline: Timeline, stretch: Stretch, near: np.ndarray, least: float) -> float:
    """The share of the matched filter that is beyond so many deviations, away from the tracks."""
    parts = (patched(stretch.cut(own), near[:, *own]) for own in _blocks(timeline))
    return float(np.mean([np.mean(np.abs(_scores(timeline, own).host()) > least) for own in parts]))


def decoy_tracks(
    timeline: Timeline, stretch: Stretch, near: np.ndarray
) -> Iterator[tuple[str, list[Tracks]]]:
    """How each decoy was made, and its tracks in each block.

    A turned sign keeps clutter that lasts, and a shift of each frame keeps clutter of one sign.
    """

    def tracks(stretch: Stretch, spoilt: Callable[[Stack], Stack]) -> list[Tracks]:
        parts = ((stretch.cut(own), near[:, *own]) for own in _blocks(timeline))
        return [_tracked(timeline, own[0], spoilt(patched(*own))) for own in parts]

    if isinstance(timeline.model.noise, GaussianNoise):
        yield "turned", tracks(_to_turn(timeline, stretch, near), lambda values: values * -1.0)
    for seed in range(int(np.clip(_VALUES // near.size, 1, _MOST_SHIFTED))):
        yield "shifted", tracks(stretch, functools.partial(_shifted, seed, count=len(near)))


def _shifted(seed: int | np.random.Generator, values: Stack, count: int) -> Stack:
    """The frames, moved round by one random shift or by one for each."""
    shifts = np.random.default_rng(seed).integers(values.shape, size=(count, values.rank))
    return rolled(values, -shifts % values.shape)


def _to_turn(timeline: Timeline, stretch: Stretch, near: np.ndarray) -> Stretch:
    """Clutter was measured on the side that has no targets, so it is measured again.

    Where slow spots count, that would take the places that real targets have left for such spots.
    """
    model, follower = timeline.model, timeline.follower
    if follower is None or not follower.aim.moving_only or not timeline.source.repeatable:
        return stretch
    span = follower.opposite(range(stretch.first, stretch.first + len(near)), near)
    frames = span.frames.astype(stretch.frames.dtype)
    return Stretch(stretch.first, frames, frame_changes(model, span.sigma, span.poses))


def _tracked(timeline: Timeline, stretch: Stretch, values: Stack) -> Tracks:
    parts: list[Tracks] = []
    stretch = stretch._replace(frames=values.host() * stretch.scale)
    job = Tracking(Excerpt(timeline, stretch), {"tracks": parts.append})
    with warnings.catch_warnings(action="ignore"):  # They would name frames of no recording.
        for _ in job.run(progress=False):
            pass
    job.finish()
    table, model = joined(parts), timeline.model
    cells = np.clip(
        np.rint(cells_of(grid_of(model, table["frame"]), table)), 0, np.array(values.shape) - 1
    )
    scores = _scores(timeline, values).host()[table["frame"] - stretch.first, *cells.astype(int).T]
    return Tracks(table.to_dict() | {"score": scores})


def _scores(timeline: Timeline, values: Stack) -> Stack:
    """The matched filter of `patched` values in deviations, or 0 unless the noise is Gaussian."""
    model = timeline.model
    if not isinstance(model.noise, GaussianNoise):
        return known(values, 0) * 0.0
    if not model.background.measure_noise:
        values = values / Stack.of(np.full((1, *values.shape), model.noise.sigma), values.dtype)
    return matched(values, width_in_cells(model))
