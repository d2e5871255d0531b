"""Where the residual shows a plain spot with no track, or a track on nothing."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage
from scipy.spatial.distance import cdist

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import width_in_cells
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._maths.filters import matched
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._smoother.leftovers import EMPTY, UNTRACKED, is_hole, is_spot

# The places that are drawn, across and down, and how many widths each picture reaches.
_ACROSS, _DOWN, _REACH = 4, 3, 6
# In widths: a peak this near to a row is its own target, brighter than the model draws it.
_OWN = 1.5


class _Place(NamedTuple):
    score: float
    label: str
    patch: np.ndarray


class Faults:
    """Of the lit `states` of a table, in order of time. Only spots on a grid are looked at."""

    def __init__(self, model: Model, shape: tuple[int, ...], states: Tracks) -> None:
        self.model, self.states, grid = model, states, model.geometry
        self.usable = isinstance(grid, Grid) and len(shape) == grid.rank
        self.usable &= model.signal.gaussian() is not None
        self.frames: dict[str, list[int]] = {}
        self.worst: list[_Place] = []

    def add(self, number: int, left: np.ndarray, whole: np.ndarray) -> None:
        """Look at a frame in deviations, with the states taken out and not."""
        if not self.usable:
            return
        width, sign = width_in_cells(self.model), getattr(self.model.signal, "sign", 1)
        images = np.nan_to_num(np.stack([left, whole]), posinf=0, neginf=0).astype(np.float32)
        scores, bare = matched(Stack.of(images), width).host()
        heights, cell = (sign * own if sign else np.abs(own) for own in (scores, images[0]))
        spots = np.argwhere(is_spot(heights, 0))
        if len(spots):
            summits = heights == ndimage.maximum_filter(heights, 2 * math.ceil(width) + 1)
            inner = (slice(1, -1),) * left.ndim
            spots = 1 + np.argwhere((summits & is_spot(heights, cell))[inner])
        own = self.states[slice(*np.searchsorted(self.states["frame"], [number, number + 1]))]
        cells = cells_of(grid_of(self.model, own["frame"]), own)
        spots = spots[cdist(spots, cells).min(axis=1, initial=np.inf) > _OWN * width]
        cells = np.rint(cells)
        cells = cells[((cells >= 0) & (cells < left.shape)).all(axis=1)].astype(int)
        signs = sign or np.sign((bare - scores)[*cells.T])
        holes = cells[is_hole(signs * scores[*cells.T], signs * bare[*cells.T])]
        for name, mark, places in ((UNTRACKED, "+", spots), (EMPTY, "−", holes)):
            if len(places):
                self.frames.setdefault(name, []).append(number)
                place = places[np.abs(scores[*places.T]).argmax()]
                label = f"{mark} {number}: {', '.join(map(str, place[::-1]))}"
                patch = _around(images[0], place, math.ceil(_REACH * width))
                self.worst.append(_Place(abs(scores[*place]), label, patch))
        self.worst = sorted(self.worst, key=lambda own: -own.score)[: _ACROSS * _DOWN]

    def draw(self, ax: Axes) -> None:
        """The worst places, no two of a kind from one frame, each with its frame and its cell."""
        for index, (_, label, patch) in enumerate(self.worst):
            top, left = np.multiply(divmod(index, _ACROSS), (1.25, 1.05))
            most, extent = np.nanmax(np.abs(patch)), (left, left + 1, top + 1, top)
            ax.imshow(patch, cmap="RdBu_r", vmin=-most, vmax=most, extent=extent)
            ax.text(left, top - 0.03, label, fontsize=7)
        ax.set(xlim=(0, 1.05 * _ACROSS), ylim=(1.25 * _DOWN - 0.2, -0.2))
        ax.set_axis_off()


def _around(image: np.ndarray, place: np.ndarray, reach: int) -> np.ndarray:
    """The rows and columns around a place. A profile has one row, and a volume its one slice."""
    plane = image[place[0]] if image.ndim == 3 else image
    offsets = np.indices((2 * reach + 1,) * plane.ndim).T - reach
    cells = (offsets + place[-plane.ndim :]).T
    return np.atleast_2d(ndimage.map_coordinates(plane, cells, order=0, cval=np.nan))
