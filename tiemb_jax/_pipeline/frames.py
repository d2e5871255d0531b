"""From a recording to what the filter takes: checked values, and time steps."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiemb_jax._background.follow import Follower
from tiemb_jax._background.level import frame_changes
from tiemb_jax._errors import Caution, log
from tiemb_jax._files.open import open_recording
from tiemb_jax._files.recording import Recording
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import check_frame_count
from tiemb_jax._pipeline.engine import Chunk, padded_to
from tiemb_jax._pipeline.guards import checked_frames


def recording_for(
    model: Model | None, source: Any, *, ranked: bool = True, **options: Any
) -> Recording:
    """Open a source with what the model says of its frames, and log what was assumed.

    A model that is not `ranked` does not yet know how many axes its grid has.
    """
    if model is not None:
        options |= {"frame_shape": model.geometry.shape}
        options |= {"sensors": not model.geometry.gridded and model.geometry.rank == 1}
        options |= {"rank": model.geometry.rank if ranked else None}
    recording = open_recording(source, **options)
    for note in recording.notes:
        (log.warning if isinstance(note, Caution) else log.info)(note)
    return dataclasses.replace(recording, notes=())


def periods_of(recording: Recording) -> np.ndarray | None:
    """The periods before each frame, or None if they are all 1. A period is the median."""
    if recording.times is None or len(recording.times) < 2:
        return None
    intervals = np.diff(recording.times)
    gaps = intervals / np.median(intervals)
    return None if np.abs(gaps - 1).max() < 1e-3 else np.concatenate([[1], gaps])


def gaps_of(model: Model, recording: Recording) -> np.ndarray | None:
    """`periods_of`, checked against the motion."""
    if (gaps := periods_of(recording)) is None:
        return None
    model.motion.check_times(gaps[1:] * model.motion.period)
    log.info(f"Frames are {gaps[1:].min():.3g} to {gaps[1:].max():.3g} periods apart.")
    return gaps.astype(model.filter.precision)


def chunks_of(
    model: Model,
    recording: Recording,
    gaps: np.ndarray | None,
    runs: Sequence[int],
    start: int,
    size: int,
) -> Iterator[Chunk]:
    """The frames of some runs from `start` on, each chunk filled up to `size`."""
    readers = {run: recording.chunks(run, start, size) for run in runs}
    for parts in zip(*readers.values(), strict=True):
        frames = {}
        for run, part in zip(readers, parts, strict=True):
            name = recording.name if recording.runs is None else f"run {run} of {recording.name}"
            frames[run] = padded_to(size, checked_frames(model, part, start, name))
        check_frame_count(model, start + len(parts[0]), recording.name)
        own_gaps = None if gaps is None else padded_to(size, gaps[start : start + size], 1)
        stack = frames[runs[0]][None] if len(runs) == 1 else np.stack([frames[run] for run in runs])
        yield Chunk(stack, len(parts[0]), start, own_gaps)
        start += len(parts[0])


def followed_chunks(
    model: Model, follower: Follower, gaps: np.ndarray | None, run: int, start: int, size: int
) -> Iterator[Chunk]:
    """`chunks_of` for one run whose scene is followed, with what that measures of each frame."""
    name, rows = follower.recording.name, follower.frames(run, start)
    while part := list(itertools.islice(rows, size)):
        frames, sigma, poses = map(np.stack, zip(*part, strict=True))
        check_frame_count(model, start + len(part), name)
        changes = {k: padded_to(size, v, 1) for k, v in frame_changes(model, sigma, poses).items()}
        own_gaps = None if gaps is None else padded_to(size, gaps[start : start + size], 1)
        frames = padded_to(size, checked_frames(model, frames, start, name))
        yield Chunk(frames[None], len(part), start, own_gaps, None, changes)
        start += len(part)
