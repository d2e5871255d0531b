"""Checks that a model's parts are each valid and fit together."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import dotted, traced
from tiemb_jax._models.background import Background
from tiemb_jax._models.fields import check_fields
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.model import Model, as_arrays, position_entries, read_entries
from tiemb_jax._models.motion import Brownian, ConstantVelocity, LinearMotion
from tiemb_jax._models.noise import RayleighNoise
from tiemb_jax._models.per_frame import extreme_frames
from tiemb_jax._models.profile import HALO_RADII, correlations
from tiemb_jax._models.protocols import AXES, Birth, Geometry, Motion, Noise, Signal
from tiemb_jax._models.radar import RadarGrid, cell_sizes
from tiemb_jax._models.sampled import tabulated
from tiemb_jax._models.series import check_series
from tiemb_jax._models.settings import Filter, Metric
from tiemb_jax._models.signal import GaussianSpot, LinkShadow, PointSignal
from tiemb_jax._models.table import TabulatedSpot
from tiemb_jax._models.usable import with_usable_scene

_PARTS: dict[str, type] = {
    "signal": Signal,
    "noise": Noise,
    "motion": Motion,
    "birth": Birth,
    "geometry": Geometry,
    "filter": Filter,
    "background": Background,
    "score": Metric,
}
_TABLE_COLUMNS = ("run", "at", "track", "frame", "existence", "correlation")
# More of the peak than this around the edge of a table is a background, not a skirt.
_PEDESTAL = 0.2


def checked(model: Model) -> Model:
    """The model as arrays, or an `InputError` that names the key at fault."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, not {type(model).__name__}. See `load_model`.")
    for name, kind in _PARTS.items():
        _check_part(name, getattr(model, name), kind)
    if not model.birth.bernoulli() and model.birth.poisson() is None:
        raise InputError("birth.components is empty. Add one, or set birth.rate.")
    for index, component in enumerate(model.birth.bernoulli()):
        check_fields(f"birth.components.{index}", component)
    _check_names(model)
    model = as_arrays(dataclasses.replace(model, geometry=_with_rank(model)))
    model = tabulated(model)
    for check in (_check_motion, _check_geometry, _check_signal, _check_birth, _check_per_frame):
        check(model)
    if model.background.method == "constant" and model.background.level is None:
        raise InputError('background.method = "constant" needs background.level.')
    model = with_usable_scene(model)
    if model.filter.smooth and not model.filter.revisable:
        raise InputError('filter.smooth needs filter.method = "t-iemb" or "t-imb".')
    if model.filter.existence == "exact" and not model.noise.cellwise:
        raise InputError('filter.existence = "exact" needs noise that is cellwise.')
    return model


def _check_part(name: str, value: Any, kind: type) -> None:
    called = type(value).__name__
    if not isinstance(value, kind):
        raise InputError(f"A {called} cannot be the model's {name}.")
    if not dataclasses.is_dataclass(value) or jax.tree_util.all_leaves([value]):
        raise InputError(f"{called} is not a pytree. Decorate the class with `tiemb_jax.part`.")
    check_fields(called.lower() if name == "geometry" else name, value)
    for path, leaf in jax.tree.leaves_with_path(value):
        if isinstance(leaf, str) or (callable(leaf) and not hasattr(leaf, "shape")):
            raise InputError(
                f"{name}.{dotted(path)} is not a number. Make it a static field, with "
                'dataclasses.field(metadata={"static": True}).'
            )


def _with_rank(model: Model) -> Geometry:
    """The geometry, with as many entries in a grid's default fields as the grid has axes."""
    grid = model.geometry
    if not isinstance(grid, Grid):
        return grid
    defaults = {"spacing": 1.0, "first_centre": 0.0}
    left = [name for name, value in defaults.items() if _is_default(getattr(grid, name), value)]
    fields = ("cells", "wrap", *(name for name in defaults if name not in left))
    given = {name: len(value) for name in fields if (value := getattr(grid, name)) is not None}
    if len(set(given.values())) > 1 or max(given.values(), default=0) > 3:
        found = ", ".join(f"grid.{name} has {size}" for name, size in given.items())
        raise InputError(f"A grid's keys need one entry for each of its 1 to 3 axes, but {found}.")
    rank = next(iter(given.values()), None)
    if isinstance(grid, RadarGrid) and (rank := rank or len(grid.axes)) != len(grid.axes):
        raise InputError(f'The keys of a "{grid.kind}" grid list {", ".join(grid.axes)}.')
    rank = rank or _natural_rank(model)
    changes: Any = {name: (defaults[name],) * rank for name in left if rank != 2}
    grid = dataclasses.replace(grid, **changes)
    return grid.fitted(grid.shape) if isinstance(grid, RadarGrid) else grid


def _is_default(value: Any, entry: float) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and (traced(value) or value == (entry,) * 2)


