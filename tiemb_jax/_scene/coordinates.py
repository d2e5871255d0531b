"""Positions in each frame's own cells, and in the scene's."""

import numpy as np

from tiemb_jax._files.tracks import Tracks, moved_to
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.protocols import AXES
from tiemb_jax._scene.registration import turn_of


def cells_of(grid: Grid, table: Tracks, prefix: str = "") -> np.ndarray:
    """A table's positions as fractional indices [rows, axes] of a frame."""
    places = np.stack([table[prefix + axis] for axis in AXES[: grid.rank]], axis=1)
    return ((places - grid.first_centre) / grid.spacing)[:, ::-1]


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
