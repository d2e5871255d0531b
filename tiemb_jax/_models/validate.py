"""Checks that a model's parts are each valid and fit together."""

from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.background import Background
from tiemb_jax._models.birth import DataBirth, FixedBirth
from tiemb_jax._models.fields import check_fields
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.model import Model, as_arrays, position_entries
from tiemb_jax._models.motion import AXES, LinearMotion, Motion
from tiemb_jax._models.noise import Noise
from tiemb_jax._models.settings import Filter, Metric
from tiemb_jax._models.signal import CustomSignal, GaussianSpot, LinkShadow, PointSignal

_PARTS: dict[str, tuple[type, ...]] = {
    "signal": (PointSignal, CustomSignal),
    "noise": (Noise,),
    "motion": (Motion,),
    "birth": (FixedBirth, DataBirth),
    "geometry": (Grid, Sensors),
    "filter": (Filter,),
    "background": (Background,),
    "score": (Metric,),
}
_TABLE_COLUMNS = ("run", "at", "track", "frame", "existence", "correlation")


def checked(model: Model) -> Model:
    """The model as arrays, or an `InputError` that names the key at fault."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, not {type(model).__name__}. See `load_model`.")
    for name, kinds in _PARTS.items():
        part = getattr(model, name)
        if not isinstance(part, kinds):
            raise InputError(f"A {type(part).__name__} cannot be the model's {name}.")
        check_fields(type(part).__name__.lower() if name == "geometry" else name, part)
    if isinstance(model.birth, FixedBirth):
        if not model.birth.components:
            raise InputError("birth.components is empty. Add one, or set birth.rate.")
        for index, component in enumerate(model.birth.components):
            check_fields(f"birth.components.{index}", component)
    model = as_arrays(model)
    for check in (_check_motion, _check_geometry, _check_signal, _check_birth):
        check(model)
    if model.background.method == "constant" and model.background.level is None:
        raise InputError('background.method = "constant" needs background.level.')
    if model.filter.smooth and model.filter.sequential:
        raise InputError('filter.smooth needs filter.method = "t-iemb" or "t-imb".')
    if model.filter.existence == "exact" and not model.noise.cellwise:
        raise InputError('filter.existence = "exact" needs noise that is cellwise.')
    return model


def _check_shape(name: str, value: Any, shape: tuple[int, ...], reason: str) -> None:
    if value is not None and value.shape != shape:
        found, needed = (" × ".join(map(str, sizes)) for sizes in (value.shape, shape))
        raise InputError(f"{name} has {found} numbers but needs {needed}: {reason}.")


def _check_covariance(name: str, matrix: Any, *, singular: bool = False) -> None:
    if traced(matrix):
        return
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    least = -1e-6 * np.abs(matrix).max() if singular else np.finfo(matrix.dtype).tiny
    if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix).min() < least:
        raise InputError(f"{name} must be positive, and symmetric if it is a matrix.")


def _check_motion(model: Model) -> None:
    motion = model.motion
    if not isinstance(motion.state_names, tuple) or set(map(type, motion.state_names)) != {str}:
        raise InputError("motion.names must be a tuple of words.")
    names, axes = model.state_names, len(position_entries(model))
    if isinstance(motion, LinearMotion):
        columns = (*names, *(f"sigma_{name}" for name in names), *_TABLE_COLUMNS)
        if len(set(columns)) < len(columns):
            raise InputError(f"motion.names must differ from each other and from {_TABLE_COLUMNS}.")
        if not axes or not set(AXES[:axes]) <= set(names):
            raise InputError("motion.names must call the positions x; x and y; or x, y and z.")
        for name in ("transition", "noise"):
            shape = (len(motion.names),) * 2
            _check_shape(f"motion.{name}", getattr(motion, name), shape, "one row for each name")
        _check_covariance("motion.noise", motion.noise, singular=True)
    if motion.region is not None:
        _check_shape("motion.region", motion.region, (axes, 2), "[low, high] for each axis")
        if not traced(motion.region) and np.any(motion.region[:, 0] >= motion.region[:, 1]):
            raise InputError("motion.region must give [low, high] for each axis, with low < high.")


def _check_geometry(model: Model) -> None:
    geometry = model.geometry
    if isinstance(geometry, Grid):
        for name in ("spacing", "first_centre"):
            _check_shape(f"grid.{name}", getattr(geometry, name), (2,), "x and y")
        if not traced(geometry.spacing) and not np.all(geometry.spacing):
            raise InputError("grid.spacing cannot be 0.")
    elif model.background.method == "auto":
        raise InputError('background.method = "auto" smooths an image, so it needs a grid.')


def _check_signal(model: Model) -> None:
    signal, geometry = model.signal, model.geometry
    if not isinstance(signal, PointSignal):
        return
    axes = len(position_entries(model))
    sensor_axes = 2 if isinstance(geometry, Grid) else geometry.positions.shape[1]
    if isinstance(signal, LinkShadow):
        if isinstance(geometry, Grid) or sensor_axes != 2 * axes:
            raise InputError(
                f'signal.shape = "link" needs sensors.positions with {2 * axes} numbers for each '
                "link: the coordinates of one end, then those of the other."
            )
    elif axes != sensor_axes:
        raise InputError(
            f"The sensors have {sensor_axes} coordinates but the motion has {axes}. "
            "Change motion.dimensions or the sensors' positions."
        )
    if isinstance(signal, GaussianSpot) and signal.width.ndim:
        _check_shape("signal.width", signal.width, (axes,), "one for each axis, or one number")
    if signal.polarity == "dark" and model.noise.lowest == 0:
        raise InputError('signal.polarity = "dark" needs noise.model = "gaussian".')


def _check_birth(model: Model) -> None:
    birth, names = model.birth, model.motion.state_names
    size, reason = len(names), f"the state is {', '.join(names)}"
    if isinstance(birth, FixedBirth):
        for index, component in enumerate(birth.components):
            name = f"birth.components.{index}"
            variance = component.variance
            _check_shape(f"{name}.mean", component.mean, (size,), reason)
            _check_shape(f"{name}.variance", variance, (size,) * variance.ndim, reason)
            _check_covariance(f"{name}.variance", variance)
        return
    _check_shape("birth.mean", birth.mean, (size,), reason)
    _check_shape("birth.variance", birth.variance, (size,), reason)
    unknown = isinstance(model.motion, LinearMotion) and len(position_entries(model)) < size
    if unknown and birth.variance is None:
        raise InputError(f"Set birth.variance, a newborn's variance in each entry: {reason}.")