def _natural_rank(model: Model) -> int:
    """One axis for each of the motion's, unless the signal is your own and makes an image."""
    axes, signal = len(position_entries(model)), model.signal
    if axes == 2 or isinstance(signal, PointSignal):
        return axes

    def image() -> Any:
        state = jnp.ones(len(read_entries(model)))
        coordinates = (jnp.ones((1, 5)), jnp.ones((7, 1)))
        return signal.mean_of(state, coordinates)

    try:
        return 2 if jax.eval_shape(image).shape[:2] == (7, 5) else axes
    except (TypeError, ValueError, IndexError):
        return axes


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


def _check_names(model: Model) -> None:
    motion = model.motion
    if not isinstance(motion.state_names, tuple) or set(map(type, motion.state_names)) != {str}:
        raise InputError("motion.names must be a tuple of words.")
    names, axes = model.state_names, len(position_entries(model))
    columns = (*names, *(f"sigma_{name}" for name in names), *_TABLE_COLUMNS)
    if len(set(columns)) < len(columns):
        raise InputError(f"motion.names must differ from each other and from {_TABLE_COLUMNS}.")
    if not axes or not set(AXES[:axes]) <= set(motion.state_names):
        raise InputError("motion.names must call the positions x; x and y; or x, y and z.")
    if unknown := set(model.signal.reads(names)) - set(names):
        raise InputError(
            f"The signal reads {unknown.pop()!r}, but the state is {', '.join(names)}."
        )


def _check_motion(model: Model) -> None:
    motion, axes, size = model.motion, len(position_entries(model)), len(model.motion.state_names)
    if isinstance(motion, LinearMotion):
        for name in ("transition", "noise"):
            shape = (size, size)
            _check_shape(f"motion.{name}", getattr(motion, name), shape, "one row for each name")
        _check_covariance("motion.noise", motion.noise, singular=True)
    elif isinstance(motion, ConstantVelocity | Brownian):
        _check_each_axis("motion.intensity", motion.intensity, axes)
    elif isinstance(motion, Switching):
        _check_shape("motion.shares", motion.shares, (4,), ", ".join(motion.mode_names))
        for name in ("acceleration", "jitter"):
            _check_shape(f"motion.{name}", getattr(motion, name), (2,), "carried, turning")
        if not traced(motion.shares) and not motion.shares.any():
            raise InputError("motion.shares cannot all be 0.")
    else:
        state, time = (jax.ShapeDtypeStruct(s, model.filter.precision) for s in ((size,), ()))
        shapes = tuple(moment.shape for moment in jax.eval_shape(_moved, motion, state, time))
        if shapes != ((size,), (size, size)):
            raise InputError(
                f"The motion's mean and covariance have shapes {shapes[0]} and {shapes[1]}, but a "
                f"state of {size} entries needs {(size,)} and {(size, size)}."
            )
    if motion.region is not None:
        _check_shape("motion.region", motion.region, (axes, 2), "[low, high] for each axis")
        if not traced(motion.region) and np.any(motion.region[:, 0] >= motion.region[:, 1]):
            raise InputError("motion.region must give [low, high] for each axis, with low < high.")


def _moved(motion: Motion, state: Any, time: Any) -> tuple[Any, Any]:
    moments = motion.mean_after(state, time), motion.covariance_after(state, time)
    return jnp.asarray(moments[0]), jnp.asarray(moments[1])


def _check_each_axis(name: str, value: Any, axes: int) -> None:
    if value is not None and value.ndim:
        _check_shape(name, value, (axes,), "one for each axis, or one number")


def _check_geometry(model: Model) -> None:
    geometry = model.geometry
    if isinstance(geometry, Grid):
        if not traced(geometry.spacing) and not np.all(geometry.spacing):
            raise InputError("grid.spacing cannot be 0.")
        if isinstance(geometry, RadarGrid):
            _check_radar(model, geometry)
    elif model.background.method == "auto" and not geometry.gridded:
        raise InputError('background.method = "auto" smooths an image, so it needs a grid.')


def _check_radar(model: Model, grid: RadarGrid) -> None:
    if len(position_entries(model)) != grid.dimensions:
        raise InputError(f'A "{grid.kind}" grid needs motion.dimensions = {grid.dimensions}.')
    if set(grid.measured) - set(model.state_names):
        raise InputError(
            f'A "{grid.kind}" grid measures velocity, so the motion needs one. Set motion.model = '
            '"constant-velocity".'
        )
    for name in ("origin", "velocity"):
        if len(getattr(grid, name)) not in (2, grid.dimensions):
            _check_shape(f"grid.{name}", getattr(grid, name), (grid.dimensions,), "x, and any y")


