"""Frames to tracks, with a model that is given or one that is estimated."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.fingerprint import recording_digest
from tiemb_jax._files.recording import Recording, regrouped
from tiemb_jax._files.text import PathLike
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._learning.estimate import estimate_model
from tiemb_jax._learning.known import NothingFound
from tiemb_jax._learning.progress import shown
from tiemb_jax._models.fields import check_choice
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import AXES
from tiemb_jax._models.usable import ignored_keys
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.checkpoint import as_begun
from tiemb_jax._pipeline.closing import filter_tables, whole_table
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.kept_model import KeptModel
from tiemb_jax._pipeline.tables import TABLES
from tiemb_jax._pipeline.tile_filter import Tiling
from tiemb_jax._pipeline.tiles import prepare_tiles
from tiemb_jax._pipeline.timeline import SharedTimeline, Timeline
from tiemb_jax._pipeline.to_files import resumable

# How many frames, or else values, of an iterator are held back to estimate a model from.
_HELD_FRAMES, _HELD_VALUES = 256, 1 << 26


def track(
    frames: Any,
    model: Model | Sequence[Model] | None = None,
    *,
    axes: str | None = None,
    table: str = "tracks",
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Tracks:
    """Find the targets in an array, an iterator of frames, a file or a folder.

    Without a model, `estimate_model` supplies one. `axes` names the input's axes, as in "TYX"; with
    an R, all runs are tracked as one batch. The `table` is "tracks", the estimate after the last
    frame; "online", the whole estimate after each frame, whose number is in the column `at`;
    "filtered", only the newest states of each of those, which needs far less memory; or
    "ends", the `probability` that each track's last frame is `frame`.

    If several sensors see the same targets, give a list of their recordings and a list of their
    models. The table then has a frame for each moment at which any of them looked, and its `time`.

    With `checkpoint`, the job is saved in that folder as it goes, and the same call resumes it.
    """
    check_choice("table", table, TABLES)
    timeline: Timeline
    if isinstance(model, list | tuple):
        timeline = _of_sensors(frames, [checked(own) for own in model], axes)
    else:
        given = None if model is None else checked(model)  # type: ignore[arg-type]
        recording = recording_for(given, frames, axes=axes)
        if given is None:
            kept = None
            if checkpoint is not None and recording.repeatable:
                kept = KeptModel(checkpoint, recording_digest(recording))
            estimated, recording = model_for(recording, {}, progress, kept)
            if estimated is None:
                return no_rows(table, recording)
            given = checked(estimated)
        elif ignored := ignored_keys(model, given):
            log.info(ignored)
        timeline = Timeline(as_begun(given, checkpoint), recording)
    if checkpoint is not None:
        return resumable(timeline, table, checkpoint, progress)
    parts = {name: list[Tracks]() for name in filter_tables(timeline, [table])}
    job = Tracking(timeline, {name: own.append for name, own in parts.items()})
    for _ in job.run(progress):
        pass
    job.finish()
    return whole_table(job, table, parts)


def _of_sensors(sources: Any, models: list[Model], axes: str | None) -> Timeline:
    if not isinstance(sources, list | tuple) or len(sources) != len(models):
        raise InputError(f"There are {len(models)} models, so give a list of as many recordings.")
    pairs = zip(models, sources, strict=True)
    return SharedTimeline(models, [recording_for(*pair, axes=axes) for pair in pairs])


def model_for(
    recording: Recording,
    changes: Mapping[str, Any],
    progress: bool = False,
    kept: KeptModel | None = None,
) -> tuple[Model | None, Recording]:
    """A model estimated from a recording, or None if it is empty, and the recording to track."""
    if kept is not None and (model := kept.load()) is not None:
        return model, recording
    sample = recording
    if not recording.repeatable:
        rest = itertools.chain.from_iterable(recording.chunks(0, 0, 1))
        count = min(_HELD_FRAMES, max(_HELD_VALUES // int(np.prod(recording.frame_shape)), 8))
        held = list(itertools.islice(rest, count))
        sample = dataclasses.replace(
            recording,
            chunks=lambda _, start, size: regrouped(held[start:], size),
            frames=len(held),
            repeatable=True,
        )
        recording = dataclasses.replace(
            recording, chunks=lambda _, __, size: regrouped(itertools.chain(held, rest), size)
        )
    if len(recording.frame_shape) <= 3 and not set(recording.letters) & set("SV"):
        prepare_tiles(Tiling(len(recording.frame_shape)))
    try:
        with shown(progress):
            model = estimate_model(sample, changes)
    except NothingFound as error:
        log.warning(str(error))
        return None, recording
    return model if kept is None else kept.save(model), recording


def no_rows(table: str, recording: Recording) -> Tracks:
    """A table of a recording in which there is nothing."""
    axes = AXES[: len(recording.frame_shape)]
    names = ["track", "frame", *axes, *(f"sigma_{axis}" for axis in axes), "existence"]
    names += ["evidence", "false_probability"] * (table == "tracks")
    names = {"online": ["at", *names], "ends": [*names[:2], "probability"]}.get(table, names)
    return Tracks(dict.fromkeys(["run"] * (recording.runs is not None) + names, np.zeros(0)))
