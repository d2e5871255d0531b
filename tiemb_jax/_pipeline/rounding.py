"""Round sizes, so that a kind of model is compiled once for many frames, widths and crowds."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from tiemb_jax._filter.plan import Plan
from tiemb_jax._models.geometry import Grid, PaddedGrid
from tiemb_jax._models.model import Model

# The sides of windows. The last four repeat, doubled each time.
_WINDOWS = (6, 8, 12, 16, 20, 24, 28)
# A window may fall short by this share, which takes a spot from 2.5% of its peak to 4%.
_SHORT = 0.07
# In cells: the least padded side, the longest of a square class, and that beyond which padding to
# a power of 2 would waste too much.
_LEAST_SIDE, _SQUARE, _FINER = 128, 256, 512


def round_window(side: float) -> int:
    """The side of the window that serves for one of about this."""
    needed = (1 - _SHORT) * side
    if needed > _WINDOWS[-1]:
        return 2 * round_window(max(side / 2, _WINDOWS[3]))
    return next(own for own in _WINDOWS if own >= needed)


def _can_pad(model: Model, plan: Plan) -> bool:
    grid, footprint = model.geometry, plan.footprint
    plain = type(grid) is Grid and not any(grid.periodic) and len(plan.frame_shape) < 3
    searched = plan.bank is None and plan.lattice is None and not model.filter.uses_particles
    placed = footprint.placed_by == "position" and not footprint.shared
    return plain and searched and placed and plan.windowed


def padded_shape(model: Model, plan: Plan) -> tuple[int, ...]:
    """The shape that the frames of a single recording are filled up to."""
    if not _can_pad(model, plan):
        return plan.frame_shape
    shape = plan.frame_shape
    sides = [max(1 << math.ceil(math.log2(size)), _LEAST_SIDE) for size in shape]
    if max(sides) <= _SQUARE:
        return (max(sides),) * len(shape)
    return tuple(
        3 * side // 4 if side > _FINER and 4 * size <= 3 * side else side
        for side, size in zip(sides, shape, strict=True)
    )


def on_padded_frames(model: Model, plan: Plan, frames: Any) -> tuple[Model, Plan, Any]:
    """A model, its plan and frames [..., *frame_shape], for frames of the `padded_shape`."""
    real, shape, grid = plan.frame_shape, padded_shape(model, plan), model.geometry
    if not _can_pad(model, plan):
        return model, plan, frames
    assert isinstance(grid, Grid)

    def filled(values: Any, mode: Any = "edge") -> Any:
        if np.shape(values)[-len(real) :] != real or shape == real:
            return values
        lead = [(0, 0)] * (np.ndim(values) - len(real))
        return np.pad(values, lead + [(0, n) for n in np.subtract(shape, real)], mode)

    geometry = PaddedGrid(
        spacing=grid.spacing,
        first_centre=grid.first_centre,
        extent=np.array(real, model.filter.precision),
    )
    series = model.per_frame and {
        key: filled(values) if key.startswith("noise.") and values.ndim > len(real) else values
        for key, values in model.per_frame.items()
    }
    noise = jax.tree.map(filled, model.noise)
    footprint = dataclasses.replace(plan.footprint, shape=shape)
    return (
        dataclasses.replace(model, geometry=geometry, noise=noise, per_frame=series),
        dataclasses.replace(plan, frame_shape=shape, footprint=footprint),
        filled(frames, "constant"),
    )
