"""What a report is about: one run's frames and tables, and the best model that can be had."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.selection import checked_table, in_run
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._learning.estimate import estimate_model
from tiemb_jax._models.model import Model
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._pipeline.planning import on_frames
from tiemb_jax._pipeline.whole import check_whole


@dataclass(frozen=True)
class Subject:
    """The checked inputs of a report."""

    recording: Recording
    tracks: Tracks
    truth: Tracks | None
    model: Model | None
    run: int
    start: int
    stop: int | None
    """The frame after the last to show, unless that is known only at the recording's end."""
    notes: tuple[str, ...]


def subject_of(
    recording: Recording,
    tracks: Tracks,
    truth: Tracks | None,
    model: Model | None,
    changes: Mapping[str, Any],
    run: int | None,
    start: int,
    stop: int | None,
) -> Subject:
    """Check the inputs against each other. `changes` apply to a model that has to be estimated."""
    checked_table(tracks)
    check_whole(recording, "A report")
    stop = _checked_stop(recording, start, stop)
    notes = []
    if recording.runs is not None:
        check_count("run", run := run or 0, 0)
        if run >= recording.runs:
            raise InputError(f"{recording.name} has runs 0 to {recording.runs - 1}, not {run}.")
        notes.append(f"This is run {run} of {recording.runs:,}. Choose another with --run.")
    elif run and "run" not in tracks.columns:
        raise InputError(f"{recording.name} has no runs. Leave out --run, or put an R in --axes.")
    tracks = in_run(tracks, run)
    truth = None if truth is None else in_run(checked_table(truth, "true tracks"), run)
    if model is None:
        model, note = _estimated(recording, changes)
        notes.append(note)
    model = None if model is None else on_frames(checked(model), recording.frame_shape)
    own = run if run and recording.runs else 0
    return Subject(recording, tracks, truth, model, own, start, stop, tuple(notes))


def _checked_stop(recording: Recording, start: int, stop: int | None) -> int | None:
    check_count("start", start, 0)
    if stop is not None:
        check_count("stop", stop, start + 1)
    if recording.frames is None:
        return stop
    if start >= recording.frames:
        raise InputError(f"{recording.name} ends at frame {recording.frames - 1}. Start earlier.")
    return min(stop or recording.frames, recording.frames)


def _estimated(recording: Recording, changes: Mapping[str, Any]) -> tuple[Model | None, str]:
    """A model from the frames if there can be one, and a sentence on it."""
    lacking = "There is no residual, because no model was given (-c) and"
    if not recording.repeatable:
        return None, f"{lacking} frames that can be read only once leave none to estimate it from."
    try:
        model = estimate_model(recording, changes)
    except InputError as error:
        if changes:
            raise  # The cause may be one of the changes, which must not be dropped unseen.
        return None, f"{lacking} none could be estimated. {error}"
    return model, "No model was given (-c), so the residual uses one estimated from the frames."
