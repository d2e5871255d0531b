"""Zeiss's CZI."""

import weakref
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import Request, Stored, by_entries, check_cells, library
from tiemb_jax._files.units import Units, micrometres, seconds

_EVEN = "Did not read the time of each frame of {}. Give --times if they are unevenly spaced."


def open_stored(path: Path, request: Request) -> Stored:
    """One scene, with its tiles put together."""
    file = library(path, "pylibCZIrw.czi", "microscopes").CziReader(str(path))

    def plane(at: dict[str, int]) -> np.ndarray:
        place = {axis: box[axis][0] + index for axis, index in at.items()}
        values = file.read(roi=tuple(area), plane=place, scene=scene)
        return values[..., 0] if values.shape[2] == 1 else values[..., ::-1]

    weakref.finalize(plane, file.close)
    box, scenes = file.total_bounding_box, file.scenes_bounding_rectangle
    names = {str(number): number for number in scenes} or {"0": None}
    if request.array not in names and (request.array is not None or len(names) > 1):
        raise InputError(f"{path} holds the scenes {', '.join(names)}. Choose one with --array.")
    scene = names[request.array or next(iter(names))]
    area = file.total_bounding_rectangle if scene is None else scenes[scene]
    check_cells(path, (area.h, area.w))
    sizes = {
        a: stop - start for a, (start, stop) in box.items() if a not in "XY" and stop - start > 1
    }
    first = plane({})
    sizes |= dict(zip(("Y", "X", "K"), first.shape, strict=False))
    header = ElementTree.fromstring(file.raw_metadata)
    sides = {
        axis: micrometres(header.findtext(f".//Scaling//Distance[@Id='{axis.upper()}']/Value"), "m")
        for axis in "xyz"
    }
    interval = seconds(header.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    return Stored(
        str(path),
        tuple(sizes.values()),
        first.dtype,
        by_entries(sizes, first.ndim, plane),
        labels="".join(axis if axis in "TZCYXK" else "?" for axis in sizes),
        units=Units.of(**sides, interval=interval),
        notes=(_EVEN.format(path),) * ("T" in sizes),
    )
