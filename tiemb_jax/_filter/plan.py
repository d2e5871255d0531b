"""The sizes and choices that shape the compiled step, fixed once from a model and a frame."""

import dataclasses
import math
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from tiemb_jax._errors import InputError, TrackingWarning
from tiemb_jax._models.birth import DataBirth, FixedBirth
from tiemb_jax._models.extent import (
    birth_box,
    initial_count,
    newborn_variance,
    sensor_box,
    signal_scale,
)
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import (
    Model,
    nothing,
    position_entries,
    resolved,
)
from tiemb_jax._models.motion import Motion
from tiemb_jax._models.noise import CustomNoise, Noise
from tiemb_jax._models.signal import CustomSignal, GaussianSpot

MOST_DENSE_VALUES = 10_000
MOST_LATTICE_POINTS = 1_000_000
MOST_SLOTS = 1 << 20
SCOUT_REACH = 3.6
"""How many deviations of a prediction are searched on each side."""


@dataclass(frozen=True)
class Plan:
    """Everything static about a run. Equal plans share one compiled step."""

    frame_shape: tuple[int, ...]
    sensor_shape: tuple[int, ...]
    """The frame's shape, less its last axis if a sensor gives several values."""
    solver: str
    window: tuple[int, ...]
    """The block of sensors that a component sees."""
    spot_radius: tuple[int, ...] | None
    """Rows and columns on each side of the matched filter, where births are found by one."""
    lattice: tuple[int, ...] | None
    """Points along each axis of the birth search, where there is no matched filter."""
    scout: int | None = None
    """Points along each axis of the search around a prediction, where a step outruns a spot."""
    reversible: bool = False
    """Whether the loops take the slower form that `jax.grad` can pass through."""

    @property
    def windowed(self) -> bool:
        return self.window != self.sensor_shape

    @property
    def wide(self) -> bool:
        """Whether the frame holds so many windows that running matters more than compiling."""
        return math.prod(self.sensor_shape) > 400 * math.prod(self.window)


def make_plan(model: Model, frame_shape: tuple[int, ...]) -> Plan:
    """The plan for a checked model whose numbers are known."""
    sensor_shape = _sensor_shape(model, frame_shape)
    _check_functions(model, frame_shape, sensor_shape)
    _check_precision(model, sensor_shape)
    solver = _solver(model, frame_shape, sensor_shape)
    window = _window(model, sensor_shape) if solver == "fast" else sensor_shape
    spot_radius = lattice = scout = None
    if isinstance(model.birth, DataBirth):
        signal, grid = model.signal, model.geometry
        if isinstance(signal, GaussianSpot) and isinstance(grid, Grid) and model.noise.cellwise:
            widths = (signal.width / np.abs(grid.spacing))[::-1]
            spot_radius = tuple(math.ceil(2.5 * width) for width in widths)
            scout = _scout_side(model)
        else:
            lattice = _lattice(model, model.birth, sensor_shape)
    return Plan(frame_shape, sensor_shape, solver, window, spot_radius, lattice, scout)


def first_capacity(model: Model, plan: Plan) -> int:
    """Enough slots for most runs, since each growth compiles the step again."""
    if model.filter.capacity is not None:
        return model.filter.capacity
    birth = model.birth
    if isinstance(birth, FixedBirth):
        return round_capacity(7 + len(birth.components))
    expected = max(float(initial_count(model, birth)), float(birth.rate))
    spare = min(2 * expected, 128) if plan.windowed else 0
    return round_capacity(min(6 + 2 * expected + spare, 8 + math.prod(plan.sensor_shape) / 32))


def round_capacity(slots: float) -> int:
    """The next power of two, so that similar runs share compiled code."""
    return 1 << math.ceil(math.log2(slots))


