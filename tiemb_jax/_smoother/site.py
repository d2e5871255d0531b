"""The update of a state on its own frame, with its cavity as the prior.

It is the filter's update with derivatives in place of sigma points: the moments (59) and (60), in
which every state adds its mean and the nearest add their uncertainty. No frame waits for another,
so the states of a whole span form one list.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.density import frame_log_density
from tiemb_jax._filter.exchange import conditional_moments
from tiemb_jax._maths.programs import FOR_CELLS, program, stored
from tiemb_jax._maths.pytrees import take
from tiemb_jax._maths.small import eliminated, precise_matmul, total
from tiemb_jax._models.model import Hidden, Model, position_entries
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.protocols import Noise
from tiemb_jax._smoother.blocks import lanes_last, packed, scanned
from tiemb_jax._smoother.chains import NEGLIGIBLE, nonlinear
from tiemb_jax._smoother.drawing import total_spread
from tiemb_jax._smoother.dynamics import Traits
from tiemb_jax._smoother.messages import log_alike
from tiemb_jax._smoother.states import FLAT
from tiemb_jax._smoother.windows import Anchor, Discs, cells_of, light_of

YIELDING = 2.5
"""Beyond so many deviations, a trait's cavity gives way to the frame, as a heavy tail would."""
# A step changes h by at most this share of its norm, beyond which the linearisation fails.
_TRUSTED = 0.6


class Member(NamedTuple):
    """A state or its neighbour. Its site is cut down to a slope and a curvature for each value."""

    values: Any
    sign: Any
    mean: Any
    variance: Any
    slope: Any
    curvature: Any
    energy: Any


class Item(NamedTuple):
    """A state to update: its window, the parts of that, and which members are no padding."""

    anchor: Anchor
    parts: Any
    members: Any
    """The neighbours, and then the state: a `Member`, or its fields side by side."""
    real: Any


class _Sums(NamedTuple):
    """Over a window. The Gram matrix is of each member's slopes, the residual, and m's rise."""

    gram: Array
    energy: Array
    """Of each member."""
    seen: Array
    cells: Array
    alike: Array
    """The products of the residuals of cells that are next to each other."""
    change: Array
    """The squares of the state's slopes of h."""
    exact: Array | None
    """The state's log likelihood ratio under the noise's own density, unless that is Gaussian."""


class Site(NamedTuple):
    """The step, whether it calls for a new site, and the fields of `States` with these names."""

    step: Any
    stale: Any
    ratio: Any
    slope: Any
    curvature: Any
    measured: Any
    error: Any
    support: Any
    borrowed: Any
    misfit: Any
    observed: Any
    correlation: Any
    energy: Any


def site_shapes(entries: int, traits: int) -> list[tuple[int, ...]]:
    """Those of one state's `Site`."""
    return [
        (entries + traits,),
        (),
        (),
        (entries,),
        (entries, entries),
        *[(traits,)] * 2,
        *[()] * 6,
    ]


