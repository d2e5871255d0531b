"""Frames and tracks as a Matplotlib animation."""

import itertools
import math
from collections.abc import Generator
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from tiemb_jax._errors import InputError
from tiemb_jax._files.selection import checked_table, in_run, states_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import Model
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._views.plots import axes_or_new, draw_frame, draw_tracks, flat_picture, geometry_of
from tiemb_jax._views.radar import in_own_axes

_SAMPLED_FRAMES = 8


def animate_tracks(
    tracks: Tracks,
    frames: Any,
    *,
    model: Model | None = None,
    truth: Tracks | None = None,
    trail: int = 20,
    fps: float = 10,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Play the frames with each track's last `trail` steps and its 95% ellipse.

    `frames` is one run, in any form that `track` takes; a file is read as it plays. Use the
    result's `save("tracks.gif")`, or `to_jshtml()` in a notebook.
    """
    check_count("trail", trail, 0)
    if not 0 < fps < math.inf:
        raise InputError(f"fps must be a positive number of frames per second, not {fps}.")
    states = states_of(in_run(checked_table(tracks), None))
    true_states = None if truth is None else states_of(in_run(checked_table(truth), None))
    model = None if model is None else checked(model)
    recording = recording_for(model, frames)
    if (recording.runs or 1) > 1:
        raise InputError(f"{recording.name} has {recording.runs} runs. Give the frames of one.")
    if not recording.repeatable:
        held = np.concatenate(list(recording.chunks(0, 0, 64)))
        recording = recording_for(model, held, axes=f"T{recording.letters}")
    states = in_own_axes(model, recording.frame_shape, states)
    true_states = (
        None if true_states is None else in_own_axes(model, recording.frame_shape, true_states)
    )
    count = recording.frames or sum(map(len, recording.chunks(0, 0, 8)))

    def numbered() -> Generator[tuple[int, np.ndarray], None, None]:
        yield from enumerate(itertools.chain.from_iterable(recording.chunks(0, 0, 8)))

    spread = np.unique(np.linspace(0, count - 1, _SAMPLED_FRAMES, dtype=int)).tolist()
    sample = np.concatenate([next(recording.chunks(0, number, 1)) for number in spread])
    axes = axes_or_new(ax)
    shown = draw_frame(axes, sample[0], geometry_of(model, states, sample.ndim - 1))
    assert shown is not None
    if (seen := sample[np.isfinite(sample)]).size:
        low, high = np.percentile(seen, [0.1, 99.9])
        shown.set_clim((low, high) if high > low else (seen.min(), seen.max()))
    # Drawing everything once fixes limits that hold every track, so the picture stays still.
    artists = draw_tracks(axes, states, true_states, None)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())

    def show(item: tuple[int, np.ndarray]) -> list[Any]:
        number, frame = item
        for artist in artists:
            artist.remove()
        shown.set_array(flat_picture(frame) if axes.images else frame.ravel())
        artists[:] = draw_tracks(axes, states, true_states, number, trail)
        axes.set_title(f"Frame {number}")
        return artists

    figure: Any = axes.figure.figure
    return FuncAnimation(
        figure, show, numbered, save_count=count, interval=1000 / fps, cache_frame_data=False
    )
