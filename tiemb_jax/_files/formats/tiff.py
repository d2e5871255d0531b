"""Plain, ImageJ, OME and Big TIFF."""

import contextlib
import dataclasses
import logging
import math
import re
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.choice import choose_array
from tiemb_jax._files.formats.raw import RawArray, whole_frames
from tiemb_jax._files.formats.tiff_meaning import ome_images, shown, with_meaning
from tiemb_jax._files.stored import (
    Request,
    Shape,
    Stored,
    by_planes,
    check_cells,
    damaged,
    joined_in_time,
    library,
    stopped_early,
)

_LABELS = {"T": "T", "Y": "Y", "X": "X", "Z": "Z", "C": "C", "S": "K", "R": "P", "P": "P", "M": "P"}
_DAMAGE = re.compile(
    r"invalid page offset|invalid offset to first|corrupted|failed to reshape|missing|"
    r"failed to read|does not match|circular",
    re.IGNORECASE,
)


def open_stored(path: Path, request: Request) -> Stored:
    """One series of images, or several that were written one after another."""
    with contextlib.ExitStack() as stack, _watching() as troubles:
        tiff = stack.enter_context(tifffile.TiffFile(path))
        if not tiff.pages:
            raise damaged(path, "it holds no image")
        check_cells(path, (tiff.pages.first.imagelength, tiff.pages.first.imagewidth))
        tiff.filehandle.set_lock(True)
        stored = _frames(path, tiff, request)
        if troubles and not any("stops early" in note for note in stored.notes):
            stored = _what_is_left(path, tiff, stored, troubles[0])
        weakref.finalize(stored.read, stack.pop_all().close)
    return stored


