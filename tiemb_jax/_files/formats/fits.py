"""FITS images and cubes."""

import collections
import contextlib
import dataclasses
import gzip
import os
import warnings
import weakref
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np

from tiemb_jax._errors import Caution, InputError
from tiemb_jax._files.formats.choice import chosen, listed, planes_beside
from tiemb_jax._files.formats.raw import RawArray, unpacked, whole_frames
from tiemb_jax._files.sky import Sky
from tiemb_jax._files.stored import Index, Request, Stored, decoding, library
from tiemb_jax._files.units import Units, seconds

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNCERTAINTIES = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
# Rubin's masks name their bits. These mark faults, and others mark the very sources that we seek.
_FAULTS = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA", "MP_INTRP")
_CLOCKS = ("TIME", "UTC", "TAI", "TT")
_DAYS = ("MJD-OBS", "MJD", "MJD-AVG", "JD")


def open_stored(path: Path, request: Request) -> Stored:
    """One image HDU, named by its number or its EXTNAME."""
    file = _plain(path)
    with contextlib.ExitStack() as stack:
        stack.enter_context(file)
        with warnings.catch_warnings(action="ignore"):  # They concern the style of headers.
            hdus = stack.enter_context(_hdus(path, file))
            images = _images(hdus)
        numbered = [key for key, hdu in images.items() if str(hdus.index(hdu)) == request.array]
        request = dataclasses.replace(request, array=numbered[0]) if numbered else request
        opened: list[str] = []

        def one(key: str) -> Stored:
            opened.append(key)
            return _image(path, file, images[key])

        stored = chosen(path, {key: hdu.shape for key, hdu in images.items()}, request, one)
        headers = [images[key].header for key in opened]
        if len(stored.shape) > len(images[opened[0]].shape):
            dates = np.array([_seconds(header) for header in headers], float)
            times = None if np.isnan(dates).all() else dates
            stored = dataclasses.replace(stored, times=times, tick=1.0, sky=Sky.of(headers))
        else:
            stored = dataclasses.replace(stored, planes=_planes(opened[0], images))
        # The list of HDUs closes the file when it goes, so it has to live as long.
        weakref.finalize(stored.read, stack.pop_all().close)
    return stored


def _image(path: Path, file: IO[bytes], hdu: Any) -> Stored:
    dtype, shape = np.dtype(_TYPES[hdu.header["BITPIX"]]), hdu.shape
    notes: tuple[str, ...] = ()
    read: Callable[[Index], np.ndarray]
    offset = hdu.fileinfo()["datLoc"]
    if hasattr(hdu, "compression_type"):
        read = hdu.section.__getitem__
    else:
        shape, notes = whole_frames(path, shape, dtype, os.fstat(file.fileno()).st_size - offset)
        read = RawArray(path, file, offset, shape, dtype)
    dtype, physical = _scaling(path, hdu.header, dtype)
    kinds = [str(hdu.header.get(f"CTYPE{n}", "")).upper() for n in range(len(shape), 0, -1)]
    axis = next((i for i, kind in enumerate(kinds) if kind in _CLOCKS), None)
    own = 0 if axis is None else len(shape) - axis
    step = seconds(hdu.header.get(f"CDELT{own}"), hdu.header.get(f"CUNIT{own}", "s"))
    return Stored(
        str(path),
        shape,
        dtype,
        lambda index: physical(read(index)),
        time_axis=axis,
        units=Units.of(interval=step),
        notes=notes,
        sky=Sky.of([hdu.header]) if len(shape) == 3 else None,
    )


def _planes(key: str, images: dict[str, Any]) -> dict[str, str]:
    """astropy's CCDData calls every kind of uncertainty UNCERT, and says in UTYPE which it is."""
    planes = planes_beside(key, {name: hdu.shape for name, hdu in images.items()})
    return {
        _UNCERTAINTIES.get(images[n].header.get("UTYPE"), kind): n for kind, n in planes.items()
    }


