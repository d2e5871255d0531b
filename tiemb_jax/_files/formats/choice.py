"""Finding the frames among the arrays of a file."""

import math
import re
from collections.abc import Mapping

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import Request, Shape, sized
from tiemb_jax._files.times import TIME_NAMES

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


def times_beside(key: str, shapes: Mapping[str, Shape]) -> str | None:
    """The name of a vector of times in the same group as the frames."""
    for other, shape in shapes.items():
        group, _, last = other.rpartition("/")
        beside = group == key.rpartition("/")[0] and last.lower() in TIME_NAMES
        if beside and _rank(shape) == 1 and max(shape) in shapes[key] and max(shape) <= 10**8:
            return other
    return None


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
