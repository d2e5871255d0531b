"""Bringing the sites of a span's states up to date, each with its nearest neighbours."""

import jax
import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._smoother.blocks import calls, listed
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.site import Item, Member, Site, sites
from tiemb_jax._smoother.span import Page, Span
from tiemb_jax._smoother.spot import BRIGHTNESS, FLATNESS, SIZE, brightness_of
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.windows import Anchor, discs_for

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
        for name in Site._fields[2:]:
            getattr(states, name)[rows] = getattr(site, name)
        states.values[rows] += site.step
        _keep_possible(span, prior, states)
        states.crowd[rows] = np.where(site.stale, -1, crowd[rows])
        stale = states.crowd < 0
    return states


def _measured(
    span: Span, prior: Prior, states: States, near: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, Site]:
    """The new sites of some rows, in the order of the rows that it returns."""
    span.draw(prior, states)
    (discs, radii), dtype = discs_for(prior, span.layout), span.frames.dtype
    slope = np.column_stack([states.slope, (states.measured - states.traits) / states.error])
    curvature = np.column_stack([np.diagonal(states.curvature, 0, 1, 2), 1 / states.error])
    fields = states.values, states.sign, *states[5:7], slope, curvature, states.energy
    members, anchors = (
        Member._make(a.T.astype(dtype, "C") for a in fields),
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

    def on_page(page: Page, places: np.ndarray) -> list[tuple[np.ndarray, Site]]:
        own, found = rows[places], []
        for size, crowd in enumerate(_CROWDS):
            group = own[sizes[own] == size]
            for block, real, used in calls(group[np.argsort(parts[group], kind="stable")], _BLOCKS):
                who = np.concatenate([near.T[:crowd, block], block[None]])
                taken = np.where(who < 0, block, who)
                anchor = Anchor._make(a.take(block, -1) for a in anchors)
                chosen = Member._make(np.moveaxis(a.take(taken, -1), -3, 0) for a in members)
                item = Item(anchor, parts[block], chosen, who >= 0)
                site = sites(known, page.arrays(), discs, item, used, coupled)
                fields = (np.moveaxis(listed(a, real), -1, 0) for a in site)
                found.append((block.ravel()[:real], Site._make(fields)))
        return found

    found = [pair for own in span.by_pages(on_page, states.frame[rows]) for pair in own]
    rows, site = jax.tree.map(lambda *a: np.concatenate(a), *found)
    failed = ~np.isfinite(site.support + site.ratio + site.step.sum(axis=1))
    return rows[~failed], Site._make(a[~failed] for a in site)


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
