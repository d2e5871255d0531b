"""A recording less what its model says is not a target."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._models.background import Background
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import for_frames
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.table import TabulatedSpot
from tiemb_jax._scene.background import without_background
from tiemb_jax._scene.defects import without_defects


def levelled(model: Model, recording: Recording) -> Recording:
    """The recording less the defects and the background that the model asks to remove."""
    background, signal = model.background, model.signal
    size = background.size
    if (
        size is None
        and model.geometry.pitch is not None
        and isinstance(signal, GaussianSpot | TabulatedSpot)
    ):
        size = background_size(width_in_cells(model))
    recording = cleaned(background, recording)
    if background.method == "constant" and background.growth is None:

        def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
            for number, chunk in enumerate(recording.chunks(run, start, count)):
                yield chunk - constant_level(model, start + number * count, chunk)

        return dataclasses.replace(recording, chunks=chunks)
    return flattened(
        background,
        recording,
        size or 31,
        getattr(signal, "sign", 0),
        model.geometry.gridded and "S" not in recording.letters,
    )


def constant_level(model: Model, start: int, frames: Any) -> Any:
    """What the method "constant" takes from some frames, the first of which has number `start`."""
    if model.background.method != "constant":
        return 0
    series = for_frames(model, start + np.arange(len(frames))).per_frame or {}
    if "background.level" not in series:
        return model.background.level
    return series["background.level"].reshape(-1, *(1,) * (frames.ndim - 1))


def width_in_cells(model: Model) -> float:
    """The greatest width of a point signal on an evenly spaced grid."""
    spot, geometry = model.signal.gaussian(), model.geometry
    width = model.signal.length_scale(geometry) if spot is None else spot[1]
    return float(np.max(np.asarray(width) / np.abs(np.asarray(geometry.pitch))))


def background_size(width: float) -> int:
    """Over how many cells to smooth the background under spots of a width in cells."""
    return max(round(14 * width), 3)


def cleaned(background: Background, recording: Recording) -> Recording:
    """The recording with its defects marked as missing."""
    cells, shape = background.bad_cells, recording.frame_shape
    if cells is None and not background.skip_flashes:
        return recording
    if cells is not None:
        cells = np.asarray(cells)
        if cells.shape[1] != len(shape) or (cells % 1).any() or (cells >= shape[::-1]).any():
            kind = "pairs" if len(shape) == 2 else "entries"
            names = ("column", "row", "slice")[: len(shape)]
            sizes = " and ".join(
                f"{n} {name}s" for n, name in zip(shape[::-1], names, strict=False)
            )
            raise InputError(
                f"background.bad_cells must list whole [{', '.join(names)}] {kind}, from 0, "
                f"inside the {sizes} of {recording.name}."
            )
        cells = cells.astype(int)
    return without_defects(recording, cells, background.skip_flashes)


def flattened(
    background: Background, recording: Recording, size: int, sign: int, gridded: bool = True
) -> Recording:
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
    return without_background(
        recording, size if gridded else None, sign, static=static, growth=growth, level=level
    )