def _members(table: Array) -> Member:
    values, sign, *rest, energy = jnp.split(
        table, np.cumsum([size := table.shape[-1] // 5, 1, *[size] * 4]), -1
    )
    return Member._make((values, sign[..., 0], *rest, energy[..., 0]))


def _summed(sensor: Model, page: Any, discs: Discs, item: Item, part: Array) -> _Sums:
    (frames, _, light), members = page, item.members
    cells, index, inside = cells_of(sensor, discs, item.anchor, part)
    inside &= part < item.parts

    def linearised(values: Array, sign: Array) -> tuple[Array, Array]:
        def signal(values: Array) -> Array:
            return light_of(sensor, discs.shape, item.anchor, values, sign, cells).signal

        own, change = stored(jax.linearize(signal, values))
        return own, stored(jax.vmap(change)(jnp.eye(len(values), dtype=values.dtype)))

    signals, slopes = jax.vmap(linearised)(members.values, members.sign)
    frame, planes, totals = stored(take(page, index))
    noise = with_values(sensor, planes).noise

    def moments(signal: Array) -> tuple[Array, Array]:
        return conditional_moments(noise, Hidden(signal, total_spread(totals)), None)[::2]

    (mean, variance), (slope, _) = jax.jvp(moments, [totals.signal], [jnp.ones_like(signals[0])])
    seen = inside & ~jnp.isnan(frame)
    weight = jnp.where(seen, jax.lax.rsqrt(variance), 0)
    weight, left = jnp.where(weight > 0, weight, 0), jnp.where(seen, frame - mean, 0)
    rise = mean - moments(totals.signal - signals[-1])[0]
    weight, left, slope, rise = stored(
        (weight, left, *(jnp.where(seen, a, 0) for a in (slope, rise)))
    )
    rows = (slopes * item.real[:, None, None]).reshape(-1, len(index)) * (slope * weight)
    rows = stored(jnp.concatenate(stored([rows, (left * weight)[None], (rise * weight)[None]])))

    def beside(axis: int) -> Array:
        within = cells[axis] + 1 < discs.shape[axis]
        other = stored(index + jnp.where(within, discs.strides[axis], 0))
        values, own = stored(take((frames, light), other))
        mean, _, variance = conditional_moments(noise, Hidden(own.signal, total_spread(own)), None)
        left = (values - mean) * jax.lax.rsqrt(variance)
        return jnp.where(within & ~jnp.isnan(left), left, 0)

    exact = None
    if noise.tails != "gaussian":
        own = light_of(
            sensor, discs.shape, item.anchor, members.values[-1], members.sign[-1], cells
        )
        exact = _exact_ratio(noise, jnp.where(seen, frame, np.nan), totals, own)
    squares = jnp.where(part < item.parts, signals**2, 0)
    return _Sums(
        gram=precise_matmul(rows, rows.T),
        energy=squares.sum(axis=1),
        seen=(squares[-1] * seen).sum(),
        cells=seen.sum(dtype=left.dtype),
        alike=(left * weight * total(map(beside, range(len(cells))))).sum() / len(cells),
        change=jnp.where(part < item.parts, slopes[-1] ** 2, 0).sum(axis=1),
        exact=exact,
    )


def _exact_ratio(noise: Noise, values: Array, totals: Hidden, own: Hidden) -> Array:
    """Of some values, with and without a state's `own` light."""
    lights = jax.tree.map(lambda whole, part: jnp.stack([whole, whole - part]), totals, own)
    lit, dark = jax.vmap(
        lambda light: frame_log_density(noise, values, Hidden(light.signal, total_spread(light)))
    )(stored(lights))
    return (lit - dark).sum()


def _misfit(sums: _Sums, rank: int) -> Array:
    """How many times the noise's variance a fit on the window is misled by.

    Noise is new in each cell, but a wrong shape leaves neighbouring cells alike. Their products
    sum to the energy of that error, beyond chance, and about three shapes of a spot share it.
    """
    power = jnp.maximum(sums.gram[-2, -2] / (sums.cells + 1), 1)
    return 1 + jnp.maximum(sums.alike - 2.5 * power * jnp.sqrt(sums.cells / rank), 0) / 3


def _as_prior(values: Array, mean: Array, variance: Array, traits: int) -> tuple[Array, Array]:
    """The slope and the curvature of a Gaussian's logarithm at some values [..., values, lanes]."""
    yields = np.arange(values.shape[-2])[:, None] >= values.shape[-2] - traits
    variance = jnp.maximum(variance, yields * ((values - mean) / YIELDING) ** 2)
    return (mean - values) / variance, 1 / variance


def _without_neighbours(gram: Array, slope: Array, curvature: Array) -> Array:
    """The state's block of the Gram matrix, with its neighbours integrated out under a prior."""
    size, unit = math.prod(slope.shape[:2]), np.eye(len(gram), dtype=gram.dtype)[..., None]
    slope, curvature = (
        jnp.pad(own.reshape(size, gram.shape[2]), ((0, len(gram) - size), (0, 0)))
        for own in (slope, curvature)
    )
    # Rounding the diagonal up keeps two states on one spot from making it singular.
    gram = gram * (1 + 1e-5 * unit) + unit * curvature + slope[:, None] * unit[-2]
    return stored(eliminated(gram, size)[0][size:])


def _divided(gram: Array, prior: tuple[Array, Array], coupled: int) -> tuple[Array, ...]:
    """The posterior's step and covariance, and the site: the posterior over the prior.

    The site keeps the correlations of the first `coupled` values, and no others.
    """
    (pull, precision), size = prior, len(prior[0])
    unit, likelihood = np.eye(size, dtype=gram.dtype)[..., None], gram[:size, :size]
    parts = likelihood + unit * precision, unit + 0 * likelihood, likelihood
    solved = eliminated(jnp.concatenate([*parts, (gram[:size, -2] + pull)[:, None]], 1), size)[0]
    covariance, gain, step = solved[:, :size], solved[:, size:-1], solved[:, -1]
    variance, own = (covariance * unit).sum(axis=1), slice(coupled)
    slope, curvature = step / variance - pull, gain * unit / variance
    if coupled:
        parts = covariance[own, own], gain[own, own], step[own, None]
        block = eliminated(jnp.concatenate(parts, axis=1), coupled)[0]
        slope = slope.at[own].set(block[:, -1] - pull[own])
        curvature = curvature.at[own, own].set((block[:, :-1] + block[:, :-1].swapaxes(0, 1)) / 2)
    return step, covariance, gram[-1, -2] + gram[-1, -1] / 2, slope, curvature


def _diagonal(matrix: Array) -> Array:
    return (matrix * np.eye(len(matrix), dtype=matrix.dtype)[..., None]).sum(axis=1)


def _fitted(usual: Traits, loose: Array, item: Item, sums: _Sums, coupled: int) -> list[Any]:
    """`_divided` with the neighbours as their tracks have them, and as `loose` as newborns.

    Two tracks on one object would each vouch for the other, unless that one is set free.
    """
    traits, size = len(usual.mean), len(loose) - len(usual.mean)
    own, others = (jax.tree.map(lambda a, i=i: a[i], item.members) for i in (-1, slice(-1)))
    cavity = _as_prior(own.values, own.mean, own.variance, traits)
    if not len(others.values):
        return [_divided(_without_neighbours(sums.gram, *others[4:6]), cavity, coupled)] * 2
    free = others.values.at[:, size:].set(usual.mean[:, None]), loose[:, None]
    priors = (
        _as_prior(others.values, mean, spread, traits) for mean, spread in (others[2:4], free)
    )
    # A neighbour is also held by its cells beyond this window.
    beyond = jnp.clip(1 - sums.energy[:-1] / others.energy, 0, 1)[:, None]

    def given(prior: tuple[Array, Array]) -> tuple[Array, ...]:
        held = prior[0] + beyond * others.slope, prior[1] + beyond * others.curvature
        return _divided(_without_neighbours(sums.gram, *held), cavity, coupled)

    both = jax.lax.map(given, jax.tree.map(lambda *a: jnp.stack(a), *priors))
    return [[own[i] for own in both] for i in range(2)]


def _site(usual: Traits, item: Item, sums: _Sums, fits: list[Any], sensor: Model) -> Site:
    """The site with its neighbours as they are. Its traits are those that it has in any case."""
    (step, covariance, ratio, slope, curvature), free = fits
    own, size = jax.tree.map(lambda a: a[-1], item.members), len(step) - len(usual.mean)
    misfit, variance, whole = (
        _misfit(sums, sensor.geometry.rank),
        _diagonal(covariance),
        usual.range[:, None],
    )
    moving = (step**2 > NEGLIGIBLE**2 * variance).any(axis=0)
    excess = jnp.sqrt((step**2 * sums.change).max(axis=0) / (sums.energy[-1] + 1e-30)) / _TRUSTED
    step, borrowed = moving * step / jnp.maximum(excess, 1), jnp.maximum(ratio - free[2], 0)
    ratio, slope, curvature = (
        (ratio if sums.exact is None else sums.exact) / misfit,
        slope[:size] / misfit,
        curvature[:size, :size] / misfit,
    )
    known = jnp.maximum(_diagonal(free[4])[size:], 1 / (FLAT * whole**2))
    # A spot is not less than dark, and a first-order guess holds only so far.
    offset = jnp.clip(free[3][size:] / known, -0.2 * whole, 0.6 * whole)
    measured, error = own.values[size:] + offset, jnp.minimum(misfit / known, FLAT * whole**2)
    # A neighbour may be far dimmer, and then feels a smaller error.
    squares = (step**2 / variance).max(axis=0) * len(item.real)
    stale = (excess > 1) | nonlinear(squares, ratio * misfit, jnp)
    site = Site(step, moving & stale, ratio, slope, curvature, measured, error, *[None] * 6)
    # The same site, about the values after the step.
    moved = (curvature * step[:size]).sum(axis=1)
    gained = ((slope - moved / 2) * step[:size]).sum(axis=0)
    gained += ((offset**2 - (offset - step[size:]) ** 2) / error).sum(axis=0) / 2
    x, y = (position_entries(sensor) * 2)[:2]
    return site._replace(
        ratio=ratio + gained,
        slope=slope - moved,
        support=_support(usual, own, site),
        borrowed=borrowed / misfit,
        misfit=misfit,
        observed=sums.seen / (sums.energy[-1] + 1e-30),
        correlation=covariance[x, y] * jax.lax.rsqrt(variance[x]) * jax.lax.rsqrt(variance[y]),
        energy=sums.energy[-1] + 1e-30,
    )


def _support(usual: Traits, own: Member, site: Site) -> Array:
    """The logarithm of the mean of a site under the state's cavity."""
    size, flicker = len(site.slope), usual.flicker[:, None]
    precision, away = 1 / own.variance[:size], (own.mean - own.values)[:size]
    whole = precision + _diagonal(site.curvature)
    motion = (site.slope + precision * away) ** 2 / whole - precision * away**2
    volumes = (site.measured - own.values[size:]) ** 2 / site.error + jnp.log(
        2 * np.pi * site.error
    )
    earlier = jnp.stack([own.mean[size:], own.variance[size:] - flicker])
    alike = log_alike(usual, earlier, jnp.stack([site.measured, site.error + flicker]))
    return site.ratio + alike + ((motion + jnp.log(precision / whole)).sum(0) + volumes.sum(0)) / 2


@program("coupled", options=FOR_CELLS)
def sites(
    known: tuple[Model, Traits, Array],
    page: Any,
    discs: Discs,
    items: Item,
    count: Array,
    coupled: int,
) -> Array:
    """A packed `Site` for the first `count` blocks of some items on a page."""
    sensor, usual, loose = known

    def block(_: None, item: Item) -> tuple[None, Array]:
        item = stored(item._replace(members=_members(item.members)))
        each = jax.vmap(functools.partial(_summed, sensor, page, discs), (0, None))
        summed = jax.jit(functools.partial(each, item), inline=True)
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(summed, count))
        sums = jax.lax.fori_loop(
            jnp.int32(0),
            item.parts.max(),
            lambda part, sums: jax.tree.map(jnp.add, sums, summed(part)),
            zeros,
        )
        item, sums = lanes_last((item, sums))
        fits = stored(_fitted(usual, loose, item, sums, coupled))
        return None, packed(_site(usual, item, sums, fits, sensor))

    return scanned(block, None, items, count)[1]
