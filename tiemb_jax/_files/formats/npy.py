"""NumPy's .npy and .npz files."""

import functools
import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.choice import chosen
from tiemb_jax._files.formats.raw import RawArray, check_length, unpacked, whole_frames
from tiemb_jax._files.stored import Request, Shape, Stored, damaged
from tiemb_jax._files.values import is_numeric


def open_stored(path: Path, request: Request) -> Stored:
    """The array of a .npy file, or the frames in an archive."""
    with path.open("rb") as file:
        start = file.read(2)
        if start == b"PK":
            return _archive(path, request)
        if start[:1] == b"\x80":
            raise _pickled(path)
        if request.array is not None:
            raise InputError(f"{path} holds only one array. Leave out --array.")
        file.seek(0)
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise _pickled(path)
    notes: tuple[str, ...] = ()
    if not fortran:
        shape, notes = whole_frames(path, shape, dtype, path.stat().st_size - offset)
    read = RawArray(path, path.open("rb"), offset, shape, dtype, fortran)
    return Stored(str(path), shape, dtype, read, fortran=fortran, notes=notes)


def _pickled(path: Path) -> InputError:
    return InputError(
        f"{path} holds pickled Python objects, which are never loaded because they can run code. "
        "Save the frames as one array of numbers."
    )


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


def _archive(path: Path, request: Request) -> Stored:
    if not zipfile.is_zipfile(path):
        raise damaged(path, "the archive has no index at its end")
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
        shapes = {key: shape for key, (shape, _, dtype) in headers.items() if is_numeric(dtype)}
        objects = [key for key, (_, _, dtype) in headers.items() if dtype.hasobject]
        if objects and (not shapes or request.array in objects):
            raise _pickled(path)
        stamps = {key: shape for key, (shape, _, dtype) in headers.items() if dtype.kind in "mMSU"}
        return chosen(path, shapes, request, functools.partial(_member, path, archive), stamps)


def _member(path: Path, archive: zipfile.ZipFile, key: str) -> Stored:
    info = archive.getinfo(f"{key}.npy")
    with archive.open(info) as member:
        shape, fortran, dtype = _header(member)
        offset = member.tell()
        check_length(path, shape, dtype, info.file_size - offset)
        if info.compress_type != zipfile.ZIP_STORED:
            file, offset = unpacked(path, member, info.file_size), 0
        else:
            # The data follow a local header of 30 bytes, which ends with two lengths to skip.
            file = path.open("rb")
            file.seek(info.header_offset + 26)
            offset += info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    read = RawArray(path, file, offset, shape, dtype, fortran)
    return Stored(str(path), shape, dtype, read, fortran=fortran)
