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
from scipy.spatial import KDTree

from tiemb_jax._filter.exchange import conditional_moments
from tiemb_jax._maths.programs import FOR_CELLS, program, stored
from tiemb_jax._maths.pytrees import take
from tiemb_jax._maths.small import eliminated, precise_matmul, total
from tiemb_jax._models.model import Hidden, Model, position_entries
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._smoother.blocks import calls, lanes_first, listed, scanned
from tiemb_jax._smoother.chains import NEGLIGIBLE, nonlinear
from tiemb_jax._smoother.messages import log_alike
from tiemb_jax._smoother.prior import Prior, Traits
from tiemb_jax._smoother.span import Page, Span, total_spread
from tiemb_jax._smoother.spot import BRIGHTNESS, FLATNESS, SIZE, brightness_of
from tiemb_jax._smoother.states import FLAT, States
from tiemb_jax._smoother.windows import Anchor, Discs, cells_of, discs_for, light_of

# In widths: two Gaussians this far apart have a correlation of 1%.
_OVERLAP = 4.2
# The numbers of neighbours that are compiled. A state takes the first that holds all of its own.
_CROWDS = (0, 3)
# Beyond this many deviations, the cavity of a trait gives way to the frame, as a heavy tail would.
_YIELDING = 2.5
# A step changes h by at most this share of its norm, beyond which the linearisation fails.
_TRUSTED = 0.6
# The widths in cells that a spot may take, and the matched filters that it may give.
_WIDTHS, _SCORES = (0.3, 16.0), (0.35, 1e7)
_BLOCKS = 16


class _Member(NamedTuple):
    """A state or its neighbour. Its site is cut down to a slope and a curvature for each value."""

    values: Any
    sign: Any
    mean: Any
    variance: Any
    slope: Any
    curvature: Any
    energy: Any


class _Item(NamedTuple):
    anchor: Anchor
    parts: Any
    members: _Member
    """The neighbours, and then the state."""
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


class _Site(NamedTuple):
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


def _summed(sensor: Model, page: Any, discs: Discs, item: _Item, part: Array) -> _Sums:
    (frames, _, light), members = page, item.members
    cells, index, inside = cells_of(discs, item.anchor, part)
    inside &= part < item.parts

    def linearised(values: Array, sign: Array) -> tuple[Array, Array]:
        def signal(values: Array) -> Array:
            return light_of(sensor, item.anchor, values, sign, cells).signal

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

    squares = jnp.where(part < item.parts, signals**2, 0)
    return _Sums(
        gram=precise_matmul(rows, rows.T),
        energy=squares.sum(axis=1),
        seen=(squares[-1] * seen).sum(),
        cells=seen.sum(dtype=left.dtype),
        alike=(left * weight * total(map(beside, range(len(cells))))).sum() / len(cells),
        change=jnp.where(part < item.parts, slopes[-1] ** 2, 0).sum(axis=1),
    )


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
    variance = jnp.maximum(variance, yields * ((values - mean) / _YIELDING) ** 2)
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


def _fitted(usual: Traits, loose: Array, item: _Item, sums: _Sums, coupled: int) -> list[Any]:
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


def _site(
    usual: Traits, item: _Item, sums: _Sums, fits: list[Any], places: tuple[int, ...]
) -> _Site:
    """The site with its neighbours as they are. Its traits are those that it has in any case."""
    (step, covariance, ratio, slope, curvature), free = fits
    own, size = jax.tree.map(lambda a: a[-1], item.members), len(step) - len(usual.mean)
    misfit, variance, whole = (
        _misfit(sums, len(places)),
        _diagonal(covariance),
        usual.range[:, None],
    )
    moving = (step**2 > NEGLIGIBLE**2 * variance).any(axis=0)
    excess = jnp.sqrt((step**2 * sums.change).max(axis=0) / (sums.energy[-1] + 1e-30)) / _TRUSTED
    step, borrowed = moving * step / jnp.maximum(excess, 1), jnp.maximum(ratio - free[2], 0)
    ratio, slope, curvature = (
        ratio / misfit,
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
    site = _Site(step, moving & stale, ratio, slope, curvature, measured, error, *[None] * 6)
    # The same site, about the values after the step.
    moved = (curvature * step[:size]).sum(axis=1)
    gained = ((slope - moved / 2) * step[:size]).sum(axis=0)
    gained += ((offset**2 - (offset - step[size:]) ** 2) / error).sum(axis=0) / 2
    x, y = (places * 2)[:2]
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


def _support(usual: Traits, own: _Member, site: _Site) -> Array:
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
def _sites(
    known: tuple[Model, Traits, Array],
    page: Any,
    discs: Discs,
    items: _Item,
    count: Array,
    coupled: int,
) -> _Site:
    sensor, usual, loose = known

    def block(_: None, item: _Item) -> tuple[None, _Site]:
        each = jax.vmap(functools.partial(_summed, sensor, page, discs), (0, None))
        summed = jax.jit(functools.partial(each, lanes_first(item)), inline=True)
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(summed, count))
        sums = jax.lax.fori_loop(
            jnp.int32(0),
            item.parts.max(),
            lambda part, sums: jax.tree.map(jnp.add, sums, summed(part)),
            zeros,
        )
        sums = stored(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), sums))
        fits = stored(_fitted(usual, loose, item, sums, coupled))
        return None, _site(usual, item, sums, fits, position_entries(sensor))

    return scanned(block, None, items, count)[1]


