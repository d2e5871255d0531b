"""Leica's LIF."""

import weakref
from pathlib import Path

import numpy as np

from tiemb_jax._files.formats.choice import choose_array
from tiemb_jax._files.stored import Request, Stored, by_entries, library
from tiemb_jax._files.units import Units

_LABELS = {"T": "T", "Z": "Z", "C": "C", "S": "K", "M": "P"}


def open_stored(path: Path, request: Request) -> Stored:
    """One image of the project, by its name. The rows of a scan along x and z count as y."""
    file = library(path, "liffile", "microscopes").LifFile(path)
    try:
        images = {image.path: image for image in file.images}
        timed = {key: image for key, image in images.items() if "T" in image.sizes}
        shapes = {key: image.shape for key, image in images.items()}
        plausible = shapes if request.array or not timed else {key: shapes[key] for key in timed}
        key = choose_array(path, plausible, request)[0]
    except BaseException:
        file.close()
        raise
    image = images[key]
    axes, inner, places = list(image.sizes), 2 + ("S" in image.sizes), image.coords
    read = by_entries(image.sizes, inner, lambda at: image.frame(**at))
    weakref.finalize(read, file.close)
    labels = [_LABELS.get(axis, "?") for axis in axes]
    rows = len(axes) - inner
    # A line scan has time for its rows.
    labels[rows : rows + 2] = "TX" if axes[rows] == "T" else "YX"
    steps = {
        label.lower(): 1e6 * abs(np.diff(places[axis]).mean())
        for axis, label in zip(axes, labels, strict=True)
        if label in "XYZ" and axis in "XYZ" and len(places.get(axis, ())) > 1
    }
    notes = [f"Took the image '{key}' of {path}. Give --array for another."] * (len(images) > 1)
    return Stored(
        str(path),
        image.shape,
        image.dtype,
        read,
        labels="".join(labels),
        times=places.get("T"),
        tick=1.0,
        units=Units.of(**steps),
        notes=tuple(notes),
    )
