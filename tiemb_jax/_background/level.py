"""A recording less what its model says is not a target."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from tiemb_jax._background.defects import without_defects
from tiemb_jax._background.follow import Follower
from tiemb_jax._background.separate import Aim
from tiemb_jax._background.smooth import without_background
from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording, regrouped
from tiemb_jax._models.background import Background
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.noise import KNoise, PoissonNoise
from tiemb_jax._models.per_frame import for_frames
from tiemb_jax._models.radar import cell_sizes
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.table import TabulatedSpot

_LEAST_NOISE = 0.1
"""No cell's noise is taken to be less than this share of the usual."""
# In widths of a spot: the size over which a background is smoothed, so that it keeps out of one.
_WIDTHS = 14


def levelled(model: Model, recording: Recording) -> Recording:
    """The recording less the defects and the background that the model asks to remove.

    Noise that is measured in each frame is made even.
    """
    background, signal, size = model.background, model.signal, _size(model)
    if (follower := follower_of(model, recording)) is not None:
        usual = background.usual_sigma if background.measure_noise else None

        def followed(run: int, start: int, count: int) -> Iterator[np.ndarray]:
            rows = follower.frames(run, start)
            if usual is None:
                return regrouped((frame for frame, _, _ in rows), count)
            return regrouped((frame * (float(usual) / sigma) for frame, sigma, _ in rows), count)

        return dataclasses.replace(recording, chunks=followed)
    recording = cleaned(background, recording)
    if background.method == "constant" and background.growth is None:

        def chunks(run: int, start: int, count: int) -> Iterator[np.ndarray]:
            for number, chunk in enumerate(recording.chunks(run, start, count)):
                yield chunk - constant_level(model, start + number * count, chunk)

        return dataclasses.replace(recording, chunks=chunks)
    return flattened(
        background,
        recording,
        size,
        getattr(signal, "sign", 0),
        model.geometry.gridded and "S" not in recording.letters,
    )


def _size(model: Model) -> int:
    spots = isinstance(model.signal, GaussianSpot | TabulatedSpot)
    if model.background.size is None and spots and cell_sizes(model.geometry) is not None:
        return background_size(width_in_cells(model))
    return model.background.size or 31


def follows(background: Background) -> bool:
    """Whether each frame has a scene or a noise of its own."""
    return background.follow or background.measure_noise or background.compress


def least_noise(background: Background, sigma: float) -> float:
    """The least noise that a scene is judged in. What a stated noise hides needs no explaining."""
    return sigma * (_LEAST_NOISE if background.measure_noise else 1)


def follower_of(model: Model, recording: Recording) -> Follower | None:
    """What follows the scene or measures the noise, if the model asks for either."""
    background = model.background
    if not follows(background):
        return None
    noise: Any = model.noise
    usual = float(np.median(getattr(noise, "sigma", getattr(noise, "read_noise", 0))))
    sign, static = getattr(model.signal, "sign", 0), background.method == "static"
    aim = Aim(_size(model) / _WIDTHS, sign, static, least_noise(background, usual))
    clutter = float(noise.shape) if isinstance(noise, KNoise) else None
    return Follower(cleaned(background, recording), background, aim, clutter)


def frame_changes(model: Model, sigma: Any, poses: Any) -> dict[str, Any]:
    """What the scene changes in the model of each of some frames, as for `Model.per_frame`."""
    noise: Any = model.noise
    grid, changes = model.geometry, {}
    if model.background.measure_noise and isinstance(noise, PoissonNoise):
        changes["noise.background"] = (sigma**2 - noise.read_noise**2).clip(0) / noise.gain
    elif model.background.measure_noise:
        usual = model.background.usual_sigma
        changes["noise.sigma"] = sigma if usual is None else sigma * (noise.sigma / usual)
    if model.background.carried and isinstance(grid, Grid):
        # The sensor moves over the scene, so targets take no steps when it shakes.
        changes["grid.first_centre"] = grid.first_centre - grid.spacing * poses[:, -2::-1]
    return {key: values.astype(model.filter.precision) for key, values in changes.items()}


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
    return float(np.max(np.asarray(width) / np.abs(np.asarray(cell_sizes(geometry)))))


def background_size(width: float) -> int:
    """Over how many cells to smooth the background under spots of a width in cells."""
    return max(round(_WIDTHS * width), 3)


def has_defects(background: Background) -> bool:
    """Whether some values may have to be marked as missing."""
    listed = background.bad_cells is not None or background.padding is not None
    return listed or background.skip_flashes


def cleaned(background: Background, recording: Recording) -> Recording:
    """The recording with its defects marked as missing."""
    cells, shape = background.bad_cells, recording.frame_shape
    if not has_defects(background):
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
    return without_defects(recording, cells, background.padding, background.skip_flashes)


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
