"""The demo's pictures."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._views.plots import COLOURS, draw_frame, plot_tracks

_SHOWN = (12, 24, 62)


def movie_figure(frames: np.ndarray, truth: Tracks, tracks: Tracks) -> Figure:
    """A raw frame, the same with the tracks so far, and all the tracks beside the truth."""
    figure, number = Figure(figsize=(11, 3.95), layout="constrained"), 2 * len(frames) // 3
    raw, found, whole = figure.subplots(1, 3)
    draw_frame(raw, frames[number], Grid())
    plot_tracks(tracks, frames[number], at=number, ax=found)
    plot_tracks(tracks, truth=truth, ax=whole).set(xlim=raw.get_xlim(), ylim=raw.get_ylim())
    count = np.count_nonzero(truth["frame"] == number)
    titles = f"Frame {number} holds {count} targets", "Found with no model file", "Truth is dashed"
    for ax, title in zip((raw, found, whole), titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
    return figure


def crossing_figure(model: Model, frames: np.ndarray, truth: Tracks, tracks: Tracks) -> Figure:
    """Raw frames before and after the meeting, the same with tracks, and all the tracks."""
    figure = Figure(figsize=(12, 4.9), layout="constrained")
    grid = figure.add_gridspec(2, len(_SHOWN) + 1, width_ratios=[1] * len(_SHOWN) + [2.05])
    for column, number in enumerate(_SHOWN):
        raw, found = (figure.add_subplot(grid[row, column], xticks=[], yticks=[]) for row in (0, 1))
        draw_frame(raw, frames[number], model.geometry)
        plot_tracks(tracks, frames[number], model=model, at=number, ax=found)
        raw.set_title(f"Frame {number}")
        for ax, name in ((raw, "What the radar gives"), (found, "What the filter finds")):
            ax.images[0].set_clim(0, np.percentile(frames[_SHOWN,], 99.7))
            ax.set_xlabel("")
            ax.set_ylabel("" if column else name, fontsize="large")
    whole = plot_tracks(tracks, model=model, truth=truth, ax=figure.add_subplot(grid[:, -1]))
    whole.set(xlim=raw.get_xlim(), ylim=raw.get_ylim(), xlabel="x (m)", ylabel="y (m)")
    whole.set_title(f"All {len(frames)} frames")
    keys = [Line2D([], [], color=COLOURS[0]), Line2D([], [], color="black", ls="--", lw=0.9)]
    whole.legend(keys, ["tracks, each ending in a dot", "truth"], frameon=False, loc="upper right")
    return figure
