"""Zarr, and the images of OME-Zarr in it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax._files.formats.choice import chosen
from tiemb_jax._files.formats.conventions import described
from tiemb_jax._files.stored import Request, Stored, library
from tiemb_jax._files.units import Units, micrometres, seconds
from tiemb_jax._files.values import is_numeric


def open_stored(path: Path, request: Request) -> Stored:
    """One array. Of an image with several resolutions, only the finest counts, and no labels."""
    zarr = library(path, "zarr", "microscopes")
    root = zarr.open(str(path.resolve()), mode="r")
    members = {"": root} | ({} if isinstance(root, zarr.Array) else dict(root.members(None)))
    arrays = {key: own for key, own in members.items() if isinstance(own, zarr.Array)}
    images = {}
    for key, group in members.items():
        for image in group.attrs.get("ome", group.attrs).get("multiscales", [])[:1]:
            if "labels" not in key.split("/"):
                images[f"{key}/{image['datasets'][0]['path']}".lstrip("/")] = image

    def one(key: str) -> Stored:
        own, group = arrays[key], key.rpartition("/")[0]
        axes = own.attrs.get("_ARRAY_DIMENSIONS") or getattr(own.metadata, "dimension_names", None)

        def coordinates(axis: str) -> tuple[np.ndarray, Any] | None:
            found = arrays.get(f"{group}/{axis}".lstrip("/"))
            return None if found is None else (found[:], found.attrs.get("units"))

        array = own.shape, own.dtype, own.__getitem__
        names = [name or "" for name in axes or [""] * own.ndim]
        stored = described(str(path), array, own.attrs, names, coordinates)
        return _of_image(stored, images[key]) if key in images else stored

    keys = images if images and not request.array else arrays
    shapes = {key: arrays[key].shape for key in keys if is_numeric(arrays[key].dtype)}
    return chosen(path, shapes, request, one)


def _of_image(stored: Stored, image: dict[str, Any]) -> Stored:
    axes = [own if isinstance(own, dict) else {"name": own} for own in image.get("axes", "tczyx")]
    scale = np.ones(len(axes))
    for level in (image, image["datasets"][0]):
        for change in level.get("coordinateTransformations", []):
            scale = scale * change.get("scale", 1)
    labels, sizes = "", {}
    for axis, step in zip(axes, scale, strict=True):
        label = {"time": "T", "channel": "C"}.get(axis.get("type", ""), axis["name"].upper())
        labels += label if label in tuple("TCZYX") else "?"
        if label == "T":
            sizes["interval"] = seconds(step, axis.get("unit"))
        elif label in tuple("XYZ"):
            sizes[label.lower()] = micrometres(step, axis.get("unit"))
    return dataclasses.replace(stored, labels=labels, units=Units.of(**sizes))
