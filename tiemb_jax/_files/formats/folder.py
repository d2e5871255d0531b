"""A folder with one file for each frame."""

import dataclasses
import fnmatch
import itertools
from collections import defaultdict
from pathlib import Path

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.detect import format_by_name, open_path
from tiemb_jax._files.formats.names import by_value, number_pattern, numbers_in
from tiemb_jax._files.stored import Request, Stored, by_planes, check_cells, sized, whole

_FORMATS = ("tiff", "image", "fits", "npy")
_LONGEST_GAP = 20


def open_stored(path: Path, request: Request) -> Stored:
    """The frames of a folder in natural order. `request.array` is a pattern, or a FITS HDU."""
    pattern = request.array if request.array and set(request.array) & set("*?") else None
    names, notes = _frame_names(path, pattern)
    each = Request(array=None if pattern else request.array)
    if len(names) == 1:
        only = open_path(path / names[0], dataclasses.replace(request, array=each.array))
        return dataclasses.replace(only, notes=(*notes, *only.notes))
    times = sky = tick = None
    if format_by_name(Path(names[0])) == "fits":
        from tiemb_jax._files.formats.fits import survey

        hdu, times, sky, found = survey([path / name for name in names], each.array)
        if times is not None and (np.diff(times) < 0).any() and len(set(times)) == len(times):
            names = [names[i] for i in np.argsort(times)]
            hdu, times, sky, found = survey([path / name for name in names], each.array)
            found.append(f"Sorted the files of {path} by their dates, and not by their names.")
        each, notes, tick = Request(array=hdu), notes + found, None if times is None else 1.0
    if times is None:
        times, found = _numbering(names)
        notes += found
    first = open_path(path / names[0], each)
    labels = first.labels or ("S" if len(first.shape) == 1 else "YX")
    if len(labels) != len(first.shape) or any(
        label in "TZ?" and size > 1 for label, size in zip(labels, first.shape, strict=True)
    ):
        raise InputError(
            f"{first.name} holds {sized(first.shape)} values, not one frame. "
            "Name one file, or join the files into one stack."
        )
    check_cells(first.name, first.shape[:2])
    shape, dtype = first.shape, first.dtype

    def plane(number: int) -> np.ndarray:
        frame = open_path(path / names[number], each)
        if frame.shape != shape or frame.dtype.name != dtype.name or frame.read is None:
            raise InputError(
                f"{frame.name} is {sized(frame.shape)} of {frame.dtype.name}, but {names[0]} is "
                f"{sized(shape)} of {dtype.name}. Move it out of the folder, or save it alike."
            )
        return frame.read(whole(shape))

    return Stored(
        str(path),
        (len(names), *shape),
        dtype,
        by_planes((len(names),), plane),
        labels="T" + labels.replace("T", "?"),
        times=times,
        tick=tick,
        units=first.units._replace(z=None),
        notes=tuple(notes),
        planes={} if pattern else first.planes,
        sky=sky,
    )


def frame_files(folder: Path) -> list[Path]:
    """The files of a folder that could be frames."""
    return [
        file
        for file in folder.iterdir()
        if format_by_name(file) in _FORMATS
        and not file.name.startswith((".", "~"))
        and not file.is_dir()
    ]


def _frame_names(path: Path, pattern: str | None) -> tuple[list[str], list[str]]:
    """The largest family of names that differ only in their numbers."""
    wanted = (pattern or "*").lower()
    names = [f.name for f in frame_files(path) if fnmatch.fnmatchcase(f.name.lower(), wanted)]
    if not names:
        what = f"files that match --array {pattern}" if pattern else "TIFF, PNG, BMP or FITS files"
        raise InputError(f"{path} holds no {what}. Name the folder of frames, or one file.")
    names = by_value(names)
    if pattern:
        return names, []
    families, numbers = defaultdict(list), number_pattern(names)
    for name in names:
        families[numbers.sub("*", name.lower()).replace(".tiff", ".tif")].append(name)
    ranked = sorted(families, key=lambda key: -len(families[key]))
    chosen = families[ranked[0]]
    if len(chosen) == 1 and len({Path(key).suffix for key in families}) == 1:
        return names, [f"Read the files of {path} in the order of their names."][: len(names) - 1]
    if len(ranked) > 1 and len(families[ranked[1]]) * 2 > len(chosen):
        found = ", ".join(f"{key} ({len(families[key])} files)" for key in ranked[:10])
        raise InputError(
            f"{path} holds several series: {found}. Choose one, as in --array '{ranked[0]}'."
        )
    strays = [name for key in ranked[1:] for name in families[key]]
    if not strays:
        return chosen, []
    more = f" and {len(strays) - 3} more" if len(strays) > 3 else ""
    return chosen, [f"Ignored {', '.join(strays[:3])}{more} in {path}: not named like the frames."]


def _numbering(names: list[str]) -> tuple[np.ndarray | None, list[str]]:
    """The numbers in the names as times, where they count frames and a few are missing."""
    pattern = number_pattern(names)
    numbers = [numbers_in(name, pattern) for name in names]
    if len({len(row) for row in numbers}) > 1:
        return None, []
    varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    if len(varying) > 1:
        return None, [
            f"Read {names[0]}, {names[1]} and so on as consecutive frames, though several numbers "
            "in the names vary. If they mix channels or cameras, give a pattern with --array."
        ]
    steps = [round(b - a, 9) for column in varying for a, b in itertools.pairwise(column)]
    if len(set(steps)) <= 1:
        return None, []
    at = steps.index(max(steps))
    jump = f"The numbering jumps from {names[at]} to {names[at + 1]}"
    # A longer jump may be a clock's, as from 1259 to 1300.
    if np.median(steps) == min(steps) == 1 and max(steps) <= _LONGEST_GAP:
        return np.cumsum([0, *steps]), [f"{jump}, so the numbers serve as time stamps."]
    return None, [f"{jump}, which were read as consecutive. Give --times if frames are missing."]
