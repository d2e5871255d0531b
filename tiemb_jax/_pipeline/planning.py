"""Choosing a `Plan` for a model and a shape of frame, on the host."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError, TrackingWarning
from tiemb_jax._files.fingerprint import fingerprint
from tiemb_jax._filter.coarse import coarse_entries
from tiemb_jax._filter.plan import GATE, Plan, round_capacity
from tiemb_jax._maths.programs import program
from tiemb_jax._models.dynamics import linearised_motion
from tiemb_jax._models.footprint import (
    Footprint,
    by_centroid,
    nothing,
    place_of,
    plain_footprint,
    takes_any_cells,
)
from tiemb_jax._models.model import Model, pick, position_entries, resolved
from tiemb_jax._models.newborn import (
    initial_count,
    listed_births,
    newborn_moments,
    sensor_box,
    signal_scale,
)
from tiemb_jax._models.per_frame import at_frame, extreme_frames
from tiemb_jax._models.probe import Measured, likely_states, measure, works_on_windows
from tiemb_jax._models.radar import RadarGrid, cell_sizes
from tiemb_jax._models.signal import PointSignal
from tiemb_jax._pipeline.depth import bank_for
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.lattice import lattice_for
from tiemb_jax._pipeline.rounding import round_window

# The values of a frame whose covariance takes 400 MB in float32.
MOST_DENSE_VALUES = 10_000
# In cells: a spot's own, and two to each side.
_LEAST_WINDOW = 5
# In widths, the reach of the smallest window. A Gaussian template is rounded along with that.
_EDGE = math.sqrt(2 * math.log(40))
# A coarse search is needed from a step of this many widths, and its points are this far apart.
_LONG_STEP, _COARSE_PITCH = 0.6, 1.2
# The plans that are kept, so that a loop over models does not measure their signals again.
_REMEMBERED = 32
# Up to so many cells, one search of a frame costs less than updating the listed births.
_SCREENED_CELLS = 1024
# The first frame of a crowded video offers a birth for about every 130 cells.
_CELLS_PER_SLOT, _LEAST_CROWD = 128, 64

Shape = tuple[int, ...]
_plans: dict[Any, tuple[Plan, list[str]]] = {}


def make_plan(
    model: Model, frame_shape: Shape, *, shared: bool = False, quiet: bool = False
) -> Plan:
    """The plan for a checked model whose numbers are known. It serves all of the model's frames."""
    models = list(extreme_frames(model))
    leaves, structure = jax.tree.flatten(models)
    key = structure, frame_shape, fingerprint([np.asarray(leaf) for leaf in leaves])
    if (found := _plans.get(key)) is None:
        # The plan needs actual numbers, also where this is called inside `jit`.
        with precision_of(model), jax.core.eval_context():
            found = _planned(jax.tree.map(np.asarray, models), frame_shape)
        if len(_plans) >= _REMEMBERED:
            _plans.clear()
        _plans[key] = found
    plan, remarks = found
    for message in () if quiet else remarks:
        warnings.warn(message, TrackingWarning, stacklevel=2)
    return dataclasses.replace(plan, footprint=dataclasses.replace(plan.footprint, shared=shared))


def on_frames(model: Model, shape: Shape) -> Model:
    """The model with what the shape of its frames tells of a radar's grid."""
    grid = model.geometry
    if not isinstance(grid, RadarGrid) or grid.cells is not None or len(shape) != grid.rank:
        return model
    return dataclasses.replace(
        model, geometry=dataclasses.replace(grid.fitted(shape), cells=shape[::-1])
    )


def with_bank(model: Model, plan: Plan, gaps: np.ndarray | None = None) -> Plan:
    """The plan with the search over many frames, if the model calls for one."""
    first = jax.tree.map(np.asarray, at_frame(model, 0))
    return dataclasses.replace(plan, bank=bank_for(first, plan, gaps))


def blind_plan(model: Model, frame_shape: Shape) -> Plan:
    """The plan for listed births and a model whose numbers are not known: it has no windows."""
    footprint = plain_footprint(model, _sensor_shape(model, frame_shape))
    _check_functions(model, frame_shape, footprint)
    if model.signal.gaussian() is None or cell_sizes(model.geometry) is None:
        footprint = dataclasses.replace(footprint, width=(math.inf,) * len(footprint.shape))
    return Plan(frame_shape, footprint, _solver(model, frame_shape, footprint, []), footprint.shape)


