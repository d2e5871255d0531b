"""netCDF before version 4, which is not HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from tiemb_jax._files.formats.choice import chosen
from tiemb_jax._files.formats.conventions import described
from tiemb_jax._files.stored import Request, Stored


class _File(netcdf_file):
    def __del__(self) -> None:
        # SciPy warns that arrays still map the file, though they go with it.
        with warnings.catch_warnings(action="ignore"):
            self.close()


def open_stored(path: Path, request: Request) -> Stored:
    """One variable."""
    file = _File(path)

    def coordinates(axis: str) -> tuple[np.ndarray, Any] | None:
        own = file.variables.get(axis)
        return None if own is None else (np.array(own.data), getattr(own, "units", None))

    def one(key: str) -> Stored:
        own = file.variables[key]
        array = own.shape, own.data.dtype, lambda index: np.array(file.variables[key].data[index])
        return described(str(path), array, own._attributes, own.dimensions, coordinates)

    shapes = {
        k: v.shape for k, v in file.variables.items() if v.data.dtype.kind in "iuf" and v.shape
    }
    return chosen(path, shapes, request, one)
