"""The light of some states on the pages of a span."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import FOR_CELLS, program, stored
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.radar import cell_sizes
from tiemb_jax._smoother.blocks import block_of, calls
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Page, Span
from tiemb_jax._smoother.spot import FLATNESS, peaks_of, reach_of
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.windows import Anchor, Discs, cells_of, discs_for, light_of

# A spot is drawn out to where it is below this many deviations of the noise.
_FAINT = 0.05
# Odd factors for the hash of a state, one for each of its numbers.
_MIXERS = np.random.default_rng(0).integers(1 << 63, size=64, dtype=np.uint64) * 2 + 1
# The blocks of strokes in one call, which then outlasts the cost of making it.
_DRAWN_BLOCKS = 64


class Stroke(NamedTuple):
    """One part of the window of a state, whose light is added or taken away by `weight`."""

    anchor: Anchor
    values: Any
    sign: Any
    part: Any
    weight: Any


class _Drawn(NamedTuple):
    """What the light of a span was drawn with: a rising hash of each state, and its stroke."""

    model: bytes
    keys: np.ndarray
    frame: np.ndarray
    strokes: Stroke


def draw(span: Span, prior: Prior, states: States) -> None:
    """Make each page's light that of some states. Only those that changed are drawn again."""
    numbers = jax.tree.leaves(prior.sensor if prior.spot is None else prior.spot.halo)
    discs = discs_for(prior, span.layout)[0]
    model = b"".join(
        np.asarray(a).tobytes() for a in (*numbers, np.asarray(discs.offsets)[..., -1])
    )
    keys, order = _hashes(states, span.frames.dtype)
    old = span.drawn.pop() if span.drawn else None
    same = old is not None and old.model == model
    kept, known = _matches(old.keys if old is not None and same else keys[:0], keys)
    if afresh := not same or 2 * kept.sum() < len(kept):
        kept[:], known[:] = False, False
    new = states.rows(order[~known])
    changes = whole = new.frame, _strokes(span, prior, new)
    if old is not None and not afresh:
        frame, gone = _rows(old[2:], ~kept)
        changes = _joined((frame, gone._replace(weight=-gone.weight)), changes)
        places = np.where(known, np.cumsum(known) - 1, known.sum() + np.cumsum(~known) - 1)
        whole = _rows(_joined(_rows(old[2:], kept), whole), places)

    def draw(page: Page, rows: np.ndarray) -> None:
        if afresh:
            dark: Any = functools.partial(page.values.mixed, np.zeros((len(page.frames),) * 2))
            page.light = Hidden(dark(), dark() if _has_spread(prior.sensor) else None)
        _paint(page, prior.sensor, discs, _rows(changes[1], rows))

    if afresh or len(changes[0]):
        span.by_pages(draw, changes[0])
    span.drawn.append(_Drawn(model, keys, *whole))


def _strokes(span: Span, prior: Prior, states: States) -> Stroke:
    """Those of some states, with the number of their parts."""
    radii, dtype = discs_for(prior, span.layout)[1], span.frames.dtype
    parts = np.searchsorted(radii, _reach(span, prior, states)).clip(0, len(radii) - 1) + 1
    values, sign = states.values.astype(dtype), states.sign.astype(dtype)
    return Stroke(span.anchors(prior, states), values, sign, parts.astype(np.int32), sign**2)


def _paint(page: Page, sensor: Model, discs: Discs, strokes: Stroke) -> None:
    rows = np.repeat(np.arange(len(strokes.part)), strokes.part)
    parts = (np.arange(len(rows)) - (np.cumsum(strokes.part) - strokes.part)[rows]).astype("i4")
    for places, real, used in calls(np.arange(len(rows)), _DRAWN_BLOCKS):
        own, counted = _rows(strokes, rows[places]), np.arange(places.size) < real
        own = own._replace(part=parts[places], weight=own.weight * counted.reshape(places.shape))
        light = _drawn(page.arrays()[2], sensor, discs, own, used)
        for stack, values in zip(*map(jax.tree.leaves, (page.light, light)), strict=True):
            stack.pages[0].values = values


def _reach(span: Span, prior: Prior, states: States) -> np.ndarray:
    """How far each is drawn, in usual widths."""
    if (spot := prior.spot) is None:
        return np.full(len(states.frame), prior.reach)
    noise = span.noise_at(prior, states)
    heights = peaks_of(states.traits, prior.rank) / (_FAINT * noise)
    reach = reach_of(heights, np.exp(states.traits[:, FLATNESS]), spot.halo)
    return reach * prior.scales(states.traits)[1]


def images(span: Span, prior: Prior, states: States) -> np.ndarray:
    """The sum of the states' h in each frame."""
    draw(span, prior, states)
    return Stack.joined([page.light.signal for page in span.pages]).host()


def total_spread(light: Hidden) -> Array:
    """The sum of R. Where a bright spot was taken away, rounding may have left it below 0."""
    return light.signal if light.own_spread is None else jnp.maximum(light.own_spread, 0)


@program(donated="light", options=FOR_CELLS)
def _drawn(light: Hidden, sensor: Model, discs: Discs, strokes: Stroke, count: Array) -> Hidden:
    def one(stroke: Stroke) -> tuple[Array, Hidden]:
        cells, index, inside = cells_of(sensor, discs, stroke.anchor, stroke.part)
        own = light_of(sensor, discs.shape, stroke.anchor, stroke.values, stroke.sign, cells)
        return index, jax.tree.map(lambda a: jnp.where(inside, stroke.weight * a, 0), own)

    def block(number: Array, light: Hidden) -> Hidden:
        index, own = stored(jax.vmap(one)(block_of(strokes, number)))
        return jax.tree.map(lambda a, b: a.at[index].add(b, mode="promise_in_bounds"), light, own)

    return jax.lax.fori_loop(jnp.int32(0), count, block, light)


def _has_spread(sensor: Model) -> bool:
    """Whether R is other than h."""
    key = jax.tree.structure(sensor)
    if key not in _spreads:
        rank, dtype = sensor.geometry.rank, np.asarray(cell_sizes(sensor.geometry)).dtype
        anchor = Anchor(0, np.zeros(rank, np.int32), {})
        values, cells = np.zeros(len(sensor.state_names), dtype), np.zeros((rank, 1), np.int32)
        own = jax.eval_shape(light_of, sensor, anchor.centre, anchor, values, values[0], cells)
        _spreads[key] = own.own_spread is not None
    return _spreads[key]


_spreads: dict[Any, bool] = {}


def _hashes(states: States, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """A rising number for the light of each state, and their rows. Twins are numbered apart."""
    parts = states.frame[:, None], states.sign[:, None], states.values.astype(dtype)
    bits = np.concatenate(parts, axis=1, dtype=float).view(np.uint64)
    keys = (bits ^ bits >> 29) @ _MIXERS[: bits.shape[1]]
    keys = keys[order := np.argsort(keys)]
    return keys + (np.arange(len(keys)) - np.searchsorted(keys, keys)).astype(np.uint64), order


def _matches(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of two rising lists, which of its numbers the other has."""
    places, kept = np.searchsorted(old, new), np.zeros(len(old), bool)
    known = places < len(old)
    known[known] = old[places[known]] == new[known]
    kept[places[known]] = True
    return kept, known


def _rows(tree: Any, index: np.ndarray) -> Any:
    index = np.flatnonzero(index) if index.dtype == bool else index
    return jax.tree.map(lambda a: a.take(index, 0), tree)


def _joined(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *a: np.concatenate(a), first, second)
