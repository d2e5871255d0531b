"""Positions in each frame's own cells, and in the scene's."""

import dataclasses
from typing import Any

import numpy as np

from tiemb_jax._background.poses import turn_of
from tiemb_jax._files.tracks import Tracks, moved_to
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import AXES


def grid_of(model: Model, frames: np.ndarray) -> Any:
    """The model's grid. If a radar moves, its numbers have a row for each of some frames."""
    series = (model.per_frame or {}).items() if model.geometry.measured else ()
    moving = {
        k[5:]: np.asarray(v)[np.clip(frames, 0, len(v) - 1)]
        for k, v in series
        if k.startswith("grid.")
    }
    return dataclasses.replace(model.geometry, **moving)  # type: ignore[type-var]


def cells_of(grid: Grid, table: Any, prefix: str = "") -> np.ndarray:
    """A table's positions as fractional indices [rows, axes] of a frame."""
    if not grid.measured:
        places = np.stack([table[prefix + axis] for axis in AXES[: grid.rank]], axis=1)
        return ((places - grid.first_centre) / grid.spacing)[:, ::-1]
    places = np.stack(
        grid.measure({name: table[name] for name in grid.measured}, grid.shape), axis=1
    )
    cells = ((places - grid.first_centre) / grid.spacing)[:, ::-1]
    return (
        cells
        if grid.shape is None
        else np.where(grid.periodic, (cells + 0.5) % grid.shape - 0.5, cells)
    )


def with_scene_columns(
    grid: Grid, shape: tuple[int, ...], table: Tracks, poses: np.ndarray, carried: bool
) -> Tracks:
    """The table with `scene_x` and so on. If `carried`, its positions lacked each frame's shift."""
    if "x" not in table.columns:
        return table
    poses, middle, names = poses[table["frame"]], (np.array(shape) - 1) / 2, AXES[: grid.rank]
    cells = cells_of(grid, table) + carried * poses[:, :-1]
    scene = np.einsum("rji,rj->ri", turn_of(poses), cells - middle - poses[:, :-1]) + middle
    for prefix, own in [("", cells)] * carried + [("scene_", scene)]:
        places = (grid.first_centre + grid.spacing * own[:, ::-1]).astype(table["x"].dtype)
        table = moved_to(table, {prefix + n: v for n, v in zip(names, places.T, strict=True)})
    return table