def first_capacity(model: Model, plan: Plan, room: Shape | None = None) -> int:
    """Enough slots for most runs, since each growth compiles the step again.

    A single recording gets enough for a crowd on frames of the shape `room`, whatever it expects.
    """
    if model.filter.capacity is not None:
        return model.filter.capacity
    birth, listed = model.birth.poisson(), len(model.birth.bernoulli())
    crowd = 0
    if room is not None and plan.windowed and not model.filter.uses_particles:
        crowd = max(math.prod(room) // _CELLS_PER_SLOT, _LEAST_CROWD)
    if birth is None:
        return round_capacity(max(7 + listed, min(crowd, _LEAST_CROWD)))
    expected = max(float(initial_count(model, birth)), float(birth.rate))
    spare = min(2 * expected, 128) if plan.windowed and not crowd else 0
    slots = min(6 + 2 * expected + spare, 8 + math.prod(plan.sensor_shape) / 32)
    return crowd if slots + listed <= crowd else round_capacity(slots + listed)


def _planned(models: list[Model], frame_shape: Shape) -> tuple[Plan, list[str]]:
    model, remarks = models[0], list[str]()
    shape, searched = _sensor_shape(model, frame_shape), model.birth.poisson() is not None
    _check_functions(model, frame_shape, plain_footprint(model, shape))
    measured = widest(model, [measure(own, shape) for own in models])
    footprint, settings = measured.footprint, resolved(model)
    solver = _solver(model, frame_shape, footprint, remarks)
    remarks += _remarks(model, footprint)
    single = model.noise.cellwise and frame_shape == shape
    template = lattice = coarse = None
    screened = solver == "fast" and measured.uniform and _may_screen(model, footprint)
    if (
        single
        and np.isfinite(measured.template).all()
        and (searched or screened or settings.despike)
    ):
        template = tuple(math.ceil(radius) for radius in measured.template)
        if footprint.width is None:
            template = tuple(round_window(2 * _EDGE * width) // 2 for width in measured.width)
    elif model.filter.despike:
        remarks.append("filter.despike does nothing, since the signal is not a spot on a grid.")
    if searched and not (template and measured.uniform):
        lattice = lattice_for(models, footprint)
    if not np.isfinite(measured.reach).all():
        window = _uncut(model, footprint, solver)
        return Plan(frame_shape, footprint, solver, window, None, lattice), remarks
    step, birth = np.max([_wander(own, footprint) for own in models], axis=0)
    stride, axes = float(np.max(step / measured.width)), len(coarse_entries(model, footprint))
    if (
        searched
        and single
        and settings.sigma_points == "compact"
        and stride > _LONG_STEP
        and axes <= 3
    ):
        coarse = min(math.ceil(2 * GATE * stride / _COARSE_PITCH), 25 if axes < 3 else 11) | 1
    # A window holds the core of a spot that has moved by two deviations, or by three if searched.
    moved = measured.core + np.maximum((3 if coarse else 2) * step, 4 * birth)
    window = _window(model, shape, np.maximum(measured.reach, moved)) if solver == "fast" else shape
    plan = Plan(frame_shape, footprint, solver, window, template, lattice, coarse)
    return dataclasses.replace(plan, screened=screened), remarks


def _may_screen(model: Model, footprint: Footprint) -> bool:
    """Whether a search of the whole frame costs less than updating listed births, and agrees."""
    settings, small = model.filter, math.prod(footprint.shape) <= _SCREENED_CELLS
    usual = settings.exchanges and not settings.uses_particles and model.noise.tails != "heavy"
    return small and usual and model.birth.poisson() is None and footprint.placed_by == "position"


def widest(model: Model, parts: list[Measured]) -> Measured:
    """What holds of the signal in all of several frames."""
    footprints = [part.footprint for part in parts]
    footprint = dataclasses.replace(
        footprints[0],
        entries=tuple(sorted({entry for own in footprints for entry in own.entries})),
        listed=all(own.listed for own in footprints),
        gain=footprints[0].gain if len({own.gain for own in footprints}) == 1 else None,
    )
    if len({own.placed_by for own in footprints}) > 1:
        footprint = by_centroid(model, footprint)
    reach, core, template = np.max([(own.reach, own.core, own.template) for own in parts], axis=0)
    width = np.min([part.width for part in parts], axis=0)
    return Measured(footprint, width, reach, core, template, all(part.uniform for part in parts))


def _sensor_shape(model: Model, frame_shape: Shape) -> Shape:
    geometry, rank = model.geometry, model.geometry.rank
    names = " × ".join(("slices", "rows", "columns")[-rank:]) if geometry.gridded else "sensors"
    extra = not isinstance(model.signal, PointSignal)
    if not rank <= len(frame_shape) <= rank + extra or 0 in frame_shape:
        raise InputError(
            f"A frame has shape {frame_shape}, but the model expects {names}. Check the input's "
            "axes, and that motion.dimensions and the keys of the grid count as many."
        )
    if geometry.shape not in (None, frame_shape[:rank]):
        key = "grid.cells (x first)" if geometry.gridded else "sensors.positions"
        raise InputError(
            f"A frame has shape {frame_shape} ({names}), but {key} gives {geometry.shape}. "
            "Change that key, or check the order of the input's axes."
        )
    return frame_shape[:rank]


def _check_functions(model: Model, frame_shape: Shape, footprint: Footprint) -> None:
    shape = footprint.shape
    for field in dataclasses.fields(model.noise):  # type: ignore[arg-type]
        own = np.shape(getattr(model.noise, field.name)) if "bounds" in field.metadata else ()
        if own not in ((), shape):
            raise InputError(
                f"noise.{field.name} must be one number or have shape {shape}, not {own}."
            )
    empty = jax.eval_shape(lambda m: nothing(m, footprint), model)
    mean = jax.eval_shape(model.noise.mean_of, empty.signal)
    if mean.shape != frame_shape:
        raise InputError(
            f"h and m give a frame of shape {mean.shape}, but the data have {frame_shape}."
        )
    if mean.dtype.kind == "c":
        raise InputError("The noise's m is complex. Return its magnitude, or two real values.")
    covariance = jax.eval_shape(model.noise.covariance_of, empty.spread).shape
    blocks = (*frame_shape, frame_shape[-1]) if frame_shape != shape else frame_shape
    if covariance not in (frame_shape, blocks):
        raise InputError(f"R and Σ give shape {covariance}, but the data need {blocks}.")
    cellwise = model.noise.cellwise and frame_shape == shape
    if cellwise and not empty.signal.shape == empty.spread.shape == frame_shape:
        raise InputError(f"With cellwise noise, h and R must have shape {frame_shape}.")


def _remarks(model: Model, footprint: Footprint) -> Iterator[str]:
    low, high = map(np.asarray, sensor_box(model, footprint.shape))
    step = np.max(high - low) / max(footprint.shape)
    if 0 < step < 300 * np.finfo(low.dtype).eps * np.abs([low, high]).max():
        yield (
            f"Coordinates this far from 0 are rounded coarsely in {low.dtype}. "
            'Move the origin nearer to the sensors, or set filter.precision = "float64".'
        )
    birth, names = model.birth.poisson(), [model.state_names[e] for e in footprint.entries]
    unset = birth is not None and birth.speed is None and birth.variance is None
    if (
        unset
        and not model.geometry.measured
        and (read := [name for name in names if name in ("vx", "vy", "vz")])
    ):
        speed = float(signal_scale(model, footprint.shape) / (2 * model.motion.period))
        yield (
            f"The signal depends on {read[0]}, and birth.speed is not set, so only targets within "
            f"about {3 * speed:.3g} of the mean velocity will be found. Set birth.speed."
        )


def _solver(model: Model, frame_shape: Shape, footprint: Footprint, remarks: list[str]) -> str:
    served = frame_shape == footprint.shape and takes_any_cells(model, footprint.shape)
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
        remarks.append(f"Using the dense solver, because the fast one needs {needs}.")
    return "dense"


def _uncut(model: Model, footprint: Footprint, solver: str) -> Shape:
    """The window of a signal that was not found to be compact."""
    side, shape = model.filter.window, footprint.shape
    if side is None or solver != "fast" or footprint.placed_by is None or side >= max(shape):
        return shape
    if not works_on_windows(model, footprint, np.asarray(likely_states(model, shape))[0]):
        raise InputError(
            "filter.window needs an h that can be evaluated on part of a frame, but this one "
            "gives other values there. Make it depend on the coordinates alone, or remove the key."
        )
    return _window(model, shape, np.inf)


def _window(model: Model, shape: Shape, half: Any) -> Shape:
    sizes = np.maximum(np.ceil(model.filter.window or 2 * half), _LEAST_WINDOW)
    if model.filter.window is None and len(shape) < 3:
        sizes = np.array([round_window(2 * own) for own in half])
    window = tuple(int(size) for size in np.minimum(sizes, shape))
    barely_smaller = model.filter.window is None and 2 * math.prod(window) > math.prod(shape)
    return shape if barely_smaller else window


def _wander(model: Model, footprint: Footprint) -> np.ndarray:
    """In cells [2, axes]: the deviation of a newborn's step, and of a listed birth's place."""
    steps, births = map(np.asarray, _deviations(model, footprint))
    steps = steps[(steps > 0).any(axis=1) & np.isfinite(steps).all(axis=1)]
    step = np.quantile(steps, 0.75, axis=0) if len(steps) else births[0] * 0
    return np.stack([step, np.nan_to_num(births).max(axis=0)])


@program("footprint")
def _deviations(model: Model, footprint: Footprint) -> tuple[Array, Array]:
    def in_cells(mean: Array, covariance: Array) -> Array:
        slopes = jax.jacfwd(lambda x: place_of(model, footprint, pick(x, footprint.entries)))(mean)
        return jnp.sqrt(jnp.diag(slopes @ covariance @ slopes.T))

    def step(mean: Array) -> Array:
        _, transition, noise = linearised_motion(model, mean, jnp.diag(variance), None)
        change = transition - jnp.eye(len(mean), dtype=mean.dtype)
        return in_cells(mean, change @ jnp.diag(variance) @ change.T + noise)

    variance = newborn_moments(model, footprint.shape)[1]
    births = jnp.zeros((1, len(footprint.shape)))
    if model.birth.bernoulli():
        listed = listed_births(model)
        variance = jnp.maximum(variance, jnp.diagonal(listed.covariance, 0, 1, 2).max(axis=0))
        births = jax.vmap(in_cells)(listed.mean, listed.covariance)
    variance = variance.at[np.array(position_entries(model))].set(0)
    return jax.lax.map(step, likely_states(model, footprint.shape)[:16]), births