def _sensor_shape(model: Model, frame_shape: tuple[int, ...]) -> tuple[int, ...]:
    geometry = model.geometry
    rank, axes = (2, "rows × columns") if isinstance(geometry, Grid) else (1, "sensors")
    extra = isinstance(model.signal, CustomSignal)
    if not rank <= len(frame_shape) <= rank + extra or 0 in frame_shape:
        raise InputError(f"A frame has shape {frame_shape}, but the model expects {axes}.")
    if geometry.shape not in (None, frame_shape[:rank]):
        key = "grid.cells (x, y)" if isinstance(geometry, Grid) else "sensors.positions"
        raise InputError(
            f"A frame has shape {frame_shape} ({axes}), but {key} gives {geometry.shape}. "
            "Change that key, or check the order of the input's axes."
        )
    return frame_shape[:rank]


def _check_functions(
    model: Model, frame_shape: tuple[int, ...], sensor_shape: tuple[int, ...]
) -> None:
    for field in dataclasses.fields(model.noise):  # type: ignore[arg-type]
        shape = np.shape(getattr(model.noise, field.name)) if "bounds" in field.metadata else ()
        if shape not in ((), sensor_shape):
            raise InputError(
                f"noise.{field.name} must be one number or have shape {sensor_shape}, not {shape}."
            )
    if not isinstance(model.signal, CustomSignal) and not isinstance(model.noise, CustomNoise):
        return
    empty = nothing(model, sensor_shape)
    mean = jax.eval_shape(model.noise.mean_of, empty.signal).shape
    if mean != frame_shape:
        raise InputError(f"h and m give a frame of shape {mean}, but the data have {frame_shape}.")
    covariance = jax.eval_shape(model.noise.covariance_of, empty.spread).shape
    blocks = (*frame_shape, frame_shape[-1]) if frame_shape != sensor_shape else frame_shape
    if covariance not in (frame_shape, blocks):
        raise InputError(f"R and Σ give shape {covariance}, but the data need {blocks}.")
    cellwise = model.noise.cellwise and frame_shape == sensor_shape
    if cellwise and not empty.signal.shape == empty.spread.shape == frame_shape:
        raise InputError(f"With cellwise noise, h and R must have shape {frame_shape}.")


def _check_precision(model: Model, sensor_shape: tuple[int, ...]) -> None:
    low, high = sensor_box(model, sensor_shape)
    step = np.max(high - low) / max(sensor_shape)
    if 0 < step < 300 * np.finfo(low.dtype).eps * np.abs([low, high]).max():
        message = (
            f"Coordinates this far from 0 are rounded coarsely in {low.dtype}. "
            'Move the origin nearer to the sensors, or set filter.precision = "float64".'
        )
        warnings.warn(message, TrackingWarning, stacklevel=2)


def _solver(model: Model, frame_shape: tuple[int, ...], sensor_shape: tuple[int, ...]) -> str:
    served = model.noise.cellwise and frame_shape == sensor_shape
    served = served and _fits_any_cells(model, sensor_shape)
    if model.filter.solver == "fast" and served:
        return "fast"
    needs = (
        "one value for each sensor, and cellwise noise whose arrays of parameters, if they vary "
        "over the frame, have its whole shape"
    )
    if math.prod(frame_shape) > MOST_DENSE_VALUES:
        raise InputError(
            f"A frame has {math.prod(frame_shape):,} values, and the dense solver takes at most "
            f"{MOST_DENSE_VALUES:,}. Crop the frames, or use the fast solver, which needs {needs}."
        )
    if model.filter.solver == "fast":
        message = f"Using the dense solver, because the fast one needs {needs}."
        warnings.warn(message, TrackingWarning, stacklevel=2)
    return "dense"


def _window(model: Model, sensor_shape: tuple[int, ...]) -> tuple[int, ...]:
    grid = model.geometry
    if not isinstance(grid, Grid):
        return sensor_shape
    sizes = model.filter.window or 2 * _half_window(model) / np.abs(grid.spacing)
    rows, columns = np.minimum(np.ceil(np.broadcast_to(sizes, 2))[::-1], sensor_shape)
    window = (int(max(rows, min(5, sensor_shape[0]))), int(max(columns, min(5, sensor_shape[1]))))
    barely_smaller = model.filter.window is None and 2 * math.prod(window) > math.prod(sensor_shape)
    return sensor_shape if barely_smaller else window


