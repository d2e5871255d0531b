"""A sample without its scene and in units of its noise, for any guess at the spots."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tiemb_jax._background.defects import without_lone_cells
from tiemb_jax._background.level import background_size, flattened, least_noise
from tiemb_jax._background.magnitudes import magnitude_scale
from tiemb_jax._background.poses import Poses
from tiemb_jax._background.separate import SPIKE, Aim, Separation, centred
from tiemb_jax._background.whitening import width_before
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.paths import matched
from tiemb_jax._learning.sample import Sample, all_frames, in_memory, typical_level
from tiemb_jax._maths.filters import blurred, clipped, resampled, scaling
from tiemb_jax._maths.filters import known as filled_with
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.background import Background
from tiemb_jax._smoother.span import Span

# The deviation and the mean of Rayleigh noise, over its sigma.
_RAYLEIGH = math.sqrt(2 - math.pi / 2), math.sqrt(math.pi / 2)


class View(NamedTuple):
    """Frames in units of `sigma`, and how they were made."""

    frames: np.ndarray
    sigma: np.ndarray
    size: int | None = None
    whitening: np.ndarray | None = None


class Views:
    """Each view is made once."""

    def __init__(
        self, sample: Sample, background: Background, sigma: float, poses: Poses, kind: str
    ) -> None:
        """`kind` is the noise: "magnitudes", "counts" with their own level, or "additive"."""
        self.frames, self.variance, self.gaps = sample[:3]
        self.background, self.sigma, self.poses, self.kind = background, sigma, poses, kind
        self.others: Callable[[], list[Views]] = list
        """Those of the sample's other stretches."""
        self.despike, self.whiten = True, kind == "additive"
        self.first_width = 1.6
        self._made: dict[tuple[int, int], View] = {}

    def __call__(self, width: float, sign: int = 0) -> Stack:
        """The frames for spots of a width and a sign. With a sign of 0, the width is a guess."""
        frames = Stack.of(self.view(width, sign).frames)
        if not self.despike:
            return frames
        if self.kind != "counts":
            return without_lone_cells(frames, SPIKE)
        # Counts scatter more on a spot. Taking those for spikes would lower the measured gain.
        return without_lone_cells(frames, clipped(blurred(frames, 1), 0, np.inf) + SPIKE)

    def steadied(self, width: float) -> Stack:
        """The frames for spots of either sign, each moved back by the scene's shift."""
        frames = filled_with(self(width), 0)
        maps = np.array([scaling(1, shift, frames.rank) for shift in self.poses.values[:, :-1]])
        return resampled(frames, maps, frames.shape, 3)

    def view(self, width: float, sign: int) -> View:
        """The view for a width. A followed scene keeps the first that it was given for a sign.

        It hardly hangs on the width, and a wider view would leave lumps that widen the next one.
        """
        size = background_size(width)
        if self.background.follow:
            if (
                sign
                and not self.background.size
                and (kernel := self.view(width, 0).whitening) is not None
            ):
                width = width_before(kernel, width)
            size = background_size(max(width if sign else self.first_width, 1))
            size = next((made for made, own in self._made if sign and own == sign), size)
        key = (self.background.size or size, sign)
        key = (0, 0) if self.kind == "magnitudes" else key
        if key not in self._made:
            self._made[key] = self._view(*key)
        return self._made[key]

    def film(
        self, known: Known, carried: bool, width: float, sign: int, whole: bool
    ) -> tuple[Span, np.ndarray]:
        """A `Filming`, for targets that are `carried` by the scene or not."""
        first, parts = self.view(width, sign), [self, *(self.others() if whole else [])]
        for own in parts[1:]:
            own.despike, own.whiten = self.despike, False
            own.background = dataclasses.replace(
                self.background, size=first.size, whitening=first.whitening
            )
        columns = zip(*(own._filmed(width, sign) for own in parts), strict=True)
        frames, deviation, gaps, shifts = map(np.concatenate, columns)
        origins, lengths = known.origins(carried * shifts), [len(own.frames) for own in parts]
        return Span(frames, deviation, {"noise.sigma": deviation}, gaps, origins, lengths), shifts

    def _filmed(self, width: float, sign: int) -> tuple[np.ndarray, ...]:
        frames, sigma = self(width, sign), self.view(width, sign).sigma.astype(np.float32)
        deviation = np.float32(matched(frames, max(width, 0.6)).sigma) * sigma
        gaps = np.ones(len(frames)) if self.gaps is None else self.gaps
        return frames.host() * sigma, deviation, gaps, self.poses.values[:, :-1]

    def forget_signs(self) -> None:
        """Let a new search choose its own width."""
        self._made = {key: view for key, view in self._made.items() if not key[1]}

    def _view(self, size: int, sign: int) -> View:
        frames, background = self.frames, self.background
        if self.kind == "magnitudes":
            scale = magnitude_scale(Stack.of(frames), None).host()
            if not background.measure_noise:
                scale = np.full_like(scale, np.median(scale))
            return View((frames / scale - _RAYLEIGH[1]) / _RAYLEIGH[0], _RAYLEIGH[0] * scale)
        sigma = np.broadcast_to(np.float32(self.sigma), frames.shape)
        if not background.follow:
            counted = self.kind == "counts" and background.method == "none"
            level = flattened(background, in_memory(frames), size, sign)
            return View(
                (frames - typical_level(frames) if counted else all_frames(level)) / sigma, sigma
            )
        aim = Aim(
            size / background_size(1),
            sign,
            background.method == "static",
            least_noise(background, self.sigma),
        )
        learn = self.whiten and background.whitening is None
        parts = Separation(centred(frames), self.poses, aim, self.variance).run(
            background.whitening, learn
        )
        if background.measure_noise:
            sigma = parts.sigma
        return View(parts.frames / sigma, sigma, size, parts.whitening)