@contextlib.contextmanager
def _watching() -> Iterator[list[str]]:
    """tifffile only logs that a file is cut, and carries on with the pages that it has."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if _DAMAGE.search(message := record.getMessage()) and "TiffTag" not in message:
            messages.append(re.sub(r"<tifffile[^>]*> ", "", message))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)


def _what_is_left(path: Path, tiff: Any, stored: Stored, trouble: str) -> Stored:
    """The whole frames of a cut file, unless its pages are of several slices or channels."""
    header, first = tiff.imagej_metadata or {}, tiff.pages.first
    if sum(header.get(key, 1) > 1 for key in ("channels", "slices", "frames")) > 1:
        raise damaged(path, trouble)
    if len(tiff.pages) == 1 and header.get("images", 1) > 1 and first.is_final:
        dtype, offset = first.dtype.newbyteorder(tiff.byteorder), first.dataoffsets[0]
        claimed = header["images"], *first.shape
        shape, notes = whole_frames(path, claimed, dtype, tiff.filehandle.size - offset)
        read = RawArray(path, path.open("rb"), offset, shape, dtype)
        stored = Stored(
            str(path), shape, dtype, read, labels=_labels("I" + first.axes, shape), notes=notes
        )
        return with_meaning(stored, tiff, 0)
    if len(stored.shape) != len(first.shape) + 1 or tiff.is_shaped or tiff.is_ome:
        raise damaged(path, trouble)
    return dataclasses.replace(stored, notes=(*stored.notes, stopped_early(path, stored.shape[0])))


def _frames(path: Path, tiff: Any, request: Request) -> Stored:
    series = tiff.series
    if request.array is None and _in_pieces(path, tiff):
        parts = [_series(path, tiff, own) for own in series]
        stored = joined_in_time(parts, len(str(parts[0].labels).lstrip("?TZC")))
        notes = (f"Joined the {len(series):,} series of {path} in time. Give --array for one.",)
        single = all(part.shape == stored.shape[1:] for part in parts)
        return with_meaning(dataclasses.replace(stored, notes=() if single else notes), tiff, -1)
    named = [str(i) for i, own in enumerate(series) if own.name == request.array]
    shapes = {str(i): own.shape for i, own in enumerate(series)}
    key, found = (named[0], ()) if named else choose_array(path, shapes, request)
    stored = _series(path, tiff, series[int(key)])
    return with_meaning(dataclasses.replace(stored, notes=(*found, *stored.notes)), tiff, int(key))


def _in_pieces(path: Path, tiff: Any) -> bool:
    """Whether the series are like frames or stacks of them, and not places or channels."""

    def frame(own: Any) -> tuple[Shape, Any]:
        labels = _own_labels(own)
        return own.shape[len(labels) - len(labels.lstrip("?T")) :], own.dtype

    series = tiff.series
    if len(series) < 2 or len(set(map(frame, series))) > 1 or len(frame(series[0])[0]) > 3:
        return False
    if not tiff.is_ome:
        return all(len(own.shape) <= len(frame(own)[0]) + 1 for own in series) and not any(
            set(_own_labels(own)) & set("ZC") for own in series
        )
    planes = (image.find("{*}Plane") for image in ome_images(tiff.ome_metadata))
    places = {(own.get("PositionX"), own.get("PositionY")) for own in planes if own is not None}
    if len(places) > 1:
        raise InputError(
            f"{path} holds {len(series)} stage positions, which are not time. "
            f"Choose one with --array, from 0 to {len(series) - 1}."
        )
    return all(own.axes in ("YX", "YXS") for own in series)


def _labels(axes: str, shape: Shape) -> str:
    return "".join(
        "C" if axis == "S" and size > 4 else _LABELS.get(axis, "?")
        for axis, size in zip(axes, shape, strict=True)
    )


def _own_labels(series: Any) -> str:
    labels = _labels(series.axes, series.shape)
    # tifffile saves a stack of three or four frames as colour planes.
    return "?YX" if series.kind == "shaped" and labels == "KYX" else labels


def _series(path: Path, tiff: Any, series: Any) -> Stored:
    shape, labels, first = series.shape, _own_labels(series), series.keyframe
    if (
        series.dataoffset is None
        or series.is_multifile
        or shown(tiff, first)
        or len(tiff.series) > 99
    ):
        return _paged(path, tiff, series, labels)
    dtype = series.dtype.newbyteorder(tiff.byteorder)
    shape, notes = whole_frames(path, shape, dtype, tiff.filehandle.size - series.dataoffset)
    read = RawArray(path, path.open("rb"), series.dataoffset, shape, dtype)
    return Stored(str(path), shape, dtype, read, labels=labels, notes=notes)


def _paged(path: Path, tiff: Any, pages: Any, labels: str) -> Stored:
    shape, first, dtype = pages.shape, pages.keyframe, pages.dtype
    check_cells(path, (first.imagedepth, first.imagelength, first.imagewidth))
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        library(path, "imagecodecs", "codecs")
    split = next((i for i in range(len(shape)) if math.prod(shape[i:]) == first.size), None)
    if split is None or math.prod(shape[:split]) != len(pages):
        raise damaged(path, f"its {len(pages)} pages do not make up the shape in its header")
    meaning, inner = shown(tiff, first), shape[split:]

    def is_whole(number: int) -> bool:
        if (page := pages[number]) is None or not any(page.databytecounts):
            return False
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        return bool(max(ends) <= page.parent.filehandle.size)

    def plane(number: int) -> np.ndarray:
        with tiff.filehandle.lock, contextlib.ExitStack() as stack:
            if not is_whole(number):
                raise damaged(path, f"page {number} is missing")
            page = pages[number]
            if (handle := page.parent.filehandle).closed:  # Other files of an OME series are.
                handle.open()
                stack.callback(handle.close)
            values = page.asarray(maxworkers=1).reshape(inner)
            return values if meaning is None else meaning(page, values)

    whole_pages = next((n for n in range(len(pages), 0, -1) if is_whole(n - 1)), 0)
    notes: tuple[str, ...] = ()
    if whole_pages < len(pages):
        if (held := whole_pages // math.prod(shape[1:split])) < 2 or labels[0] == "C":
            raise damaged(path, f"page {whole_pages} is missing or runs past the end of the file")
        shape, notes = (held, *shape[1:]), (stopped_early(path, held, shape[0]),)
    if meaning is not None:
        example = plane(0)
        labels += "K" * (example.ndim - len(inner))
        shape, dtype = (*shape[:split], *example.shape), example.dtype
    return Stored(
        str(path), shape, dtype, by_planes(shape[:split], plane), labels=labels, notes=notes
    )