def neighbours(span: Span, prior: Prior, states: States) -> np.ndarray:
    """The rows [states, 3] of those that overlap each, nearest first, and then -1."""
    scales, near = prior.scales(states.traits)[0], np.full((len(states.frame), _CROWDS[-1]), -1)
    if not len(scales):
        return near
    places = span.cells(prior, states) / prior.widths
    points = np.column_stack([2 * _OVERLAP * scales.max() * states.frame, places])
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_OVERLAP * scales.max(), output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    distance = np.square(places[own] - places[other]).sum(axis=1)
    distance /= (scales[own] ** 2 + scales[other] ** 2) / 2
    close = np.flatnonzero(distance < _OVERLAP**2)
    close = close[np.lexsort((distance[close], own[close]))]
    own, other = own[close], other[close]
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    near[own[rank < near.shape[1]], rank[rank < near.shape[1]]] = other[rank < near.shape[1]]
    return near


def updated(span: Span, prior: Prior, states: States, steps: int, *, afresh: bool = True) -> States:
    """The states after up to so many linearisations, each of those that are out of date.

    Unless all are taken `afresh`, the prior must be that which their sites were measured under.
    """
    if not (steps and len(states.frame)):
        return states
    states, near = States._make(map(np.array, states)), neighbours(span, prior, states)
    crowd = (near >= 0).sum(axis=1)
    stale = afresh | (states.crowd != crowd)
    for _ in range(steps):
        if not len(rows := np.flatnonzero(stale | np.append(stale, False)[near].any(axis=1))):
            break
        rows, site = _measured(span, prior, states, near, rows)
        for name in _Site._fields[2:]:
            getattr(states, name)[rows] = getattr(site, name)
        states.values[rows] += site.step
        _keep_possible(span, prior, states)
        states.crowd[rows] = np.where(site.stale, -1, crowd[rows])
        stale = states.crowd < 0
    return states


def _measured(
    span: Span, prior: Prior, states: States, near: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, _Site]:
    """The new sites of some rows, in the order of the rows that it returns."""
    span.draw(prior, states)
    (discs, radii), dtype = discs_for(prior, span.layout), span.frames.dtype
    slope = np.column_stack([states.slope, (states.measured - states.traits) / states.error])
    curvature = np.column_stack([np.diagonal(states.curvature, 0, 1, 2), 1 / states.error])
    fields = states.values, states.sign, *states[5:7], slope, curvature, states.energy
    members, anchors = (
        _Member._make(a.T.astype(dtype, "C") for a in fields),
        span.anchors(prior, states),
    )
    parts = np.searchsorted(radii, prior.reach * prior.scales(states.traits)[1])
    parts = np.minimum(parts + 1, len(radii)).astype(np.int32)
    usual = prior.traits
    loose = np.r_[prior.newborn[1][prior.entries], usual.spread + usual.flicker]
    with span.precision():
        known = jax.tree.map(lambda a: a.astype(dtype), (usual, loose))
        known = jax.device_put((prior.sensor, *known))
    coupled = 0 if prior.separable else len(prior.entries)
    sizes = np.searchsorted(_CROWDS, (near >= 0).sum(axis=1))

    def on_page(page: Page, places: np.ndarray) -> list[tuple[np.ndarray, _Site]]:
        own, found = rows[places], []
        for size, crowd in enumerate(_CROWDS):
            group = own[sizes[own] == size]
            for block, real, used in calls(group[np.argsort(parts[group], kind="stable")], _BLOCKS):
                who = np.concatenate([near.T[:crowd, block], block[None]])
                taken = np.where(who < 0, block, who)
                anchor = Anchor._make(a.take(block, -1) for a in anchors)
                chosen = _Member._make(np.moveaxis(a.take(taken, -1), -3, 0) for a in members)
                item = _Item(anchor, parts[block], chosen, who >= 0)
                site = _sites(known, page.arrays(), discs, item, used, coupled)
                fields = (np.moveaxis(listed(a, real), -1, 0) for a in site)
                found.append((block.ravel()[:real], _Site._make(fields)))
        return found

    found = [pair for own in span.by_pages(on_page, states.frame[rows]) for pair in own]
    rows, site = jax.tree.map(lambda *a: np.concatenate(a), *found)
    failed = ~np.isfinite(site.support + site.ratio + site.step.sum(axis=1))
    return rows[~failed], _Site._make(a[~failed] for a in site)


def _keep_possible(span: Span, prior: Prior, states: States) -> None:
    """Hold a spot's traits where its window and float32 can draw it."""
    if prior.spot is None:
        return
    traits = states.traits
    noise = span.noise_at(prior, states)
    least, most = (brightness_of(score, noise, prior.rank) for score in _SCORES)
    traits[:, BRIGHTNESS] = np.fmin(np.fmax(traits[:, BRIGHTNESS], least), most)
    traits[:, SIZE] = np.clip(traits[:, SIZE], *np.log(_WIDTHS))
    traits[:, FLATNESS:] = np.clip(traits[:, FLATNESS:], -0.9, 1.5)
