"""A recording less what its model says is not a target."""

import dataclasses

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._models.background import Background
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._scene.background import without_background
from tiemb_jax._scene.defects import without_defects


def levelled(model: Model, recording: Recording) -> Recording:
    """The recording less the defects and the background that the model asks to remove."""
    background, signal = model.background, model.signal
    size = background.size
    if size is None and isinstance(signal, GaussianSpot) and isinstance(model.geometry, Grid):
        size = background_size(float(np.max(signal.width / np.abs(model.geometry.spacing))))
    recording = cleaned(background, recording)
    return flattened(background, recording, size or 31, getattr(signal, "sign", 0))


def background_size(width: float) -> int:
    """Over how many cells to smooth the background under spots of a width in cells."""
    return max(round(14 * width), 3)


def cleaned(background: Background, recording: Recording) -> Recording:
    """The recording with its defects marked as missing."""
    cells, shape = background.bad_cells, recording.frame_shape
    if cells is None and not background.skip_flashes:
        return recording
    if len(shape) != 2:
        raise InputError(
            "background.bad_cells and skip_flashes need frames of rows × columns. "
            "Remove them, and mark bad values as NaN."
        )
    if cells is not None:
        cells = np.asarray(cells)
        if cells.shape[1] != 2 or (cells % 1).any() or (cells >= shape[::-1]).any():
            raise InputError(
                "background.bad_cells must list whole [column, row] pairs, from 0, inside "
                f"the {shape[1]} columns and {shape[0]} rows of {recording.name}."
            )
        cells = cells.astype(int)
    return without_defects(recording, cells, background.skip_flashes)


def flattened(background: Background, recording: Recording, size: int, sign: int) -> Recording:
    """The recording less its background, under spots that are bright (`sign` 1) or dark (-1)."""
    method, level, growth = background.method, background.level, background.growth
    if growth is not None and (level is None or method not in ("auto", "static")):
        raise InputError(
            'background.growth needs background.level, and the method "auto" or "static".'
        )
    if method == "none":
        return recording
    if method == "constant":
        return dataclasses.replace(
            recording, chunks=lambda *place: (chunk - level for chunk in recording.chunks(*place))
        )
    growth, level = float(growth or 0), float(level or 0)
    static = method == "static"
    return without_background(recording, size, sign, static=static, growth=growth, level=level)
