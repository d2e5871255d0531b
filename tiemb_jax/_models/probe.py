"""Finding out what a signal is like by evaluating it on a spread of likely states.

This runs once on the host, before the filter is compiled. It is why a signal need give no more
than h to get windows and a matched filter.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erfc

from tiemb_jax._errors import InputError
from tiemb_jax._maths.programs import program
from tiemb_jax._models.footprint import (
    Footprint,
    by_centroid,
    energy_by_axis,
    hidden,
    nothing,
    place_of,
    plain_footprint,
)
from tiemb_jax._models.model import Model, pick, position_entries, read_entries
from tiemb_jax._models.newborn import birth_box, listed_births, newborn_moments, spread_newborns
from tiemb_jax._models.protocols import block_indices
from tiemb_jax._models.radar import cell_sizes

_STATES = 64
_VALUES_AT_ONCE = 1 << 20
# Reaches are in widths of a Gaussian spot. Another signal's holds the same share of its energy.
_TEMPLATE, _CORE, _LONG_TAIL = 2.5, 2.0, 6.0
# A window holds a spot down to this share of its peak, or to a tenth of that as often as it takes
# to get below the noise. So most amplitudes share one window, and one compiled step.
_LEVEL = 1 / 40
# One template serves if the signal's energy and widths differ by no more than these factors.
_EVEN_ENERGY, _EVEN_WIDTH = 2.5, 1.5


class Measured(NamedTuple):
    """A footprint, and lengths in cells along each axis. They are infinite where none will do."""

    footprint: Footprint
    width: np.ndarray
    reach: np.ndarray
    """How far from its place the signal matters."""
    core: np.ndarray
    """How far from its place most of it lies."""
    template: np.ndarray
    """How far a matched filter must reach."""
    uniform: bool
    """Whether the signal looks the same wherever it is, so that one template serves."""


class _Samples(NamedTuple):
    peak: np.ndarray
    total: np.ndarray
    place: np.ndarray
    energy: list[np.ndarray]
    """For each axis, [states, cells]: see `energy_by_axis`."""


def unmeasured(footprint: Footprint) -> Measured:
    """What is safe to assume of any signal."""
    far = np.full(len(footprint.shape), np.inf)
    return Measured(footprint, far, far, far, far, False)


def measure(model: Model, shape: tuple[int, ...]) -> Measured:
    """The signal of a model whose numbers are known, on cells of the given shape."""
    footprint = plain_footprint(model, shape)
    spot, pitch = model.signal.gaussian(), cell_sizes(model.geometry)
    own = model.signal.own_entries()
    if spot is not None and pitch is not None:
        gain = model.state_names.index("amplitude") if "amplitude" in own else None
        width = (np.asarray(spot[1]) / np.abs(pitch))[::-1]
        reach = _tail(model, footprint, float(spot[0])) * width
        if (support := model.signal.support()) is not None:
            reach = np.maximum(reach, (np.asarray(support) / np.abs(pitch))[::-1])
        footprint = dataclasses.replace(footprint, gain=gain, listed=True)
        return Measured(footprint, width, reach, _CORE * width, _TEMPLATE * width, True)
    states = np.array(likely_states(model, shape))
    narrowed = _narrowed(model, footprint, states)
    if footprint.placed_by is None:
        return unmeasured(narrowed)
    if narrowed.gain is not None:
        states[:, narrowed.gain] = states[0, narrowed.gain]
    return _on_grid(model, narrowed, _sampled(model, footprint, states), states)


def _tail(model: Model, footprint: Footprint, peak: float) -> float:
    """How many widths of a spot a window must hold on each side."""
    tenths = math.ceil(math.log10(max(peak * _LEVEL / quiet_deviation(model, footprint), 1)))
    return math.sqrt(-2 * math.log(_LEVEL / 10 ** min(tenths, 5)))


def quiet_deviation(model: Model, footprint: Footprint) -> float:
    """The least deviation of a value in an empty frame."""
    return max(float(_quiet_variance(model, footprint)), 1e-30) ** 0.5


@program("footprint")
def _quiet_variance(model: Model, footprint: Footprint) -> Array:
    variance = model.noise.covariance_of(nothing(model, footprint).spread)
    blocks = variance.ndim > len(footprint.shape) + 1
    return (jnp.diagonal(variance, axis1=-2, axis2=-1) if blocks else variance).min()


@program("shape")
def likely_states(model: Model, shape: tuple[int, ...]) -> Array:
    """States [count, n] that targets may have. The first is a newborn's mean."""
    states, positions = spread_newborns(model, shape, _STATES), position_entries(model)
    if model.birth.poisson() is not None:
        return states
    # Targets do not stay as they were born: half are moved about the scene, and changed more.
    (mean, variance), (low, high) = newborn_moments(model, shape), birth_box(model, shape)
    own, later = len(model.motion.state_names), slice(_STATES // 2, None)
    offsets = (states[later] - mean[None])[:, :own]
    shares = jax.scipy.special.ndtr(pick(offsets / jnp.sqrt(variance[None, :own]), positions))
    states = states.at[later, :own].add(2 * offsets)
    for axis, entry in enumerate(positions[: len(low)]):
        states = states.at[later, entry].set(low[axis] + (high - low)[axis] * shares[:, axis])
    means = listed_births(model).mean[: _STATES // 4]
    return states.at[: len(means)].set(means)


@program("footprint")
def _summaries(model: Model, footprint: Footprint, states: Array) -> Any:
    def one(state: Array) -> Any:
        values = pick(state, footprint.entries)
        own = hidden(model, footprint, values)
        energy = energy_by_axis(footprint, own.signal)
        if own.own_spread is not None and _gives_spread(model, footprint):
            energy = jax.tree.map(jnp.add, energy, energy_by_axis(footprint, own.own_spread))
        total = jnp.stack([own.signal.sum(), own.spread.sum()])
        return jnp.abs(own.signal).max(), total, place_of(model, footprint, values), energy

    # A power of two divides the number of states, so that `one` is compiled once.
    at_once = 1 << max(_VALUES_AT_ONCE // math.prod(footprint.shape), 1).bit_length() - 1
    return jax.lax.map(one, states, batch_size=min(at_once, _STATES))


def _gives_spread(model: Model, footprint: Footprint) -> bool:
    state = jnp.zeros(len(read_entries(model)), model.filter.precision)
    return model.signal.spread_of(state, model.geometry.coordinates(footprint.shape)) is not None


def _sampled(model: Model, footprint: Footprint, states: np.ndarray) -> _Samples:
    blocks = np.resize(states, (-(-len(states) // _STATES), _STATES, states.shape[1]))
    parts = [jax.device_get(_summaries(model, footprint, block)) for block in blocks]
    return _Samples(
        *jax.tree.map(lambda *a: np.concatenate(a)[: len(states)].astype(float), *parts)
    )


def _narrowed(model: Model, footprint: Footprint, states: np.ndarray) -> Footprint:
    """The footprint without the entries that make no difference, and with any that is a gain."""
    positions, gain = position_entries(model), None
    needed = {*positions, *map(model.state_names.index, model.geometry.measured)}
    entries = [entry for entry in footprint.entries if entry in needed]
    if len(entries) == len(footprint.entries):
        return footprint
    brightest = np.argsort(-np.nan_to_num(_sampled(model, footprint, states).peak))[:8]
    for entry in sorted(set(footprint.entries) - needed):
        trials, values = np.tile(states[brightest], (5, 1, 1)), states[brightest, entry]
        # NaN shows any arithmetic with the entry, and the far values show a comparison.
        far = 1e3 * (1 + np.abs(values))
        trials[1:, :, entry] = 2 * values, far, -far, np.nan * values
        peak, total, place, energy = jax.tree.map(
            lambda a: a.reshape(5, len(brightest), -1),
            _sampled(model, footprint, trials.reshape(-1, states.shape[1])),
        )
        found = np.concatenate([peak, total, place, *energy], axis=2)
        if not np.allclose(found, found[:1], 1e-6, 0, equal_nan=True) or not np.nansum(peak[0]):
            entries.append(entry)
        doubles = np.allclose(peak[1], 2 * peak[0], 1e-4, 0) and peak[0].any()
        if doubles and states[0, entry] and all(np.allclose(e[1], e[0], atol=1e-4) for e in energy):
            gain = entry
    return dataclasses.replace(footprint, entries=tuple(sorted(entries)), gain=gain)


def _on_grid(model: Model, footprint: Footprint, samples: _Samples, states: np.ndarray) -> Measured:
    sizes, periodic = np.array(footprint.shape), np.array(model.geometry.periodic)
    energies = np.nan_to_num(samples.peak**2 * samples.energy[0].sum(axis=1))
    lit = energies > 1e-4 * energies.max()
    if not lit.any():
        return unmeasured(dataclasses.replace(footprint, width=(1.0,) * len(sizes)))
    shares = [e[lit] / e[lit].sum(axis=1, keepdims=True) for e in samples.energy]
    # A signal that is cut by an edge of the frame says little of its own shape.
    cut = np.array([s[:, [0, -1]].max(axis=1) > 0.05 * s.max(axis=1) for s in shares])
    cut &= ~periodic[:, None]
    # An axis may be too short to hold it, as in a thin volume. The others can still be measured.
    short = cut.mean(axis=1) > 0.75
    whole = ~cut[~short].any(axis=0)
    enough = whole.sum() >= 4 and not short.all()
    shares, rows = [s[whole] if enough else s for s in shares], np.flatnonzero(lit)
    rows = rows[whole] if enough else rows
    widths = np.stack([1 / (s**2).sum(axis=1) / math.sqrt(2 * math.pi) for s in shares], axis=1)
    width = 2 ** (np.round(4 * np.log2(np.median(widths, axis=0))) / 4)
    footprint = dataclasses.replace(footprint, width=tuple(width.tolist()))
    expected = ((np.abs(samples.place - (sizes - 1) / 2) < sizes / 2) | periodic).all(axis=1)
    if not (enough and works_on_windows(model, footprint, states[rows[0]])):
        return unmeasured(footprint)
    listed = not model.signal.separable and works_on_windows(
        model, footprint, states[rows[0]], True
    )
    footprint = dataclasses.replace(footprint, listed=listed)

    def reach(places: np.ndarray, share: Any) -> np.ndarray:
        return np.array(list(map(_reach, shares, places.T, periodic, [share] * len(sizes))))

    places = samples.place[rows]
    middles = np.stack(list(map(_middle, shares, periodic)), axis=1)
    if np.any(reach(places, erfc(_CORE)) > reach(middles, erfc(_CORE)) + 1 + width):
        footprint, places, expected = _misplaced(model, footprint), middles, np.zeros_like(lit)
    spare = 3 * quiet_deviation(model, footprint) ** 2 / energies[rows]
    tail = _tail(model, footprint, _brightest(model, footprint, samples.peak[rows].max()))
    # A long tail is followed only until what is left of it is as weak as three cells' noise.
    rounded = 2 ** (np.ceil(2 * np.log2(1 + reach(places, spare))) / 2)
    long_tail = np.maximum(_LONG_TAIL * width, rounded)
    far = _within_support(model, footprint, np.minimum(reach(places, erfc(tail)), long_tail))
    template = np.minimum(reach(places, erfc(_TEMPLATE)), _LONG_TAIL * width)
    totals = samples.total[rows, 0] / samples.peak[rows]
    narrowest = np.maximum(widths.min(axis=0), 0.55)
    uniform = (
        not (expected & ~lit).any()
        and not totals.min() < -1 < 1 < totals.max()
        and energies[rows].max() <= _EVEN_ENERGY * energies[rows].min()
        and np.all(short | (widths.max(axis=0) <= _EVEN_WIDTH * narrowest))
    )
    core = np.minimum(reach(places, erfc(_CORE)), template)
    return Measured(footprint, width, far, core, template, bool(uniform))


def _middle(shares: np.ndarray, wraps: bool) -> np.ndarray:
    """The mean cell of each row."""
    size = shares.shape[1]
    if not wraps:
        return shares @ np.arange(size)
    return np.angle(shares @ np.exp(2j * np.pi * np.arange(size) / size)) * size / (2 * np.pi)


def _reach(shares: np.ndarray, places: np.ndarray, wraps: bool, left: Any) -> float:
    """The least distance from its place beyond which no row has more than the share `left`."""
    size = shares.shape[1]
    offsets = np.arange(size) - places[:, None]
    distance = np.abs(offsets - wraps * size * np.round(offsets / size))
    order = np.argsort(-distance, axis=1)
    beyond = np.cumsum(np.take_along_axis(shares, order, 1), axis=1)
    needed = beyond > np.reshape(left, (-1, 1))
    return float((np.take_along_axis(distance, order, 1) * needed).max())


def _misplaced(model: Model, footprint: Footprint) -> Footprint:
    """The footprint of a signal that does not lie where it was expected."""
    if footprint.placed_by == "centre":
        raise InputError(
            "The signal does not lie around its `centre`. Return the coordinates of its middle "
            "in the grid's units, x first, or leave `centre` out."
        )
    return by_centroid(model, footprint)


def _brightest(model: Model, footprint: Footprint, peak: float) -> float:
    """The peak with a gain two deviations above its mean."""
    if footprint.gain is None:
        return peak
    mean, variance = (float(a[footprint.gain]) for a in newborn_moments(model, footprint.shape))
    return peak * (1 + 2 * variance**0.5 / abs(mean))


def _within_support(model: Model, footprint: Footprint, reach: np.ndarray) -> np.ndarray:
    """A stated support is a limit. It is also the reach if the state can change the shape."""
    support, pitch = model.signal.support(), cell_sizes(model.geometry)
    if support is None or pitch is None:
        return reach
    stated = (np.asarray(support) / np.abs(pitch))[::-1]
    rigid = set(footprint.entries) <= {*position_entries(model), footprint.gain}
    return np.minimum(stated, reach) if rigid or footprint.placed_by != "position" else stated


def works_on_windows(
    model: Model, footprint: Footprint, state: np.ndarray, listed: bool = False
) -> bool:
    """Whether h on a part of the frame is that part of h. It may use arrays of the whole."""
    try:
        return bool(_window_error(model, footprint, state[list(footprint.entries)], listed) < 1e-3)
    except (TypeError, ValueError, IndexError):
        return False


@program("footprint", "listed")
def _window_error(model: Model, footprint: Footprint, values: Array, listed: bool) -> Array:
    shape = tuple(max(size - 2, 1) for size in footprint.shape)
    corner = np.subtract(footprint.shape, shape, dtype=np.int32)
    block = hidden(
        model, footprint, values, block_indices(shape, jnp.asarray(corner), listed=listed)
    )
    whole = hidden(model, footprint, values)
    errors = []
    for small, large in zip(jax.tree.leaves(block), jax.tree.leaves(whole), strict=True):
        piece = large[tuple(slice(first, None) for first in corner)]
        errors.append(
            jnp.abs(small.reshape(piece.shape) - piece).max() / (jnp.abs(large).max() + 1e-30)
        )
    return jnp.stack(errors).max()


@program("footprint")
def entry_scales(model: Model, footprint: Footprint) -> Array:
    """How far each of the footprint's entries moves before h changes much: a spot's width."""

    def one(state: Array) -> Array:
        values = pick(state, footprint.entries)
        signal, slope = jax.linearize(lambda x: hidden(model, footprint, x).signal, values)
        slopes = jax.vmap(lambda x: (slope(x) ** 2).sum())(jnp.eye(len(values), dtype=values.dtype))
        return jnp.append(slopes, (signal**2).sum())

    sums = jnp.nansum(jax.lax.map(one, likely_states(model, footprint.shape)), axis=0)
    return jnp.sqrt(sums[-1] / (2 * sums[:-1]))