def _fits_any_cells(model: Model, sensor_shape: tuple[int, ...]) -> bool:
    """Whether the noise still works on a list of cells, once its whole-frame arrays are cut."""
    if not isinstance(model.noise, CustomNoise):
        return True
    cells = np.zeros(math.prod(sensor_shape) + 1, model.filter.precision)
    cut = jax.tree.map(lambda a: cells if np.shape(a) == sensor_shape else a, model.noise)
    try:
        moments = jax.eval_shape(lambda n, h: (n.mean_of(h), n.covariance_of(h)), cut, cells)
    except (TypeError, ValueError, IndexError):
        return False
    return all(moment.shape == cells.shape for moment in moments)


def _scout_side(model: Model) -> int | None:
    signal = model.signal
    searched = isinstance(model.birth, DataBirth) and resolved(model).sigma_points == "compact"
    if not searched or not isinstance(signal, GaussianSpot):
        return None
    stride = float(np.max(_wander(model) / 2 / signal.width))
    return min(math.ceil(2 * SCOUT_REACH * stride / 1.2), 25) | 1 if stride > 0.6 else None


def _half_window(model: Model) -> np.ndarray:
    """How far along x and y a window must reach.

    It holds a bright spot down to a third of the noise, and the core of one that has moved: by
    two deviations, or by three where it is scouted for.
    """
    signal = model.signal
    if isinstance(signal, CustomSignal) and signal.reach is not None:
        return np.asarray(signal.reach) + _wander(model)
    if not isinstance(signal, GaussianSpot):
        return np.asarray(np.inf)
    peak, width = signal.amplitude + 2 * (signal.amplitude_spread or 0), np.asarray(signal.width)
    noise = np.sqrt(np.min(_quiet_variance(model.noise)))
    ratio = max(float(peak) / max(float(noise), 1e-6 * float(peak)), 1)
    tail = max(2.5, math.sqrt(2 * math.log(3 * ratio)))
    return np.maximum(tail * width, 2 * width + (1.5 if _scout_side(model) else 1) * _wander(model))


@jax.jit
def _matrices(motion: Motion) -> tuple[jax.Array, jax.Array]:
    return motion.matrices()


@jax.jit
def _quiet_variance(noise: Noise) -> jax.Array:
    return noise.covariance_of(jnp.zeros((), jnp.float32))


def _wander(model: Model) -> np.ndarray:
    """How far along x and y a target may be from where its window is centred."""
    entries = list(position_entries(model)[:2])
    transition, noise = map(np.asarray, _matrices(model.motion))
    if isinstance(model.birth, FixedBirth):
        variances = [c.variance for c in model.birth.components]
        newborn = np.max([v if v.ndim == 1 else np.diag(v) for v in variances], axis=0)
        broadest = 4 * np.sqrt(newborn[entries])
    else:
        newborn, broadest = np.array(newborn_variance(model, model.birth)), np.zeros(1)
    newborn[entries] = 0
    step = np.diag(transition @ np.diag(newborn) @ transition.T + noise)[entries]
    return np.maximum(2 * np.sqrt(step), broadest)


def _lattice(model: Model, birth: DataBirth, sensor_shape: tuple[int, ...]) -> tuple[int, ...]:
    low, high = birth_box(model, sensor_shape)
    if len(low) != len(position_entries(model)) or np.any(high <= low):
        raise InputError("The sensors span no area to search for births. Set motion.region.")
    step = signal_scale(model, birth) / 2 if birth.resolution is None else birth.resolution
    lattice = tuple(math.ceil(points) for points in (high - low) / step)
    if math.prod(lattice) > MOST_LATTICE_POINTS:
        raise InputError(
            f"The search for births would try {math.prod(lattice):,} points in each frame. "
            "Raise birth.resolution or shrink motion.region."
        )
    return lattice
