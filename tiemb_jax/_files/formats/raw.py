"""Blocks of an uncompressed array in a file.

These are plain reads, because every page of a memory map that is touched stays resident.
"""

import math
import os
import shutil
import tempfile
import threading
import weakref
from typing import IO, Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import MOST_FRAMES, Index, Shape, damaged, sized, stopped_early

_PIECE_BYTES = 2**22
_GAP_BYTES = 2**16


class RawArray:
    """`read` for an array at an offset in an open file, which it closes in the end."""

    def __init__(
        self,
        name: object,
        file: IO[bytes],
        offset: int,
        shape: Shape,
        dtype: np.dtype,
        fortran: bool = False,
    ) -> None:
        weakref.finalize(self, file.close)
        self._name, self._offset, self._dtype, self._fortran = name, offset, dtype, fortran
        self._file: Any = file
        self._lock = threading.Lock()
        check_length(name, shape, dtype, file.seek(0, os.SEEK_END) - offset)
        shape = shape[::-1] if fortran else shape
        self._strides = [math.prod(shape[i + 1 :]) * dtype.itemsize for i in range(len(shape))]

    def __call__(self, index: Index) -> np.ndarray:
        index = index[::-1] if self._fortran else index
        block = np.empty([part.stop - part.start for part in index], self._dtype)
        offset = sum(part.start * stride for part, stride in zip(index, self._strides, strict=True))
        with self._lock:
            self._fill(block, self._offset + offset)
        return block.T if self._fortran else block

    def _fill(self, block: np.ndarray, offset: int) -> None:
        reaches = [(n - 1) * stride for n, stride in zip(block.shape, self._strides, strict=True)]
        span = sum(reaches) + block.itemsize
        if span == block.nbytes:
            self._read(block.reshape(-1).view(np.uint8), offset)
            return
        axis = next(i for i, size in enumerate(block.shape) if size > 1)
        stride = self._strides[axis]
        if span <= _PIECE_BYTES and stride - (span - reaches[axis]) <= _GAP_BYTES:
            piece = np.empty(span, np.uint8)
            self._read(piece, offset)
            block[...] = np.ndarray(block.shape, block.dtype, piece, strides=self._strides)
            return
        half = block.shape[axis] // 2
        first, second = np.split(block, [half], axis)
        self._fill(first, offset)
        self._fill(second, offset + half * stride)

    def _read(self, into: np.ndarray, offset: int) -> None:
        self._file.seek(offset)
        if self._file.readinto(into) != into.size:
            raise damaged(self._name, "it became shorter while it was read")


def whole_frames(
    name: object, shape: Shape, dtype: np.dtype, length: int
) -> tuple[Shape, tuple[str, ...]]:
    """The shape of as many entries of a stack's first axis as so many bytes hold, and a note."""
    if len(shape) < 3 or min(shape) < 1 or shape[0] > MOST_FRAMES:
        return shape, ()
    held = length // (math.prod(shape[1:]) * dtype.itemsize)
    if not 1 < held < shape[0]:
        return shape, ()
    return (held, *shape[1:]), (stopped_early(name, held, shape[0]),)


def check_length(name: object, shape: Shape, dtype: np.dtype, length: int) -> None:
    """Refuse a header that claims more than the file holds."""
    needed = math.prod(shape) * dtype.itemsize
    if needed > length or min(shape, default=0) < 0:
        raise damaged(
            name,
            f"its header claims {sized(shape)} values in {needed:,} bytes, "
            f"but {max(length, 0):,} follow",
        )


def unpacked(name: object, packed: Any, length: int = 0) -> IO[bytes]:
    """A temporary file with the rest of a compressed stream, which allows no quick seeking."""
    if length > shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(
            f"{name} unpacks to {length:,} bytes, more than is free in {tempfile.gettempdir()}. "
            "Set TMPDIR to a larger disk, or save it uncompressed."
        )
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        shutil.copyfileobj(packed, file)
        file.seek(0)
    except BaseException:
        file.close()
        raise
    return file
