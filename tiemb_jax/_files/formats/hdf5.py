"""HDF5, which also holds netCDF-4 and MATLAB v7.3 files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.choice import choose_array, planes_beside, times_beside
from tiemb_jax._files.stored import Index, Request, Stored, library
from tiemb_jax._files.values import is_numeric

_CACHE_BYTES = 2**25
_AXES = {"t": "T", "time": "T", "frame": "T", "y": "Y", "x": "X", "sensor": "S", "z": "Z"}


def open_stored(path: Path, request: Request, matlab: bool = False) -> Stored:
    """One dataset from any group. MATLAB's are turned back to the order that MATLAB shows."""
    matlab = matlab or path.suffix.lower() == ".mat"
    h5py = library(path, "h5py", "hdf5")
    file = h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)
    shapes = {}

    def visit(key: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape and is_numeric(item.dtype)
        if numeric and not (matlab and _is_matlab_extra(key, item)):
            shapes[key] = item.shape[::-1] if matlab else item.shape

    file.visititems(visit)
    # Links are not visited, but a dataset can be named through one.
    if request.array and request.array in file:
        visit(request.array.strip("/"), file[request.array])
    key, notes = choose_array(path, shapes, request)
    dataset = file[key]
    if math.prod(dataset.shape) and not (dataset.is_virtual or dataset.id.get_storage_size()):
        raise InputError(
            f"{path} declares the array '{key}', but none of its values were written. "
            "Was the recording interrupted?"
        )
    other = times_beside(key, shapes)
    times = None if other is None else np.ravel(file[other][()])
    unknown = [dataset.attrs[n] for n in ("_FillValue", "missing_value") if n in dataset.attrs]
    factor = np.ravel(dataset.attrs.get("scale_factor", 1))[0]
    offset = np.ravel(dataset.attrs.get("add_offset", 0))[0]
    packed = factor != 1 or offset != 0
    dtype = np.result_type(dataset.dtype, factor, np.float32) if packed else dataset.dtype

    def read(index: Index) -> np.ndarray:
        block = dataset[index[::-1]].T if matlab else dataset[index]
        values = (block.astype(dtype) * factor + offset).astype(dtype) if packed else block
        return np.ma.array(values, mask=np.isin(block, np.hstack(unknown))) if unknown else values

    return Stored(
        str(path),
        shapes[key],
        dtype,
        read,
        labels=None if matlab else _labels(dataset),
        habit="last" if matlab else "first",
        fortran=matlab,
        times=times,
        notes=notes,
        planes=planes_beside(key, shapes),
    )


def _is_matlab_extra(key: str, dataset: Any) -> bool:
    """Text, empty arrays and the contents of cells are all stored as numbers too."""
    kind = dataset.attrs.get("MATLAB_class")
    return key.startswith("#") or kind in (b"char", "char") or "MATLAB_empty" in dataset.attrs


def _labels(dataset: Any) -> str | None:
    """The axes by their labels or by the names of their dimension scales."""
    names = [
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    ]
    labels = "".join(_AXES.get(name.lower(), "?") for name in names)
    named = sorted(label for label in labels if label in "YXS")
    return labels if named in (["X", "Y"], ["S"]) else None
