"""Whether targets need several frames to show, and the bank that gathers those."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError, log
from tiemb_jax._filter.plan import DEEP, SPEED_RANGE, Bank, Plan
from tiemb_jax._maths.programs import program
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.dynamics import stray_variances
from tiemb_jax._models.footprint import (
    Footprint,
    hidden,
    in_view,
    place_of,
    plain_footprint,
    width_of,
)
from tiemb_jax._models.geometry import Grid, PaddedGrid
from tiemb_jax._models.model import (
    Model,
    as_arrays,
    own_entries,
    own_kinds,
    pick,
    position_entries,
    velocity_entries,
)
from tiemb_jax._models.newborn import birth_box, newborn_moments, spread_newborns
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._models.radar import cell_sizes
from tiemb_jax._models.settings import Filter
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._smoother.spot import has_general_form

MOST_POINTS = 1 << 27
"""Of a bank. One that nobody asked for has at most an eighth of them."""
# In widths of the signal: the step between places, what a velocity's bin may add up to over the
# depth, and the reach of a peak.
_PITCH, _SMEAR, _REACH = 0.75, 3.0, 2.0
# The log likelihood ratio that finds a target among all paths, and the most frames for that.
_NEEDED, _DEEPEST = 15.0, 128
# A search in single frames serves if a target passes it by so many deviations: four times in five.
_SURE = 0.84
# The most points of a bank that only tells the folds of bright targets apart.
_FOR_FOLDS = 1 << 19


class _Scales(NamedTuple):
    """Of a model's newborns, for each axis of the motion unless they say not."""

    extent: np.ndarray
    speed: np.ndarray
    strays: np.ndarray
    slopes: np.ndarray
    """[states, axes of the frame, entries of the state]: of a signal's place, in its widths."""
    seen: np.ndarray
    """[states]"""
    width: np.ndarray
    """In cells, for each axis of the frame."""


def frame_energy(model: Model, footprint: Footprint) -> float:
    """The squared signal-to-noise ratio of a usual target in one frame."""
    spot, pitch = model.signal.gaussian(), cell_sizes(model.geometry)
    if (
        spot
        and pitch is not None
        and model.noise.tails == "gaussian"
        and hasattr(model.noise, "sigma")
    ):
        peak = getattr(model.signal, "amplitude", spot[0]) / np.median(model.noise.sigma)
        return float(peak**2 * np.prod(math.sqrt(math.pi) * spot[1] / np.abs(pitch)))
    return float(_energy(model, footprint))


@program("footprint")
def _energy(model: Model, footprint: Footprint) -> Array:
    def one(state: Array) -> Array:
        if footprint.gain is not None:
            state = state.at[footprint.gain].set(states[0, footprint.gain])
        own = hidden(model, footprint, pick(state, footprint.entries))
        rise = model.noise.mean_of(own.signal) - model.noise.mean_of(0 * own.signal)
        energy = (rise**2 / model.noise.covariance_of(0 * own.spread)).sum()
        return jnp.where(
            in_view(model, footprint, pick(state, footprint.entries), 0), energy, jnp.nan
        )

    states = spread_newborns(model, footprint.shape, 16)
    return jnp.nanmedian(jax.lax.map(one, states))


def may_need_bank(model: Model, plan: Plan) -> bool:
    """Whether spots on a plain grid are dim in the first frame, or the user gave a depth."""
    model = jax.tree.map(np.asarray, at_frame(model, 0))
    if (depth := getattr(model.birth, "depth", None)) is not None:
        return bool(depth > 1)
    with precision_of(model), jax.core.eval_context():
        return _is_dim(model, plan, frame_energy(model, plan.footprint))


