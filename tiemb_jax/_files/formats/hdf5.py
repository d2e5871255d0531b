"""HDF5, which also holds netCDF-4 and MATLAB v7.3 files."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax._errors import Caution, InputError
from tiemb_jax._files.formats.choice import chosen
from tiemb_jax._files.formats.conventions import described
from tiemb_jax._files.stored import Index, Request, Stored, library, stopped_early
from tiemb_jax._files.values import is_numeric

_CACHE_BYTES = 2**25
_MOST_CHUNKS = 10**7


def open_stored(path: Path, request: Request, matlab: bool = False) -> Stored:
    """One dataset from any group. MATLAB's are turned back to the order that MATLAB shows."""
    matlab = matlab or path.suffix.lower() == ".mat"
    h5py = library(path, "h5py", "hdf5")
    file = h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)
    shapes, stamps, lost = {}, {}, list[str]()
    named = [(request.array.strip("/"), file.get(request.array))] if request.array else []
    for key, item in [*_datasets(h5py, file, "", {file.id}, lost), *named]:
        if not (isinstance(item, h5py.Dataset) and item.shape) or (matlab and _is_extra(key, item)):
            continue
        if is_numeric(item.dtype):
            shapes[key] = item.shape[::-1] if matlab else item.shape
        elif item.dtype.kind in "OS":
            stamps[key] = item.shape
    if lost and request.array is None and not any(len(shape) > 2 for shape in shapes.values()):
        raise _absent(path, lost[0])
    stored = chosen(path, shapes, request, functools.partial(_one, path, file, matlab), stamps)
    notes = [Caution(f"{path} links to {name}, which is not there.") for name in lost[:3]]
    return dataclasses.replace(stored, notes=(*stored.notes, *notes))


def _datasets(
    h5py: Any, group: Any, prefix: str, seen: set[Any], lost: list[str]
) -> Iterator[tuple[str, Any]]:
    """All that a group holds, each once, also through links to other files."""
    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            continue
        if (item := group.get(name)) is None:
            lost.append(getattr(link, "filename", name))
        elif item.id not in seen:
            seen.add(item.id)
            if isinstance(item, h5py.Group):
                yield from _datasets(h5py, item, f"{prefix}{name}/", seen, lost)
            else:
                yield prefix + name, item


def _absent(path: Path, name: str) -> InputError:
    return InputError(
        f"{path} keeps frames in {name}, which is not there. Put it beside {path.name}."
    )


def _one(path: Path, file: Any, matlab: bool, key: str) -> Stored:
    dataset = file[key]
    _check_readable(path, key, dataset)
    if matlab:
        shape, read = dataset.shape[::-1], lambda index: dataset[index[::-1]].T
        return Stored(str(path), shape, dataset.dtype, read, habit="last", fortran=True)
    scales = {_name(axis): axis[0] for axis in dataset.dims if len(axis)}

    def coordinates(axis: str) -> tuple[np.ndarray, Any] | None:
        own = scales.get(axis)
        blank = own is None or not own.id.get_storage_size()  # A dimension with no variable.
        return None if own is None or blank else (own[()], own.attrs.get("units"))

    shape, read, notes = _written(path, dataset)
    array, axes = (shape, dataset.dtype, read), list(map(_name, dataset.dims))
    stored = described(str(path), array, dataset.attrs, axes, coordinates)
    times = stored.times[: shape[0]] if notes and stored.times is not None else stored.times
    return dataclasses.replace(stored, notes=notes, times=times)


def _check_readable(path: Path, key: str, dataset: Any) -> None:
    if dataset.is_virtual:
        folder = Path(dataset.file.filename).parent
        for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if "%b" not in name and not any(
                (folder / own).exists() for own in (name, Path(name).name)
            ):
                raise _absent(path, name)
    elif math.prod(dataset.shape) and not dataset.id.get_storage_size():
        raise InputError(
            f"{path} declares the array '{key}', but none of its values were written. "
            "Was the recording interrupted?"
        )
    settings, filters = dataset.id.get_create_plist(), library(path, "h5py.h5z", "hdf5")
    for number, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not filters.filter_avail(number):
            library(path, "hdf5plugin", "hdf5")
        if not filters.filter_avail(number):
            raise InputError(
                f"{path} is compressed by HDF5's filter {number}, which hdf5plugin lacks."
            )


def _written(path: Path, dataset: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """The shape up to the last frame that was written, a reader that masks gaps, and any note."""
    shape, sides = dataset.shape, dataset.chunks
    grid = () if sides is None else tuple(-(-np.array(shape) // sides))
    if not grid or not dataset.id.get_num_chunks() < math.prod(grid) < _MOST_CHUNKS:
        return shape, dataset.__getitem__, ()
    present = np.zeros(grid, bool)
    dataset.id.chunk_iter(
        lambda own: present.__setitem__(tuple(np.array(own.chunk_offset) // sides), True)
    )

    def read(index: Index) -> np.ndarray:
        cells = (np.arange(own.start, own.stop) // n for own, n in zip(index, sides, strict=True))
        return np.ma.array(dataset[index], mask=~present[np.ix_(*cells)])

    held = min(int(np.nonzero(present)[0].max() + 1) * sides[0], shape[0])
    # The last chunk may have been filled only in part.
    while (held - 1) % sides[0] and (dataset[held - 1] == dataset.fillvalue).all():
        held -= 1
    if present[: -(-held // sides[0])].all():
        return (held, *shape[1:]), read, (stopped_early(path, held, shape[0]),)
    note = Caution(f"Parts of {path} were never written, and count as missing.")
    return (held, *shape[1:]), read, (note,)


def _is_extra(key: str, dataset: Any) -> bool:
    """MATLAB stores text, empty arrays and the contents of cells as numbers too."""
    kind = dataset.attrs.get("MATLAB_class")
    return key.startswith("#") or kind in (b"char", "char") or "MATLAB_empty" in dataset.attrs


def _name(axis: Any) -> str:
    """By its label, or by that of its dimension scale."""
    return axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
