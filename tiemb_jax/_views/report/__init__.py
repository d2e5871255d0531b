"""One web page that plays a recording with its tracks."""

from typing import Any

from tiemb_jax._files.text import PathLike, check_writable
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import Model
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._views.report.page import write_page
from tiemb_jax._views.report.subject import subject_of


def report(
    frames: Any,
    tracks: Tracks,
    path: PathLike,
    *,
    model: Model | None = None,
    truth: Tracks | None = None,
    cutoff: float | None = None,
    axes: str | None = None,
    run: int | None = None,
    start: int = 0,
    stop: int | None = None,
    progress: bool = False,
) -> None:
    """Write an HTML file that shows the frames, the tracks and the residual, and works offline.

    `frames` and `axes` are as for `track`. Without `model`, one is estimated from the frames.
    `truth` adds T-GOSPA, with the model's settings unless `cutoff` is given. The page shows one
    `run` of a batch, from frame `start` to the one before `stop`, thinned to stay under 25 MB.
    """
    check_writable(path)
    model = None if model is None else checked(model)
    recording = recording_for(model, frames, axes=axes)
    subject = subject_of(recording, tracks, truth, model, {}, run, start, stop)
    write_page(subject, path, {}, cutoff, progress)
