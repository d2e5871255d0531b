"""A bounded sample of some recordings: clips of frames, some of which are held out."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tiemb_jax._background.level import width_in_cells
from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, position_names
from tiemb_jax._models.per_frame import check_frame_count, for_frames
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.table import TabulatedSpot
from tiemb_jax._pipeline.engine import padded_to
from tiemb_jax._pipeline.frames import gaps_of
from tiemb_jax._tuning.seen import Scene, Seen, seen_in_chunks, together
from tiemb_jax._tuning.sweep import Run
from tiemb_jax._tuning.truth import check_truth, truth_array

_MOST_CLIPS = 32
_VALUES_PER_SAMPLE = 1 << 22
_VALUES_PER_CLIP = 1 << 18
# A side of more than a third above this many cells, or this many widths of a spot, is cropped.
_TILE, _TILE_WIDTHS = 96, 24
# Frames that go unscored at the start of a clip from the middle of a run, while tracks form.
_WARM_UP = 4
_LEAST_FRAMES = 4


class Clip(NamedTuple):
    """Some frames of one run, perhaps cropped."""

    run: Run
    whole: tuple[int, ...]
    """The shape of a frame before cropping."""
    corner: tuple[int, ...]
    first: int
    scene: Scene | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.run.frames.shape[1:]


class Sample(NamedTuple):
    """Every clip, and the parts of them that are for training and held out."""

    clips: list[Clip]
    training: list[Clip]
    held_out: list[Clip]


class _Source(NamedTuple):
    recording: Recording
    run: int
    gaps: np.ndarray | None
    truth: Tracks | None


def draw_sample(
    model: Model, recordings: Sequence[Recording], truths: Sequence[Tracks] | None
) -> Sample:
    """Clips spread over the runs, over time and over the frame. `truths` has one per recording."""
    sources = []
    for index, recording in enumerate(recordings):
        check_frame_count(model, recording.frames or 0, recording.name)
        gaps = gaps_of(model, recording)
        for run in range(recording.runs or 1):
            truth = None if truths is None else _truth_of(model, truths[index], recording, run)
            sources.append(_Source(recording, run, gaps, truth))
    cells = max(math.prod(_tile(model, recording.frame_shape)) for recording in recordings)
    length = int(np.clip(_VALUES_PER_CLIP // cells, 32 if cells <= 1 << 16 else 8, 128))
    most = int(np.clip(_VALUES_PER_SAMPLE // (length * cells), 1, _MOST_CLIPS))
    sources = [sources[index] for index in _spread(len(sources), most)]
    share = most // len(sources)
    if model.birth.poisson() is None:
        # Fixed births cannot pick up the targets that are there in the middle of a run.
        length, share = length * min(share, max(4 // len(sources), 1)), 1
    clips = [clip for source in sources for clip in _clips(model, source, length, share)]
    return _divided(_alike(clips))


def on_clip(model: Model, clip: Clip) -> Model:
    """The model of a clip, from that of its recording."""
    model = for_frames(model, clip.first + np.arange(len(clip.run.frames)))
    birth, grid, share = model.birth, model.geometry, math.prod(clip.shape) / math.prod(clip.whole)
    if not isinstance(birth, DataBirth):
        return model
    initial = birth.initial
    if initial is not None:
        steady = birth.rate / jnp.maximum(1 - model.motion.survival, 0.01)
        initial = share * (jnp.maximum(initial, steady) if clip.first else initial)
    birth = dataclasses.replace(birth, rate=share * birth.rate, initial=initial)
    if share == 1 or not isinstance(grid, Grid):
        return dataclasses.replace(model, birth=birth)
    block = _block(clip.corner, clip.shape)
    noise = jax.tree.map(lambda a: a[block] if a.shape == clip.whole else a, model.noise)
    centre = grid.first_centre + grid.spacing * np.array(clip.corner[::-1], grid.spacing.dtype)
    grid = dataclasses.replace(grid, first_centre=centre, cells=clip.shape[::-1])
    return dataclasses.replace(model, birth=birth, noise=noise, geometry=grid)


def _truth_of(model: Model, truth: Tracks, recording: Recording, run: int) -> Tracks:
    """A run's rows. A table with no column `run` is the truth of every run."""
    if run == 0:
        check_truth(model, truth)
    if "run" not in truth.columns:
        return truth
    runs = recording.runs or 1
    if np.any((truth["run"] < 0) | (truth["run"] >= runs)):
        raise InputError(
            f"The truth has runs {truth['run'].min()} to {truth['run'].max()}, but "
            f"{recording.name} has 0 to {runs - 1}. Keep the rows of those."
        )
    return truth[truth["run"] == run]


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` of `range(count)`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def _tile(model: Model, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a clip's frames. Only spots that are born anywhere can be cropped."""
    signal, grid = model.signal, model.geometry
    anywhere = isinstance(model.birth, DataBirth) and model.motion.region is None
    spots = isinstance(signal, GaussianSpot | TabulatedSpot) and isinstance(grid, Grid)
    if not (anywhere and spots) or any(grid.periodic) or model.per_frame:
        return shape
    side = max(round(_TILE ** (2 / len(shape))), math.ceil(_TILE_WIDTHS * width_in_cells(model)))
    return tuple(side if 3 * size > 4 * side else size for size in shape)


def _block(corner: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(low, low + size) for low, size in zip(corner, shape, strict=True))


def _clips(model: Model, source: _Source, length: int, most: int) -> list[Clip]:
    recording = source.recording
    whole, shape = recording.frame_shape, _tile(model, recording.frame_shape)
    frames = recording.frames if recording.repeatable and recording.frames else 1
    pieces = max(round(frames / length), 1) if isinstance(model.birth, DataBirth) else 1
    if recording.frames and isinstance(model.birth, DataBirth) and recording.repeatable:
        length = -(-frames // pieces)
    firsts = [piece * length for piece in _spread(pieces, most)]
    sides = [_spread(n - m + 1, round(n / m)) for n, m in zip(whole, shape, strict=True)]
    corners = list(itertools.product(*sides))
    # Each stretch of time takes the next tiles of one shuffled cycle, so they cover the frame.
    cycle = itertools.cycle(np.random.default_rng(source.run).permutation(len(corners)))
    clips = []
    for first in firsts:
        own = [corners[next(cycle)] for _ in range(min(len(corners), most // len(firsts)))]
        tiles = _read(model, source, first, length, [_block(corner, shape) for corner in own])
        for corner, (tile, scene) in zip(own, tiles, strict=True):
            clip = Clip(Run(tile, 0, None), whole, corner, first, scene)
            clips.append(_clip(model, source, clip))
    return clips


def _read(
    model: Model, source: _Source, first: int, length: int, blocks: list[tuple[slice, ...]]
) -> list[Seen]:
    """Some blocks of `length` frames, without ever holding many whole frames."""
    recording, done = source.recording, 0
    parts: list[list[Seen]] = [[] for _ in blocks]
    for chunk, scene in seen_in_chunks(model, recording, source.run, first):
        count = min(len(chunk), length - done)
        for part, block in zip(parts, blocks, strict=True):
            own = scene and Scene(scene.sigma[:count, *block].copy(), scene.poses[:count])
            part.append((chunk[:count, *block].copy(), own))
        if (done := done + count) == length:
            break
    if first + done < _LEAST_FRAMES:
        raise InputError(
            f"{recording.name} has {done} frames, and fitting needs {_LEAST_FRAMES} or more. "
            "Check its axes."
        )
    return list(map(together, parts))


def _clip(model: Model, source: _Source, clip: Clip) -> Clip:
    """The clip with its weights, times and truth."""
    frames, first = clip.run.frames, clip.first
    count, truth = len(frames), None
    weights = (np.arange(count) >= (_WARM_UP if first else 0)).astype(frames.dtype)
    gaps = None if source.gaps is None else source.gaps[first : first + count]
    if source.truth is not None:
        truth = truth_array(model, _within(model, source.truth, clip), first, count)
    return clip._replace(run=Run(frames, np.int32(count), weights, gaps, truth))


def _within(model: Model, truth: Tracks, clip: Clip) -> Tracks:
    grid = model.geometry
    if clip.shape == clip.whole or not isinstance(grid, Grid):
        return truth
    places = (
        np.stack([truth[name] for name in position_names(model)], axis=1) - grid.first_centre
    ) / grid.spacing
    places = places[:, ::-1] - clip.corner + 0.5
    return truth[((places >= 0) & (places < clip.shape)).all(axis=1)]


def _alike(clips: list[Clip]) -> list[Clip]:
    """The clips filled up to one length and one number of targets, to share compiled code."""
    length = max(len(clip.run.frames) for clip in clips)
    timed = any(clip.run.gaps is not None for clip in clips)
    columns = max(0 if clip.run.truth is None else clip.run.truth.shape[1] for clip in clips)

    def filled(run: Run) -> Run:
        gaps: Any = np.ones_like(run.weights) if run.gaps is None else run.gaps
        truth = run.truth
        if truth is not None:
            room = ((0, length - len(truth)), (0, columns - truth.shape[1]), (0, 0))
            truth = np.pad(truth, room, constant_values=np.nan)
        frames, weights = padded_to(length, run.frames), padded_to(length, run.weights)
        return Run(
            frames, run.length, weights, padded_to(length, gaps, 1) if timed else None, truth
        )

    return [
        clip._replace(
            run=filled(clip.run), scene=jax.tree.map(lambda a: padded_to(length, a, 1), clip.scene)
        )
        for clip in clips
    ]


def _divided(clips: list[Clip]) -> Sample:
    """Hold out every fourth clip or, if there are too few, the last quarter of each."""
    if len(clips) >= 4:
        return Sample(clips, [c for index, c in enumerate(clips) if index % 4 != 3], clips[3::4])
    training, held_out = [], []
    for clip in clips:
        run, count = clip.run, np.int32(clip.run.length - max(clip.run.length // 4, 1))
        later = run.weights * (np.arange(len(run.weights)) >= count)
        training.append(clip._replace(run=run._replace(length=count)))
        held_out.append(clip._replace(run=run._replace(weights=later)))
    return Sample(clips, training, held_out)