def bank_for(model: Model, plan: Plan, gaps: np.ndarray | None) -> Bank | None:
    """The bank for frames that come `gaps` periods after each other, or None if none is needed."""
    birth, footprint = model.birth.poisson(), plan.footprint
    if birth is None or birth.depth == 1 or model.filter.uses_particles:
        return None
    if (
        plan.lattice
        or not plan.template
        or footprint.shared
        or footprint.placed_by == "centroid"
        or not getattr(model.signal, "sign", 1)
    ):
        if birth.depth:
            raise InputError(
                "birth.depth needs one sensor, a grid, and a signal of one polarity that looks the "
                "same everywhere on it. Remove the key."
            )
        return None
    with precision_of(model), jax.core.eval_context():
        energy = frame_energy(model, footprint)
        folds = any(model.geometry.periodic) and bool(
            set(velocity_entries(model)) & set(footprint.entries)
        )
        dim = _is_dim(model, plan, energy)
        if not (birth.depth or dim or folds):
            return None
        scales = _Scales(*jax.device_get(_scales(*_without_size(model, footprint))))
        dimming = _dimming(model, footprint, energy)
    if not scales.seen.any():
        return None
    depth = birth.depth or min(
        2 ** math.ceil(math.log2(max(3 * _NEEDED / (energy + 1e-9), 4))), _DEEPEST
    )
    if not birth.depth and gaps is not None and gaps.max() > depth:
        # Across such a wait a Gaussian loses its target, as over many frames that show little.
        depth = max(depth, DEEP)
    bank = wanted = _bank(model, plan, scales, depth, gaps, dimming)
    if birth.depth and (points := math.prod(bank.shape)) > MOST_POINTS:
        raise InputError(
            f"A search {depth} frames deep needs {points:,} points, and the limit is "
            f"{MOST_POINTS:,}. Lower --depth (birth.depth) or birth.speed, or crop the frames."
        )
    while not birth.depth and math.prod(bank.shape) > (MOST_POINTS // 8 if dim else _FOR_FOLDS):
        if bank.depth <= 2 or not dim:
            return None
        bank = _bank(model, plan, scales, bank.depth * 3 // 4, gaps, dimming)
    if bank != wanted:
        log.info(f"Searching {bank.depth} frames deep. These targets call for --depth {depth}.")
    return bank if birth.depth or dim or bank.folds else None


def _is_dim(model: Model, plan: Plan, energy: float) -> bool:
    """Whether a target's first frame often fails to start a component."""
    birth = model.birth.poisson()
    assert birth is not None and plan.template is not None
    width = np.asarray(width_of(model, plan.footprint))
    chance = float(birth.rate) * np.prod(np.ceil(2.5 * width) / 2 / plan.sensor_shape)
    needed = math.log(float(model.filter.prune_threshold) / chance)
    return bool(energy / 2 - _SURE * math.sqrt(energy) < needed)


def _dimming(model: Model, footprint: Footprint, energy: float) -> float:
    """Where amplitudes differ, a given depth looks for the faintest that it can find."""
    birth = model.birth.poisson()
    if (
        birth is None
        or not birth.depth
        or "amplitude" not in model.signal.own_entries()
        or own_kinds(model, "steady")[-1]
    ):
        return 1.0
    own = jax.device_get(own_entries(model))
    least = max(math.sqrt(4 * _NEEDED / birth.depth / energy), 2 * own.least[-1] / own.mean[-1])
    return min(2 ** (round(4 * math.log2(least)) / 4), 1.0)


def _without_size(model: Model, footprint: Footprint) -> tuple[Model, Footprint]:
    """What `_scales` reads of a Gaussian spot, which compiles once for a kind of motion."""
    grid, signal, birth = model.geometry, model.signal, model.birth
    if not (has_general_form(model) and isinstance(grid, Grid) and isinstance(birth, DataBirth)):
        return model, footprint
    rank, width = len(footprint.shape), vars(signal)["width"]
    plain = Model(
        geometry=PaddedGrid(
            spacing=grid.spacing,
            first_centre=grid.first_centre,
            extent=np.array(footprint.shape, float),
        ),
        signal=GaussianSpot(amplitude=1.0, width=np.broadcast_to(width, rank)),
        noise=GaussianNoise(sigma=1.0),
        motion=model.motion,
        birth=DataBirth(rate=1.0, speed=birth.speed, mean=birth.mean, variance=birth.variance),
        filter=Filter(precision=model.filter.precision),
    )
    return as_arrays(plain), plain_footprint(plain, (1,) * rank)


@program("footprint")
def _scales(model: Model, footprint: Footprint) -> tuple[Array, ...]:
    shape, width = footprint.shape, width_of(model, footprint)
    (low, high), variance = birth_box(model, shape), newborn_moments(model, shape)[1]
    speeds = [0 * low[0] if v is None else variance[v] ** 0.5 for v in velocity_entries(model)]
    states = spread_newborns(model, shape, 64)
    slopes = jax.vmap(
        jax.jacfwd(lambda x: place_of(model, footprint, pick(x, footprint.entries)) / width)
    )
    seen = jax.vmap(lambda x: in_view(model, footprint, pick(x, footprint.entries), 0))(states)
    return (
        high - low,
        jnp.stack(speeds),
        stray_variances(model, shape, None),
        slopes(states),
        seen,
        width,
    )


def _bank(
    model: Model, plan: Plan, scales: _Scales, depth: int, gaps: np.ndarray | None, dimming: float
) -> Bank:
    period, slopes = float(model.motion.period), np.abs(scales.slopes[scales.seen]) + 1e-30
    span = float(depth)
    if gaps is not None:
        times, count = np.cumsum(gaps, dtype=float), min(depth, len(gaps)) - 1
        span = max(np.max(times[count:] - times[: len(times) - count]), 1)
    places, speeds, window, folds = [], [], [], False
    for axis, (x, v) in enumerate(
        zip(position_entries(model), velocity_entries(model), strict=True)
    ):
        width = 1 / np.median(np.linalg.norm(slopes[..., x], axis=1))
        # The widest that a signal gets, as on a polar grid far from the sensor.
        widest = np.quantile(
            np.abs(np.linalg.pinv(scales.slopes[scales.seen][..., list(position_entries(model))]))[
                :, axis
            ].sum(axis=1),
            0.9,
        )
        places.append(_rounded(scales.extent[axis] / (_PITCH * width)))
        window.append(
            min(
                _rounded(2 * (_REACH + 0.5) * widest / scales.extent[axis] * places[-1] + 2),
                places[-1],
            )
        )
        step, reach = np.inf, 2 * SPEED_RANGE * scales.speed[axis]
        if v is not None:
            # Beyond this many periods, the course has changed too much for one velocity to hold.
            held = 2 * (3 * width**2 / (scales.strays[axis, 1] * period**2 + 1e-30)) ** (1 / 3)
            read = np.median(slopes[..., v], axis=0)
            step = min(_SMEAR * width / (min(span, held) * period), _PITCH / read.max())
            folds |= any(
                np.array(model.geometry.periodic)
                & (reach * read * scales.width > plan.sensor_shape)
            )
        speeds.append(_rounded(reach / step) | 1)
    radii = tuple(max(round(_REACH * float(own)), 1) for own in scales.width)
    return Bank(tuple(places), tuple(speeds), tuple(window), radii, depth, dimming, folds)


def _rounded(count: float) -> int:
    """Up to one of four sizes in an octave, so that similar models share compiled code."""
    return math.ceil(2 ** (math.ceil(4 * math.log2(max(count, 1)) - 1e-6) / 4))
