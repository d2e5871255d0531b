"""Consecutive frames without their background, and where states lie in them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from tiemb_jax._maths.pages import Layout, precision_for
from tiemb_jax._maths.stacks import Held, Stack
from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._models.model import Hidden
from tiemb_jax._smoother.laps import folded, shortest
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.windows import Anchor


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
        self.given_origins = origins
        """Those that it began with, before any jump was found."""
        self.platform = platform or {}
        self.before = np.concatenate([np.arange(own) for own in lengths or [len(frames)]])
        self.after = np.concatenate([np.arange(own)[::-1] for own in lengths or [len(frames)]])
        """The frames of its stretch that come before each frame, and after it."""
        self.pages, self.drawn = list[Page](), list[Any]()
        """What the pages' light was last drawn with, if it was: see `drawing.py`."""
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
        return dataclasses.replace(
            prior.grid, **{k: own[frame] for k, own in self.platform.items()}
        )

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
        moves = self.moves(prior, frame, values, variances**0.5) / prior.widths
        return np.square(moves).sum(axis=1).max(axis=1)

    def moves(
        self, prior: Prior, frame: np.ndarray, values: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """[states, entries of the motion, axes]: the cells that a step of each entry moves by."""
        units = np.eye(len(prior.entries), values.shape[1])
        moved = np.stack([self._places(prior, frame, values + own * steps) for own in units], 1)
        return shortest(prior, moved - self._places(prior, frame, values)[:, None])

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
