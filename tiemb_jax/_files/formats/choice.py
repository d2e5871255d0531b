"""Finding the frames among the arrays of a file."""

import collections
import dataclasses
import math
import re
from collections.abc import Callable, Mapping

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.names import by_value
from tiemb_jax._files.stored import (
    MOST_FRAMES,
    Request,
    Shape,
    Stored,
    joined_in_time,
    sized,
    whole,
)
from tiemb_jax._files.times import TIME_NAMES, as_times

PLANES = {
    "variance": "var|variances?",
    "deviation": "err|errors?|sigma|std|stdev|uncert|uncertainty",
    "weight": "ivar|invvar|wht|weights?",
    "mask": "mask|dq|bpm|bad|bad_?pix(els)?",
}
"""The names of arrays that give each value's variance, its root, its inverse, or its faults."""
_COMPANION = re.compile(
    rf"(.*[/_])?(truth|positions?|coords?|dark|flat|background|{'|'.join(PLANES.values())})",
    re.IGNORECASE,
)
_MOST_LISTED = 20


def chosen(
    name: object,
    shapes: Mapping[str, Shape],
    request: Request,
    one: Callable[[str], Stored],
    stamps: Mapping[str, Shape] | None = None,
) -> Stored:
    """The frames among the numeric arrays that `one` opens, with what lies beside them.

    `stamps` are the arrays of dates or text, which may be times too.
    """
    if keys := [] if request.array else _pieces(shapes):
        stored, key = joined_in_time([one(key) for key in keys], 2), keys[0]
        notes: tuple[str, ...] = (
            f"Joined the {len(keys):,} arrays '{key}' to '{keys[-1]}' of {name} in time. "
            "Give --array for one alone.",
        )
    else:
        key, notes = choose_array(name, shapes, request)
        stored = dataclasses.replace(one(key), planes=planes_beside(key, shapes))
    vectors = {**shapes, **(stamps or {})}
    if stored.times is None and (other := _times_beside(key, vectors)) is not None:
        own = one(other)
        assert own.read is not None
        times, tick = as_times(own.read(whole(own.shape)))
        # A recording that stopped early may have been given all of its times.
        times = times[: stored.shape[0]] if stored.shape != shapes[key] and not keys else times
        stored = dataclasses.replace(stored, times=times, tick=tick or own.tick)
    count = None if stored.times is None or stored.time_axis is not None else len(stored.times)
    if count is not None and stored.shape.count(count) == 1:
        stored = dataclasses.replace(stored, time_axis=stored.shape.index(count))
    return dataclasses.replace(stored, notes=(*notes, *stored.notes))


def _pieces(shapes: Mapping[str, Shape]) -> list[str]:
    """The arrays of a recording that was written in pieces: numbered frames, or NeXus's stacks."""
    families = collections.defaultdict(list)
    for key, shape in shapes.items():
        single = len(shape) == _rank(shape) == 2 and min(shape) > 4
        stack = len(shape) == 3 and re.search(r"data_\d{6}$", key)
        if (single or stack) and not _COMPANION.fullmatch(re.sub(r"_?\d+$", "", key)):
            families[re.sub(r"\d+", "", key), shape[-2:]].append(key)
    keys = max(families.values(), key=len, default=[])
    others = any(_rank(shapes[key]) > 2 for key in shapes.keys() - keys)
    enough = len(keys) > (1 if keys and len(shapes[keys[0]]) == 3 else 2)
    return by_value(keys) if enough and not others else []


def choose_array(
    name: object, shapes: Mapping[str, Shape], request: Request
) -> tuple[str, tuple[str, ...]]:
    """The name of the frames among numeric arrays of these shapes, and what was assumed."""
    if not shapes:
        raise InputError(f"{name} holds no array of numbers. Save the frames as a plain array.")
    if request.array is not None:
        wanted = request.array.strip("/")
        for matches in (
            [key for key in shapes if key == wanted],
            [key for key in shapes if f"/{key}".lower().endswith(f"/{wanted}".lower())],
        ):
            if len(matches) == 1:
                return matches[0], ()
        raise InputError(
            f"--array {request.array} does not name one array of {name}. It has {listed(shapes)}."
        )
    keys = list(shapes)
    for plausible in (
        lambda key: _rank(shapes[key]) >= 2,
        lambda key: request.sensors or _rank(shapes[key]) >= 3,
        lambda key: _holds(shapes[key], request.frame_shape),
        lambda key: not _COMPANION.fullmatch(key),
    ):
        keys = list(filter(plausible, keys)) or keys
    if len(keys) > 1:
        raise InputError(
            f"{name} holds several arrays: {listed({key: shapes[key] for key in keys})}. "
            "Choose one with --array."
        )
    notes = (f"Took the array '{keys[0]}' of {name}. Give --array for another.",)
    return keys[0], notes if len(shapes) > 1 else ()


def listed(shapes: Mapping[str, Shape]) -> str:
    """Names and shapes for a message, the largest first."""
    keys = sorted(shapes, key=lambda key: -math.prod(shapes[key]))
    more = f" and {len(keys) - _MOST_LISTED} more" if len(keys) > _MOST_LISTED else ""
    return ", ".join(f"{key} ({sized(shapes[key])})" for key in keys[:_MOST_LISTED]) + more


def _times_beside(key: str, shapes: Mapping[str, Shape]) -> str | None:
    """The name of a vector of times in the group of the frames, or else in one above it."""
    found = []
    for other, shape in shapes.items():
        group, _, last = other.rpartition("/")
        beside = key.startswith(f"{group}/" if group else "") and last.lower() in TIME_NAMES
        if beside and _rank(shape) == 1 and max(shape) <= MOST_FRAMES:
            found.append((max(shape) in shapes[key], len(group), other))
    return max(found, key=lambda own: own[:2])[2] if found else None


def planes_beside(key: str, shapes: Mapping[str, Shape]) -> dict[str, str]:
    """The planes in the same group as the frames, which have their shape or that of one."""
    (group, _, own), shape = key.rpartition("/"), shapes[key]
    found: dict[str, str] = {}
    for other, size in shapes.items():
        where, _, last = other.rpartition("/")
        if where == group and other != key and size in (shape, shape[1:], shape[:-1]):
            for kind, names in PLANES.items():
                if re.fullmatch(f"({re.escape(own)}_)?({names})", last, re.IGNORECASE):
                    found.setdefault(kind, other)
    return {} if _COMPANION.fullmatch(key) else found


def _rank(shape: Shape) -> int:
    return sum(size > 1 for size in shape) if all(shape) else 0


def _holds(shape: Shape, frame: Shape | None) -> bool:
    return frame is None or all(shape.count(size) >= frame.count(size) for size in frame)