def survey(
    paths: list[Path], array: str | None
) -> tuple[str | None, np.ndarray | None, Sky | None, list[str]]:
    """For a folder of frames: the HDU to read, each frame's seconds, the sky, and any notes."""
    notes: list[str] = []
    times, headers = list[float | None](), list[Any]()
    for path in paths:
        quiet = warnings.catch_warnings(action="ignore")
        with decoding(path), _plain(path) as file, quiet, _hdus(path, file) as hdus:
            images = _images(hdus)
            if array is None and len(images) > 1:
                # The science image comes first by convention, before its variance and mask.
                array = "SCI" if "SCI" in images else next(iter(images))
                shapes = listed({key: hdu.shape for key, hdu in images.items()})
                notes.append(
                    f"Took HDU {array} of each file, of {shapes}. Give --array for another."
                )
            stamps = (_seconds(hdu.header) for hdu in (hdus[0], *images.values()))
            times.append(next((stamp for stamp in stamps if stamp is not None), None))
            named = (
                hdu for key, hdu in images.items() if array in (None, key, str(hdus.index(hdu)))
            )
            header = next(named, hdus[0]).header.copy()
            header.extend(hdus[0].header, unique=True)
        if headers or (len(times) == 1 and Sky.of([header])):
            headers.append(header)
    if 0 < times.count(None) < len(times):
        lacking = paths[times.index(None)].name
        notes.append(Caution(f"{lacking} has no date, so no file's was used. Give --times."))
    return (
        array,
        None if None in times else np.array(times),
        Sky.of(headers) if headers else None,
        notes,
    )


def _plain(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        if file.read(2) == b"\x1f\x8b":
            with gzip.open(path) as packed:
                return unpacked(path, packed)
    return path.open("rb")


def _hdus(path: Path, file: IO[bytes]) -> Any:
    fits = library(path, "astropy.io.fits", "fits")
    # astropy takes the mode from the file, and a temporary one is open for writing too.
    own = open(file.fileno(), "rb", closefd=False)  # noqa: SIM115
    return fits.open(own, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)


def _images(hdus: Any) -> dict[str, Any]:
    names = collections.Counter(hdu.name for hdu in hdus)
    return {
        hdu.name if hdu.name and names[hdu.name] == 1 else f"{hdu.name}{number}": hdu
        for number, hdu in enumerate(hdus)
        if hdu.is_image and hdu.shape
    }


def _scaling(
    path: Path, header: Any, raw: np.dtype
) -> tuple[np.dtype, Callable[[np.ndarray], np.ndarray]]:
    """The type of BZERO + BSCALE * value, and that function. BLANK values are masked.

    astropy's own scaling ignores BLANK in unsigned images.
    """
    factor, zero = _number(path, header, "BSCALE", 1), _number(path, header, "BZERO", 0)
    blank = header.get("BLANK") if raw.kind in "iu" else None
    faults = sum(1 << header[key] for key in _FAULTS if key in header) * (raw.kind in "iu")
    shifted = {(8, -128): "i1", (16, 2**15): "u2"}.get((header["BITPIX"], zero))
    if (factor, zero) == (1, 0):
        dtype = raw
    else:
        dtype = np.dtype(shifted) if factor == 1 and shifted else np.result_type(raw, np.float32)

    def physical(block: np.ndarray) -> np.ndarray:
        values = block & faults if faults else block
        if (factor, zero) != (1, 0):
            values = (block.astype(np.float64) * factor + zero).astype(dtype)
        return values if blank is None else np.ma.array(values, mask=block == blank)

    return dtype, physical


def _number(path: Path, header: Any, key: str, usual: float) -> Any:
    try:
        return float(str(header.get(key, usual)).upper().replace("D", "E"))
    except ValueError:
        raise InputError(f"{key} of {path} is '{header[key]}', not a number. Correct it.") from None


def _seconds(header: Any) -> float | None:
    # The date comes first, because day numbers are often rounded to a second or so.
    date = str(header.get("DATE-OBS", ""))
    clock = next((header[key] for key in ("TIME-OBS", "UT", "UTC-OBS") if key in header), None)
    date += f"T{clock}" if clock and "T" not in date else ""
    if "T" in date:
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp()
    days = (header.get(key) for key in _DAYS)
    return next((day * 86400.0 for day in days if isinstance(day, int | float)), None)
