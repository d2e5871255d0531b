"""Zeiss's CZI."""

import itertools
import struct
import weakref
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import Request, Stored, by_entries, check_cells, library
from tiemb_jax._files.units import Units, micrometres, seconds

_EVEN = "{} holds no time for each frame. Give --times if they are unevenly spaced."
_SEGMENT = 32
"""The bytes that head each part of the file."""
_DIRECTORY = _SEGMENT + 72
"""Where the file says where it lists its attachments."""
_CONTENT = _SEGMENT + 256
"""Where the content starts, in that list and in an attachment."""
_ENTRY = struct.Struct("<12xq20x8s80x")
"""Where an attachment is, and its type."""


def open_stored(path: Path, request: Request) -> Stored:
    """One scene, with its tiles put together."""
    file = library(path, "pylibCZIrw.czi", "microscopes").CziReader(str(path))

    def plane(at: dict[str, int]) -> np.ndarray:
        place = {axis: box[axis][0] + index for axis, index in (chosen | at).items()}
        values = file.read(roi=tuple(area), plane=place, scene=scene)
        return values[..., 0] if values.shape[2] == 1 else values[..., ::-1]

    weakref.finalize(plane, file.close)
    box, scenes = file.total_bounding_box, file.scenes_bounding_rectangle
    sizes = {
        a: stop - start for a, (start, stop) in box.items() if a not in "XY" and stop - start > 1
    }
    others = {axis: sizes.pop(axis) for axis in list(sizes) if axis not in "TZC"}
    scene, chosen = _choice(path, request.array, list(scenes), others)
    area = file.total_bounding_rectangle if scene is None else scenes[scene]
    check_cells(path, (area.h, area.w))
    firsts = [plane({"C": channel}) for channel in range(sizes.get("C", 1))]
    dtype = np.result_type(*firsts)
    sizes |= dict(zip(("Y", "X", "K"), firsts[0].shape, strict=False))
    header = ElementTree.fromstring(file.raw_metadata)
    sides = {
        axis: micrometres(header.findtext(f".//Scaling//Distance[@Id='{axis.upper()}']/Value"), "m")
        for axis in "xyz"
    }
    interval = seconds(header.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    times = _time_stamps(path) if "T" in sizes else None
    return Stored(
        str(path),
        tuple(sizes.values()),
        dtype,
        by_entries(sizes, firsts[0].ndim, lambda at: plane(at).astype(dtype, copy=False)),
        labels="".join(sizes),
        times=times,
        tick=1.0,
        units=Units.of(**sides, interval=interval),
        notes=(_EVEN.format(path),) * ("T" in sizes and times is None),
    )


def _choice(
    path: Path, name: str | None, scenes: list[int], others: dict[str, int]
) -> tuple[int | None, dict[str, int]]:
    """The scene, and the place on the axes that are not time, such as phases and views."""
    choices: dict[str, tuple[int | None, dict[str, int]]] = {}
    for scene, *place in itertools.product(scenes or [0], *map(range, others.values())):
        at = dict(zip(others, place, strict=True))
        words = [str(scene)] * (len(scenes) > 1 or not at) + [f"{a}{k}" for a, k in at.items()]
        choices["".join(words)] = scene if scenes else None, at
    if name not in choices and (name is not None or len(choices) > 1):
        kind = "phases or views" if others else "scenes"
        raise InputError(f"{path} holds the {kind} {', '.join(choices)}. Choose one with --array.")
    return choices[name or next(iter(choices))]


def _time_stamps(path: Path) -> np.ndarray | None:
    """The seconds of each frame. They are in an attachment, which Zeiss's library does not give."""
    with path.open("rb") as file:

        def read(start: int, size: int) -> bytes:
            file.seek(start)
            return file.read(size)

        def number(start: int, size: int = 4) -> int:
            return int.from_bytes(read(start, size), "little")

        if not (directory := number(_DIRECTORY, 8)):
            return None
        entries = read(directory + _CONTENT, number(directory + _SEGMENT) * _ENTRY.size)
        for start, kind in _ENTRY.iter_unpack(entries):
            if kind.rstrip(b"\0") == b"CZTIMS":
                return np.frombuffer(read(start + _CONTENT + 8, 8 * number(start + _CONTENT + 4)))
    return None
