"""Nikon's ND2."""

import weakref
from pathlib import Path

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import Request, Stored, by_planes, library
from tiemb_jax._files.units import Units


def open_stored(path: Path, request: Request) -> Stored:
    """The whole experiment, or with `request.array` one of its stage positions."""
    file = library(path, "nd2", "microscopes").ND2File(path)

    def plane(number: int) -> np.ndarray:
        return np.array(file.read_frame(int(numbers.flat[number]))).reshape(inner)

    weakref.finalize(plane, file.close)
    sizes, loops = dict(file.sizes), [axis for axis in file.sizes if axis not in "CYXS"]
    inner = tuple(size for axis, size in sizes.items() if axis not in loops)
    numbers = np.arange(np.prod([sizes[axis] for axis in loops], dtype=int))
    numbers = numbers.reshape([sizes[axis] for axis in loops])
    if (count := sizes.get("P", 1)) > 1 and request.array is None and request.axes is None:
        raise InputError(
            f"{path} holds {count} stage positions, which are not time. "
            f"Choose one with --array, from 0 to {count - 1}."
        )
    if request.array is not None:
        if request.array not in map(str, range(count)):
            raise InputError(f"--array must be a stage position of {path}, from 0 to {count - 1}.")
        if "P" in loops:
            numbers = numbers.take(int(request.array), loops.index("P"))
            del sizes["P"]
    times, units = None, Units()
    if not file.is_legacy and file.metadata.channels:
        volume = file.metadata.channels[0].volume
        sides = np.multiply(volume.axesCalibration, volume.axesCalibrated)
        units = Units.of(**dict(zip("xyz", sides, strict=True)))
        if "T" in sizes:
            firsts = np.moveaxis(numbers, list(sizes).index("T"), 0).reshape(sizes["T"], -1)[:, 0]
            frames = (file.frame_metadata(number) for number in firsts.tolist())
            times = np.array([own.channels[0].time.relativeTimeMs for own in frames])
    labels = "".join({"S": "K", "U": "?"}.get(axis, axis) for axis in sizes)
    shape, read = tuple(sizes.values()), by_planes(numbers.shape, plane)
    return Stored(
        str(path), shape, file.dtype, read, labels=labels, times=times, tick=1e-3, units=units
    )
