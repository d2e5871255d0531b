"""A short name for the content of models and arrays, the same in every process."""

import dataclasses
import functools
import hashlib
import math
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax._files.recording import Recording
from tiemb_jax._files.text import PathLike
from tiemb_jax._models.protocols import Birth, Geometry, Motion, Noise, Signal


def fingerprint(value: Any) -> str:
    """A digest of nested dataclasses, containers, arrays and functions."""
    digest = hashlib.sha256()
    for piece in _pieces(value, ()):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:20]


def content_digest(path: PathLike) -> str:
    """A digest of the bytes of a file, or of the files in a folder that could be frames."""
    path, digests = Path(path), []
    nested = any((path / mark).is_file() for mark in ("zarr.json", ".zgroup", ".zarray"))
    for part in sorted(path.rglob("*") if nested else path.iterdir()) if path.is_dir() else [path]:
        if part == path or (part.is_file() and part.suffix.lower() not in (".csv", ".toml")):
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return fingerprint(digests)


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[bytes]:
    if id(value) in within:
        return
    within = (*within, id(value))
    parts: Any = None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Fields at their defaults are left out, so that a field added later changes no digest.
        fields = ((f, getattr(value, f.name)) for f in dataclasses.fields(value))
        parts = [type(value).__name__, *((f.name, v) for f, v in fields if not _is_default(f, v))]
        parts += _own_code(type(value))
    elif isinstance(value, dict):
        parts = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, types.FunctionType):
        parts = [
            value.__code__,
            value.__defaults__,
            [c.cell_contents for c in value.__closure__ or ()],
        ]
    elif isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_consts, value.co_names]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    if parts is not None:
        yield f"({len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, within)
    elif hasattr(value, "shape") and not isinstance(value, type | types.ModuleType):
        array = np.asarray(value)
        yield f"{array.shape}{array.dtype.str}".encode()
        yield repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    else:
        yield str(getattr(value, "__name__", None) or repr(value)).encode()


def _own_code(kind: type) -> list[Any]:
    """The methods of a part of a model that a user wrote, since they decide its results."""
    if not issubclass(kind, Geometry | Signal | Noise | Motion | Birth):
        return []
    own = (vars(base) for base in kind.__mro__ if not base.__module__.startswith("tiemb_jax."))
    members = ((n, getattr(m, "fget", m)) for base in own for n, m in base.items() if n[:2] != "__")
    return [(name, member.__code__) for name, member in members if hasattr(member, "__code__")]


def recording_digest(recording: Recording) -> str:
    """A digest of the values and times of a recording, which costs one pass over it."""
    digest, size = hashlib.sha256(), max((1 << 20) // math.prod(recording.frame_shape), 1)
    for run in range(recording.runs or 1):
        for chunk in recording.chunks(run, 0, size):
            digest.update(chunk.tobytes())
    return fingerprint((digest.hexdigest(), recording.frame_shape, recording.runs, recording.times))


def _is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    default = field.default
    if isinstance(default, float) and isinstance(value, np.ndarray) and value.ndim == 0:
        return bool(value == value.dtype.type(default))
    return isinstance(value, str | int | float | None) and value == default
