"""Telling which axis is which.

The result has a letter for each stored axis: those of `--axes`, with K for colours that are mixed
to grey, F for a grid that is flattened row by row, and 1 for an axis of length one.
"""

import math

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import MOST_CELLS, Request, Shape, Stored, sized, whole

_LETTERS = (
    "T time, Z slices, Y rows, X columns, S sensors, R runs, C channels, V values of one sensor"
)


def tell_axes(stored: Stored, request: Request) -> tuple[str, list[str]]:
    """The letters of the axes, and what was assumed."""
    if request.axes is not None:
        return _given(stored, request.axes), []
    if stored.labels is not None and not (request.sensors and "Y" in stored.labels):
        letters, notes = _labelled(stored, stored.labels, request.rank)
        if "?" not in stored.labels or _fits(stored.shape, letters, request):
            return letters, notes
    letters = _guessed(stored, request)
    if (
        stored.time_axis is not None
        and letters.find("T") == stored.time_axis
        and "F" not in letters
    ):
        return letters, [f"Took axis {stored.time_axis + 1} of {stored.name} as time."] * (
            stored.time_axis > 0
        )
    if stored.habit == "always first" and letters in ("TYX", "TS", "TX", "TZYX"):
        return letters, []
    if "F" in letters:
        return letters, [f"Took each frame of {stored.name} to list the grid row by row."]
    shown = letters.replace("1", "").replace("K", "C")
    return letters, [
        f"Took the axes of {stored.name} ({_shown(stored)}) as {shown}. Give --axes if they differ."
    ]


def frame_of(shape: Shape, letters: str) -> Shape:
    """The shape of one frame."""
    return tuple(shape[letters.index(letter)] for letter in "ZYXSFV" if letter in letters)


def _shown(stored: Stored) -> str:
    return f"frames of {sized(stored.shape[1:])}" if stored.once else sized(stored.shape)


def _fits(shape: Shape, letters: str, request: Request) -> bool:
    wanted = request.frame_shape
    if wanted is None:
        return "F" not in letters
    if "F" in letters:
        return frame_of(shape, letters) == (math.prod(wanted),)
    return frame_of(shape, letters)[: len(wanted)] == wanted


def _ask(stored: Stored, examples: str) -> InputError:
    return InputError(
        f"Cannot tell the axes of {stored.name} ({_shown(stored)}). "
        f"Give --axes, such as {examples} ({_LETTERS})."
    )


def _given(stored: Stored, axes: str) -> str:
    given = axes.strip().upper()
    if set(given) - set("TZYXSRCV") or len(set(given)) < len(given):
        raise InputError(f"--axes {axes} must use each of these letters at most once: {_LETTERS}.")
    if set(given) & set("ZYXS") not in ({"X"}, {"Y", "X"}, {"Z", "Y", "X"}, {"S"}):
        raise InputError(
            f"--axes {axes} must name X for a profile, Y and X for an image, Z, Y and X for a "
            "volume, or else S for sensors."
        )
    labels = stored.labels or "?" * len(stored.shape)
    # Axes that the file explains, and axes of length one, need not be named.
    letters = ["?"] * len(labels)
    spare = [(i, "K") for i, label in enumerate(labels) if label == "K" and "C" not in given]
    spare += [(i, "1") for i in _single(stored)]
    spare += [(i, "C") for i, label in enumerate(labels) if label == "C" and "C" not in given]
    if "C" not in given and len(labels) == len(given) + 1 and not spare and _is_colour(stored):
        spare = [(len(labels) - 1, "K")]
    for i, letter in spare:
        if letters.count("?") > len(given) and letters[i] == "?":
            letters[i] = letter
    if letters.count("?") != len(given):
        raise InputError(
            f"--axes {axes} names {len(given)} axes, but {stored.name} has {len(labels)} "
            f"({_shown(stored)}). Give one letter for each."
        )
    for i, letter in zip([i for i, x in enumerate(letters) if x == "?"], given, strict=True):
        colour = labels[i] == "K" or (labels[i] != "C" and stored.shape[i] in (3, 4))
        letters[i] = "K" if letter == "C" and colour else letter
    if stored.stream is not None and letters[0] != "T":
        raise InputError(f"{stored.name} comes frame by frame, so --axes must begin with T.")
    return "".join(letters)


def _single(stored: Stored) -> list[int]:
    """The axes of length one, last first."""
    first = 0 if stored.stream is None else 1
    return [i for i in range(first, len(stored.shape)) if stored.shape[i] == 1][::-1]


