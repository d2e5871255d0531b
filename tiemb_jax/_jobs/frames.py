"""From a recording to what the filter takes: no background, checked values, and time steps."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.background import without_background
from tiemb_jax._files.defects import without_defects
from tiemb_jax._files.open import open_recording
from tiemb_jax._files.recording import Recording
from tiemb_jax._jobs.engine import Chunk, padded_to
from tiemb_jax._jobs.guards import checked_frames
from tiemb_jax._models.background import Background
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.signal import GaussianSpot


def recording_for(model: Model | None, source: Any, **options: Any) -> Recording:
    """Open a source with what the model says of its frames, and log what was assumed."""
    if model is not None:
        options |= {"frame_shape": model.geometry.shape}
        options |= {"sensors": not isinstance(model.geometry, Grid)}
    recording = open_recording(source, **options)
    for note in recording.notes:
        log.info(note)
    return dataclasses.replace(recording, notes=())


def levelled(model: Model, recording: Recording) -> Recording:
    """The recording less the defects and the background that the model asks to remove."""
    background, signal = model.background, model.signal
    size = background.size
    if size is None and isinstance(signal, GaussianSpot) and isinstance(model.geometry, Grid):
        size = background_size(float(np.max(signal.width / np.abs(model.geometry.spacing))))
    recording = cleaned(background, recording)
    return flattened(background, recording, size or 31, getattr(signal, "sign", 0))


def background_size(width: float) -> int:
    """Over how many cells to smooth the background under spots of a width in cells."""
    return max(round(14 * width), 3)


def cleaned(background: Background, recording: Recording) -> Recording:
    """The recording with its defects marked as missing."""
    cells, shape = background.bad_cells, recording.frame_shape
    if cells is None and not background.skip_flashes:
        return recording
    if len(shape) != 2:
        raise InputError(
            "background.bad_cells and skip_flashes need frames of rows × columns. "
            "Remove them, and mark bad values as NaN."
        )
    if cells is not None:
        cells = np.asarray(cells)
        if cells.shape[1] != 2 or (cells % 1).any() or (cells >= shape[::-1]).any():
            raise InputError(
                "background.bad_cells must list whole [column, row] pairs, from 0, inside "
                f"the {shape[1]} columns and {shape[0]} rows of {recording.name}."
            )
        cells = cells.astype(int)
    return without_defects(recording, cells, background.skip_flashes)


def flattened(background: Background, recording: Recording, size: int, sign: int) -> Recording:
    """The recording less its background, under spots that are bright (`sign` 1) or dark (-1)."""
    method, level, growth = background.method, background.level, background.growth
    if growth is not None and (level is None or method not in ("auto", "static")):
        raise InputError(
            'background.growth needs background.level, and the method "auto" or "static".'
        )
    if method == "none":
        return recording
    if method == "constant":
        return dataclasses.replace(
            recording, chunks=lambda *place: (chunk - level for chunk in recording.chunks(*place))
        )
    growth, level = float(growth or 0), float(level or 0)
    static = method == "static"
    return without_background(recording, size, sign, static=static, growth=growth, level=level)


def gaps_of(model: Model, recording: Recording) -> np.ndarray | None:
    """The periods before each frame, or None if they are all 1. A period is the median."""
    if recording.times is None or len(recording.times) < 2:
        return None
    intervals = np.diff(recording.times)
    gaps = intervals / np.median(intervals)
    if np.abs(gaps - 1).max() < 1e-3:
        return None
    if not hasattr(model.motion, "period"):
        raise InputError(
            f"The frames of {recording.name} are unevenly timed, but the motion is fixed. "
            "Use constant-velocity or Brownian motion."
        )
    log.info(f"Frames are {gaps.min():.3g} to {gaps.max():.3g} periods apart.")
    return np.concatenate([[1], gaps]).astype(model.filter.precision)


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
        own_gaps = None if gaps is None else padded_to(size, gaps[start : start + size], 1)
        stack = frames[runs[0]][None] if len(runs) == 1 else np.stack([frames[run] for run in runs])
        yield Chunk(stack, len(parts[0]), own_gaps)
        start += len(parts[0])
