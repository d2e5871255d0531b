"""Between a whole recording, which models and tables refer to, and the part that is tracked."""

import dataclasses
from typing import Any

import numpy as np

from tiemb_jax._background.coordinates import cells_of
from tiemb_jax._errors import InputError
from tiemb_jax._files.part import Part
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import AXES


def on_part(model: Model, part: Part | None) -> Model:
    """The checked model of a part, whose positions are still those of the whole."""
    if part is None:
        return model
    series = model.per_frame and {k: v[part.first :] for k, v in model.per_frame.items()}
    model, grid = dataclasses.replace(model, per_frame=series), model.geometry
    if not cuts_cells(part):
        return model
    if (
        type(grid) is not Grid
        or any(grid.periodic)
        or any(k.startswith("grid.") for k in series or ())
    ):
        raise InputError("--region and --bin need a plain grid that neither wraps nor moves.")
    middle = (np.add(part.corner, np.subtract(part.binning, 1) / 2)).astype(grid.spacing.dtype)
    spacing = grid.spacing * np.array(part.binning, grid.spacing.dtype)
    grid = Grid(spacing=spacing, first_centre=grid.first_centre + grid.spacing * middle)
    bad = cells_in_part(model.background.bad_cells, part)
    background = dataclasses.replace(model.background, bad_cells=bad, wcs=False)
    return dataclasses.replace(model, geometry=grid, background=background)


def cuts_cells(part: Part | None) -> bool:
    """Whether a part's frames are other than the whole's."""
    return part is not None and part.shape != part.whole.frame_shape


def cells_in_part(cells: Any, part: Part) -> np.ndarray | None:
    """Those of some listed cells that the part has, as its own."""
    if cells is None:
        return None
    own = (np.asarray(cells) - part.corner) // part.binning
    own = own[((own >= 0) & (own < part.shape[::-1])).all(axis=1)]
    return own.astype(np.asarray(cells).dtype) if len(own) else None


def adds_columns(model: Model, recording: Recording) -> bool:
    """Whether `in_whole` changes a table."""
    whole = recording if recording.part is None else recording.part.whole
    placed = whole.sky is not None and type(model.geometry) is Grid
    return placed or whole is not recording or any(whole.units)


def in_whole(model: Model, recording: Recording, table: Tracks) -> Tracks:
    """A table with the whole's frame numbers, and with what that says of places and times."""
    columns, grid = table.to_dict(), model.geometry
    if (part := recording.part) is not None:
        columns |= {name: columns[name] + part.first for name in ("at", "frame") if name in columns}
        table, recording = Tracks(columns), part.whole
    if "x" not in columns:
        return table
    if recording.seconds is not None:
        columns["time_s"] = recording.seconds[table["frame"]].round(9)
    elif recording.units.interval is not None:
        columns["time_s"] = (table["frame"] * recording.units.interval).round(9)
    if type(grid) is Grid:
        cells = cells_of(grid, table)
        for axis, size, own in zip(AXES, recording.units, cells.T[::-1], strict=False):
            columns |= {f"{axis}_um": (size * own).astype(table["x"].dtype)} if size else {}
        if recording.sky is not None:
            errors = np.stack([table["sigma_y"], table["sigma_x"]], 1) / np.abs(grid.spacing[::-1])
            columns |= recording.sky.columns(table, cells.astype(float), errors)
    return Tracks(columns)


def check_whole(recording: Recording, what: str) -> None:
    """Raise if a recording is a part."""
    if recording.part is not None:
        raise InputError(
            f"{what} takes a whole recording. Open it with no frames, region or binning."
        )