def _labelled(stored: Stored, labels: str, rank: int | None) -> tuple[str, list[str]]:
    if stored.shape[labels.find("P")] > 1 and "P" in labels:
        axes = labels.replace("P", "R").replace("K", "C").replace("?", "T")
        raise InputError(
            f"{stored.name} holds {stored.shape[labels.index('P')]} stage positions, which are not "
            f"time. Track each as a run with --axes {axes}."
        )
    letters = [
        "1" if size == 1 and label in "ZCP?" else label
        for label, size in zip(labels, stored.shape, strict=True)
    ]
    if "T" in letters and stored.shape[letters.index("T")] == 1 and stored.stream is None:
        letters[letters.index("T")] = "1"
    if rank == 1 and "Y" in letters and stored.shape[letters.index("Y")] == 1:
        letters[letters.index("Y")] = "1"
    elif rank == 1 and "Y" in letters and not set(letters) & set("TZ?"):
        letters[letters.index("Y")] = "?"  # A kymograph: one image, whose rows are time.
    if rank == 3 and "Z" not in letters and "?" in letters:
        letters[len(letters) - 1 - letters[::-1].index("?")] = "Z"
    volume = "Z" in letters and (rank == 3 or ("T" in letters and rank is None))
    stacks = [i for i, letter in enumerate(letters) if letter in ("T?" if volume else "TZ?")]
    # Writers label a plain stack as channels by default, and real channels are few.
    if not stacks and "C" in letters and stored.shape[letters.index("C")] > 4:
        stacks = [letters.index("C")]
    if len(stacks) > 1:
        if "T" in letters and "Z" in letters:
            raise InputError(
                f"{stored.name} ({_shown(stored)}) is a volume over time, but the model's grid "
                f"has {rank} axes. Set motion.dimensions = 3, or track each slice as a run with "
                f"--axes {labels.replace('Z', 'R').replace('K', 'C')}."
            )
        raise _ask(stored, "TZYX, RTYX or TCYX")
    notes = []
    if stacks and letters[stacks[0]] != "T":
        what = {"Z": "slices", "C": "channels", "?": "rows" if rank == 1 else "images"}[
            letters[stacks[0]]
        ]
        notes.append(f"Took the {stored.shape[stacks[0]]} {what} of {stored.name} as time.")
        letters[stacks[0]] = "T"
    return "".join(letters), notes


def _guessed(stored: Stored, request: Request) -> str:
    rank = len(stored.shape)
    if request.rank in (1, 3):
        return _of_rank(stored, request)
    if not request.sensors and rank == 4 and _is_colour(stored):
        return "TYXK"
    if not request.sensors and rank == 4 and stored.habit == "last" and _is_colour(stored, 2):
        return "YXKT"
    dropped = _single(stored)[: max(0, rank - (2 if request.sensors else 3))]
    if request.sensors and rank == 3 and request.frame_shape == stored.shape[1:2]:
        dropped = [i for i in dropped if i == 2]

    def padded(letters: str) -> str:
        rest = iter(letters)
        return "".join("1" if i in dropped else next(rest) for i in range(rank))

    match rank - len(dropped), request.sensors:
        case 2, True:
            options = ["TS", "ST"]
        case 3, True:
            options = ["TSV"]
        case 2, False if stored.dtype.kind == "c" and request.rank is None:
            options = ["TX"]
        case 2, False:
            options = ["TS"] if request.frame_shape is None else ["YX", "TF", "TS"]
        case 3, False:
            options = ["TYX", "YXT"] + ["YTX"] * (stored.time_axis == 1)
        case 4, False if request.frame_shape is not None:
            options = ["TYXV"]
        case ((0 | 1), _):
            raise InputError(
                f"{stored.name} holds one row of {math.prod(stored.shape)} values, not frames. "
                "A recording has an axis of time and one of sensors, or two of rows and columns."
            )
        case _:
            raise _ask(stored, "RTS" if request.sensors else "TZYX, RTYX or TYXC")
    if stored.habit == "last":
        options.sort(key=lambda letters: letters[-1] != "T")
    options = [padded(letters) for letters in options]
    if stored.stream is not None:
        options = [letters for letters in options if letters[0] == "T"]
    options = [letters for letters in options if letters.find("T") == stored.time_axis] or options
    fitting = [letters for letters in options if _fits(stored.shape, letters, request)]
    if not fitting and "V" in options[0]:
        raise _ask(stored, "RTS or TSV" if request.sensors else "RTYX or TYXV")
    if len(fitting) > 1 and request.frame_shape is None and stored.habit != "always first":
        # Square frames are common, so they cast doubt on the format's habit.
        usual, other = (frame_of(stored.shape, letters) for letters in fitting[:2])
        if len(usual) == 2 and usual[0] != usual[1] and other[0] == other[1]:
            raise _ask(stored, "TYX for time first or YXT for time last")
    return (fitting or options)[0]


def _of_rank(stored: Stored, request: Request) -> str:
    """The letters of a profile or a volume."""
    space = "X" if request.rank == 1 else "ZYX"
    dropped = _single(stored)[: max(0, len(stored.shape) - len(space) - 1)]
    if len(stored.shape) - len(dropped) != len(space) + 1:
        raise _ask(stored, f"T{space} or RT{space}, for the model's grid of {len(space)} axes")
    options = []
    for letters in (f"T{space}", f"{space}T")[:: -1 if stored.habit == "last" else 1]:
        rest = iter(letters)
        options.append(
            "".join("1" if i in dropped else next(rest) for i in range(len(stored.shape)))
        )
    options = [letters for letters in options if stored.stream is None or letters[0] == "T"]
    options = [letters for letters in options if letters.find("T") == stored.time_axis] or options
    return next(
        (letters for letters in options if _fits(stored.shape, letters, request)), options[0]
    )


def _is_colour(stored: Stored, axis: int = -1) -> bool:
    """Whether an axis clearly holds RGB or RGBA: as bytes, or as three copies of one grey."""
    shape, axis = stored.shape, axis % len(stored.shape)
    if len(shape) < 4 or shape[axis] not in (3, 4) or min(shape[axis - 2 : axis]) <= 4:
        return False
    if stored.dtype == np.uint8:
        return True
    if math.prod(shape[axis - 2 : axis]) > MOST_CELLS:
        return False
    if stored.stream is not None:
        first = next(stored.stream(0))[None]
    else:
        assert stored.read is not None
        index = [p if axis - 2 <= i <= axis else slice(0, 1) for i, p in enumerate(whole(shape))]
        first = stored.read(tuple(index))
    red, green, blue = np.moveaxis(np.asarray(first), axis, 0)[:3]
    return all(np.array_equal(green, other, equal_nan=True) for other in (red, blue))
