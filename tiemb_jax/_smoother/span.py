"""Consecutive frames without their background, and the light of some states on them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.exchange import conditional_moments
from tiemb_jax._maths.pages import Layout, by_runs, precision_for
from tiemb_jax._maths.programs import FOR_CELLS, FOR_PAGES, program, stored
from tiemb_jax._maths.readout import values_at
from tiemb_jax._maths.stacks import Held, Stack
from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.radar import cell_sizes
from tiemb_jax._smoother.blocks import block_of, calls
from tiemb_jax._smoother.laps import folded, matched_round, shortest
from tiemb_jax._smoother.prior import Prior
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


@dataclasses.dataclass
class Page:
    """Some of the frames, and the numbers of the noise that differ from cell to cell."""

    frames: range
    values: Stack
    planes: dict[str, Stack]
    light: Any = None
    """A `Hidden` of stacks."""

    def arrays(self) -> tuple[Array, dict[str, Array], Hidden]:
        """The values, the planes and the light, as compiled code takes them."""
        return jax.tree.map(lambda own: own.pages[0].values, (self.values, self.planes, self.light))


@program(donated="light", options=FOR_CELLS)
def _drawn(light: Hidden, sensor: Model, discs: Discs, strokes: Stroke, count: Array) -> Hidden:
    def one(stroke: Stroke) -> tuple[Array, Hidden]:
        cells, index, inside = cells_of(sensor, discs, stroke.anchor, stroke.part)
        own = light_of(sensor, stroke.anchor, stroke.values, stroke.sign, cells)
        return index, jax.tree.map(lambda a: jnp.where(inside, stroke.weight * a, 0), own)

    def block(number: Array, light: Hidden) -> Hidden:
        index, own = stored(jax.vmap(one)(block_of(strokes, number)))
        return jax.tree.map(lambda a, b: a.at[index].add(b, mode="promise_in_bounds"), light, own)

    return jax.lax.fori_loop(jnp.int32(0), count, block, light)


@program(donated="result", options=FOR_PAGES)
def _residual(result: Array, sensor: Model, page: Any, bare: Array, sizes: Array) -> Array:
    values, planes, light = page

    def run(cut: Callable[..., Any]) -> Array:
        noise, own = with_values(sensor, cut(planes)).noise, cut(light)
        totals = Hidden(own.signal, jnp.where(bare, 0, total_spread(own)))
        mean, _, variance = conditional_moments(noise, totals, None)
        left = (cut(values) - mean) * jax.lax.rsqrt(variance)
        return jnp.where(jnp.isnan(left), 0, left)

    return by_runs(run, result, sizes)


def total_spread(light: Hidden) -> Array:
    """The sum of R. Where a bright spot was taken away, rounding may have left it below 0."""
    return light.signal if light.own_spread is None else jnp.maximum(light.own_spread, 0)


class _Drawn(NamedTuple):
    """What the light of a span was drawn with: a rising hash of each state, and its stroke."""

    model: bytes
    keys: np.ndarray
    frame: np.ndarray
    strokes: Stroke


class Span:
    """Frames in which NaN marks what is missing."""

    def __init__(
        self,
        frames: Held | np.ndarray,
        deviation: Held | np.ndarray,
        planes: Mapping[str, Held | np.ndarray],
        gaps: np.ndarray | None,
        origins: np.ndarray,
        lengths: Sequence[int] | None = None,
        platform: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`deviation` is that of an empty frame. `planes` are numbers of the noise by their keys.

        `gaps` are the periods before each frame, and `origins` each frame's `grid.first_centre`.
        With `lengths`, the frames are several stretches, and no track passes from one to the next.
        `platform` has those fields of a radar's grid that change from frame to frame.
        """
        values, noise = Held.of(frames, frames), Held.of(deviation, frames)
        held = {
            key: noise if own is deviation else Held.of(own, frames) for key, own in planes.items()
        }
        self.frames, self.deviation, frames = values.array, noise.array, values.array
        self.times = np.arange(float(len(frames))) if gaps is None else np.cumsum(gaps, dtype=float)
        self.origins, self.layout = origins, Layout.of(frames.shape[1:])
        self.platform = platform or {}
        self.before = np.concatenate([np.arange(own) for own in lengths or [len(frames)]])
        self.after = np.concatenate([np.arange(own)[::-1] for own in lengths or [len(frames)]])
        """The frames of its stretch that come before each frame, and after it."""
        self.pages, self._drawn = list[Page](), list[_Drawn]()
        # Pages of about one length share the work evenly among the cores.
        length = -(-len(frames) // -(-len(frames) // self.layout.frames))
        for first in range(0, len(frames), length):
            part = range(first, min(first + length, len(frames)))
            stacks = {key: own.stack(part) for key, own in held.items()}
            self.pages.append(Page(part, values.stack(part), stacks))

    def precision(self) -> Any:
        """A block in which JAX works in the precision of the frames."""
        return precision_for(self.frames.dtype)

    def _grid(self, prior: Prior, frame: np.ndarray) -> Any:
        return dataclasses.replace(prior.grid, **_rows(self.platform, frame))

    def _places(self, prior: Prior, frame: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The fractional indices of some values in their frames, in any lap."""
        places = values[:, prior.positions]
        if prior.grid.measured:
            names = (prior.model.state_names[entry] for entry in prior.entries)
            state = dict(zip(names, values.T, strict=False))
            places = np.column_stack(self._grid(prior, frame).measure(state, prior.shape))
        return ((places - self.origins[frame]) / prior.grid.spacing)[:, ::-1]

    def cells(self, prior: Prior, states: States) -> np.ndarray:
        """The fractional indices of the states in their frames."""
        return folded(prior, self._places(prior, states.frame, states.values))

    def doubt(
        self, prior: Prior, frame: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """The greatest variance of each place along an axis, in squared usual widths."""
        here, units = (
            self._places(prior, frame, values),
            np.eye(len(prior.entries), values.shape[1]),
        )
        moved = (self._places(prior, frame, values + own * variances**0.5) for own in units)
        squares = np.square([shortest(prior, own - here) / prior.widths for own in moved])
        return squares.sum(axis=0).max(axis=1)

    def at_cells(self, prior: Prior, frame: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The motion's entries of newborns at some fractional indices."""
        coordinates = self.origins[frame] + prior.grid.spacing * cells[:, ::-1]
        return prior.located(self._grid(prior, frame), coordinates)

    def shows(self, cells: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether each place is within a margin of the frame."""
        sizes = np.array(self.layout.shape)
        return (np.abs(cells - (sizes - 1) / 2) - sizes / 2).max(axis=1) <= margin

    def nearest(self, frame: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """The indices of the values that are nearest to some places."""
        last = np.array(self.layout.shape) - 1
        return frame, *np.clip(np.rint(cells), 0, last).astype(int).T

    def noise_at(self, prior: Prior, states: States) -> np.ndarray:
        """The deviation of an empty frame at each state."""
        return self.deviation[self.nearest(states.frame, self.cells(prior, states))]

    def anchors(self, prior: Prior, states: States) -> Anchor:
        """Where the window of each state lies in its page."""
        firsts = np.concatenate([np.arange(len(page.frames)) for page in self.pages])
        start = self.layout.start + firsts[states.frame] * self.frames[0].size
        centre = np.rint(self.cells(prior, states)).clip(-1e6, 1e6)
        fields = {"first_centre": self.origins, **self.platform}
        grid = {name: own.astype(self.frames.dtype)[states.frame] for name, own in fields.items()}
        return Anchor(start.astype(np.int32), centre.astype(np.int32), grid)

    def by_pages(self, work: Callable[[Page, np.ndarray], Any], frame: np.ndarray) -> list[Any]:
        """Work on each page, with the rows of its frames in order, so that they stay in a cache."""

        order = np.argsort(frame, kind="stable")

        def one(page: Page) -> Any:
            rows = order[
                slice(*np.searchsorted(frame[order], [page.frames.start, page.frames.stop]))
            ]
            with self.precision():
                return work(page, rows)

        return in_parallel(one, self.pages)

    def draw(self, prior: Prior, states: States) -> None:
        """Make each page's light that of some states. Only those that changed are drawn again."""
        numbers = jax.tree.leaves(prior.sensor if prior.spot is None else prior.spot.halo)
        discs = discs_for(prior, self.layout)[0]
        model = b"".join(
            np.asarray(a).tobytes() for a in (*numbers, np.asarray(discs.offsets)[..., -1])
        )
        keys, order = _hashes(states, self.frames.dtype)
        old = self._drawn.pop() if self._drawn else None
        same = old is not None and old.model == model
        kept, known = _matches(old.keys if old is not None and same else keys[:0], keys)
        if afresh := not same or 2 * kept.sum() < len(kept):
            kept[:], known[:] = False, False
        new = states.rows(order[~known])
        changes = whole = new.frame, self._strokes(prior, new)
        if old is not None and not afresh:
            frame, gone = _rows(old[2:], ~kept)
            changes = _joined((frame, gone._replace(weight=-gone.weight)), changes)
            places = np.where(known, np.cumsum(known) - 1, known.sum() + np.cumsum(~known) - 1)
            whole = _rows(_joined(_rows(old[2:], kept), whole), places)

        def draw(page: Page, rows: np.ndarray) -> None:
            if afresh:
                dark: Any = functools.partial(page.values.mixed, np.zeros((len(page.frames),) * 2))
                page.light = Hidden(dark(), dark() if _has_spread(prior.sensor) else None)
            self._paint(page, prior.sensor, discs, _rows(changes[1], rows))

        if afresh or len(changes[0]):
            self.by_pages(draw, changes[0])
        self._drawn.append(_Drawn(model, keys, *whole))

    def _strokes(self, prior: Prior, states: States) -> Stroke:
        """Those of some states, with the number of their parts."""
        radii, dtype = discs_for(prior, self.layout)[1], self.frames.dtype
        parts = np.searchsorted(radii, self._reach(prior, states)).clip(0, len(radii) - 1) + 1
        values, sign = states.values.astype(dtype), states.sign.astype(dtype)
        return Stroke(self.anchors(prior, states), values, sign, parts.astype(np.int32), sign**2)

    def _paint(self, page: Page, sensor: Model, discs: Discs, strokes: Stroke) -> None:
        rows = np.repeat(np.arange(len(strokes.part)), strokes.part)
        parts = (np.arange(len(rows)) - (np.cumsum(strokes.part) - strokes.part)[rows]).astype("i4")
        for places, real, used in calls(np.arange(len(rows)), _DRAWN_BLOCKS):
            own, counted = _rows(strokes, rows[places]), np.arange(places.size) < real
            own = own._replace(
                part=parts[places], weight=own.weight * counted.reshape(places.shape)
            )
            light = _drawn(page.arrays()[2], sensor, discs, own, used)
            for stack, values in zip(*map(jax.tree.leaves, (page.light, light)), strict=True):
                stack.pages[0].values = values

    def _reach(self, prior: Prior, states: States) -> np.ndarray:
        """How far each is drawn, in usual widths."""
        if (spot := prior.spot) is None:
            return np.full(len(states.frame), prior.reach)
        noise = self.noise_at(prior, states)
        heights = peaks_of(states.traits, prior.rank) / (_FAINT * noise)
        reach = reach_of(heights, np.exp(states.traits[:, FLATNESS]), spot.halo)
        return reach * prior.scales(states.traits)[1]

    def light(self, prior: Prior, states: States) -> np.ndarray:
        """The sum of the states' h in each frame."""
        self.draw(prior, states)
        return Stack.joined([page.light.signal for page in self.pages]).host()

    def on_residuals(
        self,
        work: Callable[..., Any],
        prior: Prior,
        states: States,
        scales: tuple[float, ...],
        *,
        bare: bool = False,
    ) -> list[Any]:
        """For each page, `work(frames, *stacks)` of what the states leave of it, in deviations.

        Each stack has passed a matched filter of one of the `scales` over the usual width, and 0
        is no filter. With `bare`, the deviations are those of an empty frame.
        """
        self.draw(prior, states)

        def one(page: Page, _: np.ndarray) -> Any:
            left = Stack.unset(self.layout.shape, len(page.frames), self.frames.dtype)
            known = prior.sensor, page.arrays(), np.bool_(bare), self.layout.sizes(len(left))
            left.pages[0].values = _residual(left.pages[0].values, *known)
            return work(
                page.frames, *(matched_round(prior, left, s) if s else left for s in scales)
            )

        return self.by_pages(one, np.zeros(0, int))

    def residual(self, prior: Prior, states: States, scale: float) -> Stack:
        """One of those, for all frames."""
        return Stack.joined(self.on_residuals(lambda _, own: own, prior, states, (scale,)))

    def residual_at(
        self,
        prior: Prior,
        states: States,
        scale: float,
        frame: np.ndarray,
        cells: np.ndarray,
        **options: bool,
    ) -> np.ndarray:
        """The same at fractional indices [..., points, axes], each in its own frame."""
        found, cells = np.zeros(cells.shape[:-1]), folded(prior, cells)

        def pick(frames: range, left: Stack) -> None:
            rows = np.flatnonzero((frame >= frames.start) & (frame < frames.stop))
            found[..., rows] = values_at(left, frame[rows] - frames.start, cells[..., rows, :])

        self.on_residuals(pick, prior, states, (scale,), **options)
        return found


def _has_spread(sensor: Model) -> bool:
    """Whether R is other than h."""
    key = jax.tree.structure(sensor)
    if key not in _spreads:
        rank, dtype = sensor.geometry.rank, np.asarray(cell_sizes(sensor.geometry)).dtype
        anchor = Anchor(0, np.zeros(rank, np.int32), {})
        values, cells = np.zeros(len(sensor.state_names), dtype), np.zeros((rank, 1), np.int32)
        own = jax.eval_shape(light_of, sensor, anchor, values, values[0], cells)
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
