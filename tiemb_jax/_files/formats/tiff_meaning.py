"""What the tags and the metadata of a TIFF file say its numbers mean."""

import dataclasses
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np
from PIL import Image
from tifffile import PHOTOMETRIC

from tiemb_jax._errors import Caution
from tiemb_jax._files.stored import Stored, whole
from tiemb_jax._files.units import Units, micrometres, seconds

_SPACES = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.YCBCR: "YCbCr"}
# ImageJ's calibrations 0 to 3 are polynomials.
_POLYNOMIALS = range(4)
# For each value of the tag Orientation: whether to swap the axes, and then the step along each.
_TURNS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1)}
_TURNS |= {7: (1, -1, -1), 8: (1, -1, 1)}


def shown(tiff: Any, page: Any) -> Callable[[Any, np.ndarray], np.ndarray] | None:
    """What turns the values of a page like this one into what it shows, unless they are that."""
    # In a microscope's file, a palette only colours the counts for the screen.
    counts, kind = tiff.is_imagej or tiff.is_ome or tiff.is_lsm or tiff.is_stk, page.photometric
    if kind == PHOTOMETRIC.PALETTE and not counts and not _is_ramp(page.colormap):
        return lambda own, values: _palette(own).T[values]
    if kind == PHOTOMETRIC.MINISWHITE and not counts and page.dtype.kind in "ub":
        return lambda _, values: ((1 << page.bitspersample) - 1 - values).astype(values.dtype)
    decoded = kind == PHOTOMETRIC.YCBCR and "JPEG" in page.compression.name
    if kind in _SPACES and page.dtype == np.uint8 and page.axes == "YXS" and not decoded:
        mode, size = _SPACES[kind], page.shape[1::-1]
        return lambda _, own: np.asarray(Image.frombytes(mode, size, own.tobytes()).convert("RGB"))
    return None


def _palette(page: Any) -> np.ndarray:
    colours = getattr(page, "colormap", None)
    colours = page.aspage().colormap if colours is None else colours
    return (colours >> 8 * int(colours.max() > 255)).astype(np.uint8)


def _is_ramp(colours: np.ndarray) -> bool:
    """Whether a palette rises evenly throughout."""
    rises = np.diff(colours.astype(float).sum(axis=0))
    return bool(rises.min() > 0 and np.ptp(rises) <= 0.01 * colours.max())


def with_meaning(stored: Stored, tiff: Any, series: int) -> Stored:
    """With the calibration, the orientation, the units and the times that the file gives."""
    first, header = tiff.pages.first, tiff.imagej_metadata or {}
    if tiff.is_ome:
        stored = _of_ome(stored, tiff.ome_metadata, series)
    elif header:
        x, y = (micrometres(1 / (n or 1), header.get("unit")) for n in first.resolution)
        z = micrometres(header.get("spacing"), header.get("zunit", header.get("unit")))
        interval = seconds(header.get("finterval"), header.get("tunit", "s"))
        units = Units.of(x=x, y=y, z=z, interval=interval)
        stored = _calibrated(dataclasses.replace(stored, units=units), header)
    elif tiff.is_lsm:
        sizes = {axis: 1e6 * tiff.lsm_metadata[f"VoxelSize{axis.upper()}"] for axis in "xyz"}
        times = tiff.lsm_metadata.get("TimeStamps")
        stored = dataclasses.replace(stored, units=Units.of(**sizes), times=times, tick=1.0)
    turn = _TURNS.get(int(first.tags.valueof("Orientation", 1)))
    return stored if turn is None else _upright(stored, *turn)


def _calibrated(stored: Stored, header: dict[str, Any]) -> Stored:
    if (function := header.get("cf")) is None or (read := stored.read) is None:
        return stored
    if function not in _POLYNOMIALS:
        note = Caution(f"Did not apply ImageJ's calibration of {stored.name}: it is no polynomial.")
        return dataclasses.replace(stored, notes=(*stored.notes, note))
    terms = [header.get(f"c{power}", 0) for power in range(function + 2)]
    signed = stored.dtype.itemsize == 2 and terms == [-32768, 1]
    dtype = np.dtype(np.int16 if signed else np.float32)

    def calibrated(index: Any) -> np.ndarray:
        return np.polyval(terms[::-1], read(index).astype(float)).astype(dtype)

    return dataclasses.replace(stored, dtype=dtype, read=calibrated)


def _upright(stored: Stored, swap: int, down: int, across: int) -> Stored:
    read, labels, shape = stored.read, str(stored.labels), list(stored.shape)
    assert read is not None
    y, x = labels.index("Y"), labels.index("X")
    if swap:
        shape[y], shape[x] = shape[x], shape[y]

    def turned(index: Any) -> np.ndarray:
        own = tuple(whole(stored.shape)[i] if i in (y, x) else part for i, part in enumerate(index))
        block = np.moveaxis(read(own), (x, y) if swap else (y, x), (0, 1))[::down, ::across]
        return np.moveaxis(block[index[y], index[x]], (0, 1), (y, x))

    units = stored.units._replace(x=stored.units.y, y=stored.units.x) if swap else stored.units
    notes = *stored.notes, f"Turned or mirrored the frames of {stored.name}, as its tags ask."
    return dataclasses.replace(stored, shape=tuple(shape), read=turned, units=units, notes=notes)


def ome_images(xml: str) -> list[ElementTree.Element]:
    """The element Pixels of each image."""
    try:
        return ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError:
        return []


def _of_ome(stored: Stored, xml: str, series: int) -> Stored:
    """`series` is -1 where each image is one frame."""
    images = ome_images(xml)
    if not (images := images if series < 0 else images[series : series + 1]):
        return stored
    own = images[0].attrib
    sizes = {
        axis: micrometres(own.get(f"PhysicalSize{name}"), own.get(f"PhysicalSize{name}Unit", "µm"))
        for axis, name in zip("xyz", "XYZ", strict=True)
    }
    interval = seconds(own.get("TimeIncrement"), own.get("TimeIncrementUnit", "s"))
    # Slices count as time where there is no other.
    key, times = "TheT" if int(own.get("SizeT", 1)) > 1 else "TheZ", dict[Any, Any]()
    for number, image in enumerate(images):
        for plane in image.iterfind("{*}Plane[@DeltaT]"):
            stamp = seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))
            times.setdefault((number, int(plane.get(key, 0))), stamp)
    stamps = np.array([times[at] for at in sorted(times)], float) if len(times) > 1 else None
    if stamps is not None and len(stamps) > stored.shape[0] and stored.notes:
        stamps = stamps[: stored.shape[0]]
    units = Units.of(**sizes, interval=interval)
    return dataclasses.replace(stored, units=units, times=stamps, tick=1.0)
