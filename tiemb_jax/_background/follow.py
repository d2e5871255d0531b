"""Following the scene through a recording of any length, a span of frames at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiemb_jax._background.blocks import separated
from tiemb_jax._background.magnitudes import COMPRESSED, compressed, from_decibels, magnitude_scale
from tiemb_jax._background.poses import Poses, composed, from_middle, inverse, poses_on_sky
from tiemb_jax._background.registration import detail_of, registered
from tiemb_jax._background.separate import Aim, centred
from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.background import Background

# The values in a span, which bound the memory, and its least and most frames.
_SPAN_VALUES, _SPAN_FRAMES = 1 << 23, (8, 128)
# A frame with so many times the usual noise is named to the user.
_SPOILT = 3.0


class Span(NamedTuple):
    """Consecutive frames from number `first` on, without their scene."""

    first: int
    frames: np.ndarray
    sigma: np.ndarray
    poses: np.ndarray
    """Of the scene, from where it was in the recording's first frame: see `Poses`."""
    scene: np.ndarray | None


class _Registered(NamedTuple):
    own: np.ndarray
    """The poses from a frame of the span."""
    overall: np.ndarray
    sure: np.ndarray
    link: tuple[np.ndarray, np.ndarray] | None
    """The values and the pose of the last sure frame, which the next span is joined to."""