def _check_signal(model: Model) -> None:
    signal, geometry = model.signal, model.geometry
    if not isinstance(signal, PointSignal):
        return
    axes = len(position_entries(model))
    sensor_axes = coordinate_count(geometry)
    axes = sensor_axes if geometry.measured else axes
    if signal.swerling and isinstance(model.noise, RayleighNoise):
        raise InputError('"rayleigh" noise fluctuates already. With signal.swerling, use "rice".')
    if isinstance(signal, LinkShadow):
        if geometry.gridded or sensor_axes != 2 * axes:
            raise InputError(
                f'signal.shape = "link" needs sensors.positions with {2 * axes} numbers for each '
                "link: the coordinates of one end, then those of the other."
            )
    elif axes != sensor_axes:
        places = "grid's cells" if geometry.gridded else "sensors"
        raise InputError(
            f"The {places} have {sensor_axes} coordinates but the motion has {axes}. "
            "Change motion.dimensions, the keys of [grid] or sensors.positions."
        )
    if isinstance(signal, GaussianSpot):
        _check_each_axis("signal.width", signal.width, axes)
        _check_shape("signal.skew", signal.skew, (axes * (axes - 1) // 2,), "one for each two axes")
        _check_shape("signal.halo", signal.halo, (len(HALO_RADII),), "the height of each ring")
        if signal.skew is not None:
            _check_covariance("The matrix of signal.skew", correlations(signal.skew, jnp))
    _check_shape("signal.blinking", signal.blinking, (2,), "going dark, and coming back")
    if isinstance(signal, TabulatedSpot):
        _check_table(signal, geometry, axes)
    if signal.sign < 1 and model.noise.lowest == 0:
        raise InputError(f'signal.polarity = "{signal.polarity}" needs noise.model = "gaussian".')


def coordinate_count(geometry: Geometry) -> int:
    """How many coordinates a sensor has."""
    if isinstance(geometry, Grid | Sensors):
        return geometry.rank if isinstance(geometry, Grid) else geometry.positions.shape[1]
    return len(jax.eval_shape(lambda g: g.coordinates(g.shape or (1,) * g.rank), geometry))


def _check_table(signal: TabulatedSpot, geometry: Geometry, axes: int) -> None:
    table, spacing, pitch = signal.table, signal.spacing, cell_sizes(geometry)
    if table.ndim != axes:
        raise InputError(f"signal.table has {table.ndim} axes, but the motion has {axes}.")
    _check_each_axis("signal.spacing", spacing, axes)
    if traced((table, spacing, pitch)):
        return
    if spacing is None and (pitch is None or np.any(pitch != 1)):
        raise InputError(
            "Set signal.spacing, the distance between the samples of signal.table in the units of "
            "the positions. If the table was cut from these frames, that is grid.spacing."
        )
    if spacing is not None and not np.all(spacing):
        raise InputError("signal.spacing cannot be 0.")
    rim = np.ones(table.shape, bool)
    rim[(slice(1, -1),) * axes] = False
    if table.max() <= -table.min() or abs(np.median(table[rim])) > _PEDESTAL * table.max():
        raise InputError(
            "signal.table must be a bright spot that falls to about 0 at its edges. Subtract its "
            'background, and for dark spots turn its sign and set signal.polarity = "dark".'
        )


def _check_birth(model: Model) -> None:
    birth, names, axes = model.birth.poisson(), model.motion.state_names, position_entries(model)
    size, reason = len(names), f"the state is {', '.join(names)}"
    for index, component in enumerate(model.birth.bernoulli()):
        name = f"birth.components.{index}"
        component = jax.tree.map(_array, component, is_leaf=_is_list)
        variance = component.variance
        _check_shape(f"{name}.mean", component.mean, (size,), reason)
        _check_shape(f"{name}.variance", variance, (size,) * variance.ndim, reason)
        _check_covariance(f"{name}.variance", variance)
    if birth is None:
        return
    check_fields("birth", birth)
    birth = jax.tree.map(_array, birth, is_leaf=_is_list)
    _check_shape("birth.mean", birth.mean, (size,), reason)
    _check_shape("birth.variance", birth.variance, (size,), reason)
    known = {*AXES, *(f"v{axis}" for axis in AXES), *model.motion.newborn_variances()}
    if birth.variance is None and set(names) - known:
        raise InputError(f"Set birth.variance, a newborn's variance in each entry: {reason}.")
    points = coordinate_count(model.geometry) // model.signal.points_per_sensor
    if model.motion.region is None and points < len(axes):
        raise InputError("The sensors span no area to search for births. Set motion.region.")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _array(value: Any) -> Any:
    return jnp.asarray(value, float) if traced(value) else np.asarray(value, float)


def _check_per_frame(model: Model) -> None:
    if not model.per_frame:
        return
    check_series(model, model.per_frame)
    if not traced(model):
        for own in extreme_frames(model):
            checked(own)
