"""Bringing the sites of a span's states up to date, each with its nearest neighbours."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._smoother.blocks import calls, columns, listed
from tiemb_jax._smoother.drawing import draw
from tiemb_jax._smoother.laps import on_rings, shortest
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.site import Item, Site, site_shapes, sites
from tiemb_jax._smoother.span import Page, Span
from tiemb_jax._smoother.spot import BRIGHTNESS, FLATNESS, SIZE, brightness_of
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.windows import discs_for

# In widths: two Gaussians this far apart have a correlation of 1%.
_OVERLAP = 4.2
# The numbers of neighbours that are compiled. A state takes the first that holds all of its own.
_CROWDS = (0, 3)
# The widths in cells that a spot may take, and the matched filters that it may give.
_WIDTHS, _SCORES = (0.3, 16.0), (0.35, 1e7)
# The blocks of states in one call.
_BLOCKS = 16


def neighbours(span: Span, prior: Prior, states: States) -> np.ndarray:
    """The rows [states, 3] of those that overlap each, nearest first, and then -1."""
    scales, near = prior.scales(states.traits)[0], np.full((len(states.frame), _CROWDS[-1]), -1)
    if not len(scales):
        return near
    cells = span.cells(prior, states)
    places = on_rings(cells / prior.widths, prior.lap_cells / prior.widths)
    points = np.column_stack([2 * _OVERLAP * scales.max() * states.frame, places])
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_OVERLAP * scales.max(), output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    distance = np.square(shortest(prior, cells[own] - cells[other]) / prior.widths).sum(axis=1)
    distance /= (scales[own] ** 2 + scales[other] ** 2) / 2
    close = np.flatnonzero(distance < _OVERLAP**2)
    close = close[np.lexsort((distance[close], own[close]))]
    own, other = own[close], other[close]
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    near[own[rank < near.shape[1]], rank[rank < near.shape[1]]] = other[rank < near.shape[1]]
    return near


def updated(
    span: Span,
    prior: Prior,
    states: States,
    steps: int,
    *,
    afresh: bool = True,
    among: np.ndarray | bool = True,
) -> States:
    """The states after up to so many linearisations, each of those that are out of date.

    Unless all are taken `afresh`, the prior must be that which their sites were measured under.
    The work starts `among` some states, and spreads to their neighbours.
    """
    if not (steps and len(states.frame)):
        return states
    states, near = States._make(map(np.array, states)), neighbours(span, prior, states)
    crowd = (near >= 0).sum(axis=1)
    stale = among & (afresh | (states.crowd != crowd))
    shares, pulls = _shares(span, prior, states, near), states.pulls(prior)
    for _ in range(steps):
        if not len(rows := np.flatnonzero(stale | np.append(stale, False)[near].any(axis=1))):
            break
        draw(span, prior, states)
        rows, site = _measured(span, prior, states, near[rows], rows)
        for name in Site._fields[2:]:
            getattr(states, name)[rows] = getattr(site, name)
        states.values[rows] += site.step
        _keep_possible(span, prior, states, rows)
        stale[rows], states.crowd[rows] = site.stale, np.where(site.stale, -1, crowd[rows])
    states.slope[:] += (1 - shares[:, None]) * (pulls - states.pulls(prior))
    return states


def _shares(span: Span, prior: Prior, states: States, near: np.ndarray) -> np.ndarray:
    """How much of its change each site takes.

    A neighbour that its track holds gives way in no single frame, so a state makes up for all that
    is wrong with both. The other does too, and then their tracks overshoot. For n tracks on one
    place, the share 2 / (n + 1) leaves the least of any error.
    """
    own, column = np.nonzero((near >= 0) & (states.curvature[:, :1, 0] != 0))
    other, cells, places = near[own, column], span.cells(prior, states), prior.positions
    squares = np.square(shortest(prior, cells[own] - cells[other]) / prior.widths).sum(axis=1)
    freedom = states.cavity_variance[:, places] * states.curvature[:, places, places]
    held = np.exp(-squares / 4) / (1 + np.abs(freedom[other]).mean(axis=1))
    return 1 / (1 + np.bincount(own, held, len(near)) / 2)


def items_for(
    span: Span, prior: Prior, states: States, near: np.ndarray, rows: np.ndarray
) -> Callable[[np.ndarray, int], Item]:
    """What makes the items of some places in `rows`, each with so many of those that are `near`."""
    needed = np.zeros(len(states.frame) + 1, bool)
    needed[rows] = needed[near] = True
    states, place = states.rows(needed[:-1]), np.cumsum(needed) - 1
    slope = states.slope, (states.measured - states.traits) / states.error
    curvature = np.diagonal(states.curvature, 0, 1, 2), 1 / states.error
    cavity = states.cavity_mean, states.cavity_variance
    fields = (
        states.values,
        states.sign[:, None],
        *cavity,
        *slope,
        *curvature,
        states.energy[:, None],
    )
    members = np.concatenate(fields, axis=1, dtype=span.frames.dtype)
    anchors, radii = span.anchors(prior, states), discs_for(prior, span.layout)[1]
    parts = np.searchsorted(radii, prior.reach * prior.scales(states.traits)[1])
    parts = np.minimum(parts + 1, len(radii)).astype(np.int32)

    def items(block: np.ndarray, crowd: int) -> Item:
        who = np.concatenate([near[block, :crowd], rows[block, None]], axis=-1)
        taken = place[np.where(who < 0, who[..., -1:], who)]
        anchor = jax.tree.map(lambda own: own.take(taken[..., -1], 0), anchors)
        return Item(anchor, parts[taken[..., -1]], members.take(taken, 0), who >= 0)

    return items


def _measured(
    span: Span, prior: Prior, states: States, near: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, Site]:
    """The new sites of some rows, in the order of the rows that it returns."""
    usual, items = prior.traits, items_for(span, prior, states, near, rows)
    loose = np.r_[prior.newborn[1][prior.entries], usual.spread + usual.flicker]
    with span.precision():
        known = jax.tree.map(lambda a: a.astype(span.frames.dtype), (usual, loose))
        known = jax.device_put((prior.sensor, *known))
    coupled, discs = 0 if prior.separable else len(prior.entries), discs_for(prior, span.layout)[0]
    sizes, widths = (
        np.searchsorted(_CROWDS, (near >= 0).sum(axis=1)),
        prior.scales(states.traits[rows])[1],
    )

    def on_page(page: Page, places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for size, crowd in enumerate(_CROWDS):
            group = places[sizes[places] == size]
            for block, real, used in calls(
                group[np.argsort(widths[group], kind="stable")], _BLOCKS
            ):
                site = sites(known, page.arrays(), discs, items(block, crowd), used, coupled)
                found.append((rows[block.ravel()[:real]], listed(site, real)))
        return found

    found = [pair for own in span.by_pages(on_page, states.frame[rows]) for pair in own]
    rows, table = map(np.concatenate, zip(*found, strict=True))
    site = columns(Site, site_shapes(len(prior.entries), len(usual.mean)), table)
    if (sound := np.isfinite(site.support + site.ratio + site.step.sum(axis=1))).all():
        return rows, site
    return rows[sound], Site._make(own[sound] for own in site)


def _keep_possible(span: Span, prior: Prior, states: States, rows: np.ndarray) -> None:
    """Hold a spot's traits where its window and float32 can draw it."""
    if prior.spot is None:
        return
    own = states._replace(frame=states.frame[rows], values=states.values[rows])
    traits, noise = own.traits, span.noise_at(prior, own)
    least, most = (brightness_of(score, noise, prior.rank) for score in _SCORES)
    traits[:, BRIGHTNESS] = np.fmin(np.fmax(traits[:, BRIGHTNESS], least), most)
    traits[:, SIZE] = np.clip(traits[:, SIZE], *np.log(_WIDTHS))
    traits[:, FLATNESS:] = np.clip(traits[:, FLATNESS:], -0.9, 1.5)
    states.traits[rows] = traits
