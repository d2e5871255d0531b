"""MATLAB's .mat files."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import matfile_version

from tiemb_jax._files.formats import hdf5
from tiemb_jax._files.formats.choice import chosen
from tiemb_jax._files.stored import Request, Stored, damaged, sized

_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# The format counts a variable's bytes in 32 bits.
_MOST_VALUES = 2**32


def open_stored(path: Path, request: Request) -> Stored:
    """One variable or field. Before v7.3 it can only be loaded whole."""
    with path.open("rb") as file:
        if file.read(516)[512:] == b"\x89HDF" or matfile_version(file)[0] == 2:
            return hdf5.open_stored(path, request, matlab=True)
        listing = whosmat(file)
        if not listing:
            raise damaged(path, "it holds no variables")
        for key, shape, _ in listing:
            if np.prod(shape, dtype=float) > _MOST_VALUES:
                raise damaged(path, f"its variable '{key}' claims {sized(shape)} values")
        types = {key: _TYPES[kind] for key, _, kind in listing if kind in _TYPES}
        shapes = {key: shape for key, shape, _ in listing if key in types}
        fields: dict[str, np.ndarray] = {}
        for key, shape, kind in listing:
            if kind == "struct" and shape == (1, 1):
                fields |= _fields(key, loadmat(file, variable_names=[key])[key])
        shapes |= {key: value.shape for key, value in fields.items()}

        def one(key: str) -> Stored:
            # MATLAB packs whole doubles as integers. `mat_dtype` would drop imaginary parts.
            if key not in fields:
                array = loadmat(file, variable_names=[key])[key]
                array = array if array.dtype.kind == "c" else array.astype(types[key], copy=False)
            elif (array := fields[key]).dtype.kind in "iu":
                top = key.partition("/")[0]
                array = _fields(top, loadmat(file, variable_names=[top], mat_dtype=True)[top])[key]
            read = array.__getitem__
            return Stored(str(path), array.shape, array.dtype, read, habit="last", fortran=True)

        return chosen(path, shapes, request, one)


def _fields(key: str, value: Any) -> dict[str, np.ndarray]:
    """The numeric arrays within a structure, named as in a v7.3 file."""
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.names and value.size == 1:
        inner = [_fields(f"{key}/{name}", value[name].item()) for name in value.dtype.names]
        return {name: array for fields in inner for name, array in fields.items()}
    return {key: value} if value.dtype.kind in "biufc" else {}
