"""The mean of the frames along each track, which shows a target that no single frame does."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import width_in_cells
from tiemb_jax._files.selection import edges_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._views.plots import pixels

MOST = 20
_ACROSS = 5


class Stamps:
    """Of the tracks with the most evidence, or else the longest, in frames of rows and columns."""

    def __init__(self, model: Model | None, shape: tuple[int, ...], states: Tracks) -> None:
        grid: Any = pixels(2) if model is None else model.geometry
        needed = {"x", *(grid.measured or "y")}
        usable = (
            len(shape) == grid.rank == 2
            and isinstance(grid, Grid)
            and needed <= set(states.columns)
        )
        states = states[~(states["dark"] >= 0.5)] if "dark" in states.columns else states
        edges = edges_of(states := states if usable else states[:0])
        merits = states["evidence"][edges[:-1]] if "evidence" in states.columns else np.diff(edges)
        self.names = np.sort(states["track"][edges[:-1]][np.argsort(-merits, kind="stable")[:MOST]])
        states = states[np.isin(states["track"], self.names)]
        self.frames, self.index = states["frame"], np.searchsorted(self.names, states["track"])
        reach, self.cells = 9, np.zeros((0, 2))
        if len(states):
            self.cells = cells_of(
                grid if model is None else grid_of(model, states["frame"]), states
            )
            if model is not None and model.signal.gaussian() is not None:
                reach = min(max(math.ceil(6 * width_in_cells(model)), 6), 30)
        self.offsets = np.indices((2 * reach + 1,) * 2) - reach
        self.sums, self.looks = np.zeros((2, len(self.names), *self.offsets.shape[1:]))

    def add(self, number: int, frame: np.ndarray) -> None:
        """Take in a frame."""
        for row in np.flatnonzero(self.frames == number):
            if np.isfinite(self.cells[row]).all():
                places = self.cells[row, :, None, None] + self.offsets
                values = ndimage.map_coordinates(frame, places, order=0, cval=np.nan, output=float)
                self.sums[self.index[row]] += np.nan_to_num(values)
                self.looks[self.index[row]] += np.isfinite(values)

    def draw(self, ax: Axes) -> None:
        """Draw them side by side, each with its own grey scale."""
        across = min(
            len(self.names),
            max(_ACROSS if len(self.names) > 12 else 0, math.ceil(len(self.names) ** 0.5)),
        )
        for place, (name, sums, looks) in enumerate(
            zip(self.names, self.sums, self.looks, strict=True)
        ):
            top, left = np.multiply(divmod(place, across), (1.25, 1.05))
            mean = np.ma.masked_where(looks < looks.max() / 3, sums / np.maximum(looks, 1))
            ax.imshow(mean, cmap="gray", extent=(left, left + 1, top + 1, top))
            ax.text(left, top - 0.03, f"{name} ({looks.max():.0f})", fontsize=7)
        ax.set(
            xlim=(0, 1.05 * across), ylim=(1.25 * math.ceil(len(self.names) / across) - 0.2, -0.2)
        )
        ax.set_axis_off()
