"""The frames that a report shows: read once, in order, and thinned to fit the page."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from tiemb_jax._background.follow import Follower
from tiemb_jax._background.level import frame_changes, levelled
from tiemb_jax._errors import InputError
from tiemb_jax._pipeline.engine import frames_per_chunk
from tiemb_jax._views.report.pictures import merged, picture, projected, summed
from tiemb_jax._views.report.residual import Residual
from tiemb_jax._views.report.stamps import Stamps
from tiemb_jax._views.report.subject import Subject

MOST_FRAMES = 4000
_MOST_CELLS = 1_100_000
# Cells are merged before fewer frames than this are shown, since playing needs some.
_ENOUGH_FRAMES = 60
_BYTES_PER_CELL = 1.15
_BYTES_PER_STILL = 400


@dataclass
class Film:
    """Every `stride`-th frame before `stop`, with squares of `side` cells merged."""

    stills: list[dict[str, Any]]
    stride: int
    side: int
    stop: int


def film_of(
    subject: Subject,
    follower: Follower | None,
    residual: Residual | None,
    stamps: Stamps,
    room: int,
    extra: Callable[[int], int],
    progress: bool,
) -> Film:
    """The stills that fit in `room` bytes, if showing frame k takes `extra(k)` more."""
    start = subject.start
    count = None if subject.stop is None else subject.stop - start
    film = Film([], 1, _side(subject, count, room), start)
    sizes: list[int] = []
    used = 0
    for number, (frame, changes) in tqdm(
        enumerate(itertools.islice(_frames(subject, follower), count), start),
        total=count,
        unit="frame",
        desc="Drawing",
        disable=not progress,
    ):
        film.stop = number + 1
        stamps.add(number, frame)
        if (number - start) % film.stride:
            continue
        still = _still(subject, number, frame, changes, residual, film.side)
        pictures = [still[name] for name in ("frame", "residual") if name in still]
        film.stills.append(still)
        sizes.append(sum(len(p["cells"]) for p in pictures) + _BYTES_PER_STILL + extra(number))
        used += sizes[-1]
        if number == start and count:
            film.stride = math.ceil(count / max(min(room // (1.02 * used), MOST_FRAMES), 1))
        # Later frames may be larger than the first, and the length may be unknown.
        while len(sizes) > 1 and (used > room or len(sizes) > MOST_FRAMES):
            film.stills, sizes, film.stride = film.stills[::2], sizes[::2], 2 * film.stride
            used = sum(sizes)
    if not film.stills:
        raise InputError(f"{subject.recording.name} has no frame {start}, so nothing can be shown.")
    return film


def sensor_shape(subject: Subject) -> tuple[int, ...]:
    """A frame's shape, less its last axis if each sensor gives several values."""
    shape = subject.recording.frame_shape
    if subject.model is not None:
        return shape[: subject.model.geometry.rank]
    return shape if "z" in subject.tracks.columns else shape[:2]


def _side(subject: Subject, count: int | None, room: int) -> int:
    shape, side = sensor_shape(subject)[-2:], 1
    most = min(_MOST_CELLS, room / _BYTES_PER_CELL / min(count or math.inf, _ENOUGH_FRAMES))
    while len(shape) == 2 and math.prod(-(-size // side) for size in shape) > most:
        side += 1
    return side


def _frames(
    subject: Subject, follower: Follower | None
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """What the filter saw of each frame, and the noise that was measured in it."""
    recording, model = subject.recording, subject.model
    if model is not None and follower is not None:
        for frame, sigma, pose in follower.frames(subject.run, subject.start):
            changes = frame_changes(model, sigma[None], pose[None])
            yield frame, {key: own[0] for key, own in changes.items() if key.startswith("noise.")}
        return
    recording = recording if model is None else levelled(model, recording)
    size = frames_per_chunk(recording.frame_shape)
    for chunk in recording.chunks(subject.run, subject.start, size):
        yield from ((frame, {}) for frame in chunk)


def _still(
    subject: Subject,
    number: int,
    frame: np.ndarray,
    changes: dict[str, np.ndarray],
    residual: Residual | None,
    side: int,
) -> dict[str, Any]:
    shape = sensor_shape(subject)

    sign = getattr(subject.model and subject.model.signal, "sign", 1)

    def shown(values: np.ndarray, power: float) -> dict[str, Any]:
        values = values.reshape(*shape, -1)[..., 0]
        if len(shape) == 3:
            values = projected(values, sign) if power == 1 else summed(values)
        return picture(merged(values, side, power))

    still = {"number": number, "frame": shown(frame, 1)}
    if residual is not None:
        left = residual(number, frame, changes)
        seen = left[np.isfinite(left)]
        rms = float(np.sqrt(np.mean(np.square(seen, dtype=np.float64)))) if seen.size else None
        still |= {"residual": shown(left, 0.5), "rms": rms}
    return still
