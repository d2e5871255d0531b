"""What the attributes of an array say of it, by the CF conventions of netCDF."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tiemb_jax._files.stored import Index, Shape, Stored, library
from tiemb_jax._files.times import TIME_NAMES, as_times
from tiemb_jax._files.units import Units, micrometres, seconds

_AXES = {"y": "Y", "x": "X", "z": "Z", "sensor": "S", "channel": "C", "c": "C"}
_AXES |= dict.fromkeys((*TIME_NAMES, "frame", "frames"), "T")
_MARKS = "_FillValue", "missing_value"
_CODING = *_MARKS, "scale_factor", "add_offset", "_Unsigned"

Read = Callable[[Index], np.ndarray]


def described(
    name: str,
    array: tuple[Shape, np.dtype, Read],
    attributes: Mapping[str, Any],
    axes: Sequence[str],
    coordinates: Callable[[str], tuple[np.ndarray, Any] | None],
) -> Stored:
    """An array with named `axes`, whose `coordinates` may each give values and their unit."""
    (shape, dtype, read), labels = array, "".join(_AXES.get(own.lower(), "?") for own in axes)
    if dtype.kind in "iuf":
        dtype, read = _decoded(name, dtype, read, attributes)
    sizes, times, tick = {}, None, seconds(1, attributes.get("units"))
    for axis, label in zip(axes, labels, strict=True):
        if label in "TXYZ" and len(shape) > 1 and (found := coordinates(axis)) is not None:
            if label == "T":
                times, tick = as_times(*found)
            elif len(found[0]) > 1 and found[0].dtype.kind in "iuf":
                sizes[label.lower()] = micrometres(abs(np.diff(found[0] * 1.0)).mean(), found[1])
    placed = sorted(label for label in labels if label in "YXS") in (["X", "Y"], ["S"])
    return Stored(
        name,
        shape,
        dtype,
        read,
        labels=labels if placed else None,
        times=times,
        tick=tick,
        time_axis=labels.index("T") if "T" in labels else None,
        units=Units.of(**sizes),
    )


def _decoded(name: str, dtype: np.dtype, read: Read, given: Mapping[str, Any]) -> tuple[Any, Read]:
    """The type and the reader of the values that the stored ones stand for."""
    coding = {key: _plain(given[key]) for key in _CODING if key in given}
    low, high = np.ravel(
        given.get("valid_range", [given.get(f"valid_{e}") for e in ("min", "max")])
    )
    if not coding and low is None and high is None:
        return dtype, read
    xarray = library(name, "xarray", "hdf5")
    # Writers give these in another type than the values, or several marks at once.
    marks = [np.ravel(coding.pop(key)).astype(dtype) for key in _MARKS if key in coding]
    unsigned = dtype.kind == "i" and str(coding.get("_Unsigned")).lower() == "true"
    coding = {key: value for key, value in coding.items() if key != "_Unsigned"}
    plain = np.dtype(dtype.str.replace("i", "u")) if unsigned else dtype

    def limit(value: Any) -> Any:
        return np.asarray(value).astype(plain) if unsigned or dtype.kind == "f" else value

    def decode(stored: np.ndarray) -> np.ndarray:
        raw, bad = np.asarray(stored), np.ma.getmaskarray(stored)
        bad = bad | np.isin(raw, np.concatenate([np.zeros(0, dtype), *marks]))
        values = raw.astype(plain)
        bad |= (low is not None and values < limit(low)) | (
            high is not None and values > limit(high)
        )
        with warnings.catch_warnings(action="ignore"):
            packed = xarray.Dataset({"values": ("cells", values.ravel(), coding)})
            values = xarray.decode_cf(packed)["values"].to_numpy().reshape(raw.shape)
        return np.ma.array(values, mask=bad)

    return decode(np.zeros(1, dtype)).dtype, lambda index: decode(read(index))


def _plain(value: Any) -> Any:
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    return value.decode() if isinstance(value, bytes) else value