class Follower:
    """A recording without its scene. No frame depends on where reading began."""

    def __init__(
        self, recording: Recording, background: Background, aim: Aim, clutter: float | None
    ) -> None:
        """`clutter` is the shape of K noise, for magnitudes that have it."""
        self.recording, self.background, self.aim, self.clutter = (
            recording,
            background,
            aim,
            clutter,
        )
        self.length = int(np.clip(_SPAN_VALUES // math.prod(recording.frame_shape), *_SPAN_FRAMES))
        self.run = 0
        self.spoilt: set[int] = set()
        """The frames that are so noisy, or so unlike the scene, that they hardly count."""
        self._registered: list[_Registered] = []
        self._last: Span | None = None

    @property
    def poses(self) -> np.ndarray:
        """Those of all frames so far, in the run that was read last."""
        return np.concatenate([span.overall for span in self._registered])

    @property
    def unregistered(self) -> np.ndarray:
        """The frames that showed too little of the scene, and took a neighbour's pose."""
        return np.flatnonzero(~np.concatenate([[True], *(s.sure for s in self._registered)])[1:])

    def spans(self, run: int, start: int) -> Iterator[Span]:
        """The span that holds a frame, and those after it."""
        if run != self.run:
            self.run, self._registered, self._last = run, [], None
        last = self._last
        if last and last.first <= start < last.first + len(last.frames) == self.recording.frames:
            yield last
            return
        # A short last span belongs to the one before it.
        index = max(start // self.length - 1, 0)
        index = min(index, len(self._registered)) if self.background.register else index
        stated = self.recording.variance
        variances = itertools.repeat(None) if stated is None else self._read(stated, index)
        for frames in self._read(self.recording, index):
            first, poses = index * self.length, self._poses(index, frames)
            variance = next(variances)
            if first + len(frames) > start:
                if self._last is None or self._last.first != first:
                    self._last = None
                    self._last = self._separated(first, frames, variance, poses)
                del frames, variance
                yield self._last
            index += 1
        if (last := self._last) is not None and last.frames.size > 2 * _SPAN_VALUES:
            self._last = last._replace(first=-1, frames=np.zeros(0), sigma=np.zeros(0))

    def frames(self, run: int, start: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each frame from `start` on, with its sigma and its pose."""
        for span in self.spans(run, start):
            rows = zip(span.frames, span.sigma, span.poses, strict=True)
            yield from itertools.islice(rows, max(start - span.first, 0), None)

    @property
    def scene(self) -> np.ndarray | None:
        """That of the span that was read last."""
        return None if self._last is None else self._last.scene

    def opposite(self, place: range, hidden: np.ndarray) -> Span:
        """Frames of the last run, separated for the other sign and without the `hidden` cells."""
        stretch = self.run, place.start, len(place)
        frames, stated = next(self.recording.chunks(*stretch)), self.recording.variance_of(*stretch)
        poses = np.zeros((len(frames), frames.ndim))
        if self.background.register:
            poses = self.poses[place.start : place.stop]
        own = Poses(frames.shape[1:], from_middle(poses))
        aim, frames = self.aim._replace(sign=-self.aim.sign), np.where(hidden, np.nan, frames)
        parts = separated(frames, own, aim, stated, self.background.whitening)
        return Span(place.start, parts.frames, parts.sigma, poses, None)

    def _read(self, recording: Recording, index: int) -> Iterator[np.ndarray]:
        parts = recording.chunks(self.run, index * self.length, self.length)
        left, held = (recording.frames or 0) - index * self.length, list(itertools.islice(parts, 1))
        while held:
            # The next span is read now only if it may be a short last one.
            if (left := left - self.length) < self.length:
                held += itertools.islice(parts, 1)
            if len(held) > 1 and 2 * len(held[1]) < self.length:
                held = [np.concatenate(held)]
            yield held.pop(0)  # No name holds it, so it is freed once it has been separated.
            held = held or list(itertools.islice(parts, 1))

    def _poses(self, index: int, frames: np.ndarray) -> _Registered:
        shape, count = frames.shape[1:], len(frames)
        if not self.background.register:
            values = np.zeros((count, len(shape) + 1))
            return _Registered(values, values, np.ones(count, bool), None)
        if self.background.wcs and index == len(self._registered):
            if (sky := self.recording.sky) is None:
                raise InputError(f"background.wcs needs a WCS, which {self.recording.name} lacks.")
            first = index * self.length
            overall, sure = poses_on_sky(sky, range(first, first + count), (0, 0), shape)
            self._registered.append(_Registered(from_middle(overall), overall, sure, None))
        if index == len(self._registered):
            link = self._registered[-1].link if index else None
            frames = frames if link is None else np.concatenate([link[0][None], frames])
            poses, sure = registered(detail_of(centred(frames)))
            overall = composed(poses.values, inverse(poses.values[0]))
            overall = overall if link is None else composed(overall, link[1])
            last = np.append(0, np.flatnonzero(sure))[-1]
            if index:
                self._registered[-1] = self._registered[-1]._replace(link=None)
            own, link = poses.values[-count:], (frames[last].copy(), overall[last])
            self._registered.append(_Registered(own, overall[-count:], sure[-count:], link))
        return self._registered[index]

    def _separated(
        self, first: int, frames: np.ndarray, variance: np.ndarray | None, poses: _Registered
    ) -> Span:
        if self.background.compress or not self.background.follow:
            return Span(
                first, *self._magnitudes(Stack.of(frames, frames.dtype)), poses.overall, None
            )
        if self.background.measure_noise:
            # A frame with no noise was dropped by the camera, and would deny every target.
            some = sampled(frames)
            dropped = np.fmax.reduce(some, axis=1) == np.fmin.reduce(some, axis=1)
            frames = np.where(dropped, np.nan, frames.T).T if dropped.any() else frames
        own = Poses(frames.shape[1:], poses.own)
        parts = separated(frames, own, self.aim, variance, self.background.whitening)
        noise = np.median(sampled(parts.sigma), axis=1)
        self.spoilt.update(first + np.flatnonzero(noise > _SPOILT * np.quantile(noise, 0.8)))
        return Span(first, parts.frames, parts.sigma, poses.overall, parts.scene)

    def _magnitudes(self, frames: Stack) -> tuple[np.ndarray, np.ndarray]:
        """A radar's frames as the filter takes them, and their sigma."""
        if not self.background.follow and self.background.decibel is not None:
            frames = from_decibels(frames, self.background.decibel)
        if self.background.compress:
            return (values := compressed(frames).host()), np.full_like(values, COMPRESSED)
        return frames.host(), magnitude_scale(frames, self.clutter).host()
