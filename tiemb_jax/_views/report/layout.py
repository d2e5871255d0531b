"""Where a report draws the sensors, and the part of the plane that it shows."""

from typing import Any

import numpy as np

from tiemb_jax._errors import Caution
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.radar import RadarGrid
from tiemb_jax._views.plots import extent_of, pixels, points_of, sensor_places
from tiemb_jax._views.report.film import sensor_shape
from tiemb_jax._views.report.pictures import packed
from tiemb_jax._views.report.subject import Subject


def layout_of(
    subject: Subject, side: int, sets: dict[str, Tracks], notes: list[str]
) -> dict[str, Any]:
    """The `kind` of picture, and its `box` (left, right, bottom, top) relative to an `origin`."""
    shape = sensor_shape(subject)
    gridded = len(shape) > 1 or subject.recording.letters == "X"
    geometry = pixels(len(shape)) if subject.model is None else subject.model.geometry
    layout: dict[str, Any]
    if isinstance(geometry, Grid) and (gridded or subject.model is not None):
        box = np.array(extent_of(geometry, shape))
        origin = box[[0, 3]]
        cell = [side * float(spacing) for spacing in (*geometry.spacing, 1)[:2]]
        layout = {"kind": "grid", "cell": cell, "columns": -(-shape[-1] // side)}
        if isinstance(geometry, RadarGrid):
            layout |= {
                "axes": geometry.axes[:2],
                "aspect": float(np.clip(shape[-2] / shape[-1], 0.5, 1.5)),
            }
        if len(shape) == 3:
            notes.append(
                "The volume is projected along z: the frame by its most extreme value, and the "
                "residual by its sum."
            )
        if type(geometry) is Grid and (units := subject.recording.units).x and units.y:
            layout["micrometres"] = (np.array(units[:2]) / np.abs(geometry.spacing[:2])).tolist()
        _note_outside(points_of(sets["tracks"]), box, notes)
    elif not isinstance(geometry, Sensors):
        box = _around(np.concatenate([points_of(states) for states in sets.values()]))
        origin, layout = box[[0, 3]], {"kind": "unplaced"}
        notes.append(
            "Only a model (-c) with [grid] or [sensors] says where the sensors are, "
            "so they are shown in order."
        )
    else:
        places = sensor_places(geometry)
        box = _around(np.concatenate([places.reshape(-1, 2), *map(points_of, sets.values())]))
        origin = box[[0, 3]]
        kind = "sensors" if places.shape[1] == 1 else "links"
        layout = {"kind": kind, "places": packed((places - origin).astype(np.float32))}
    box = box - np.repeat(origin, 2)
    return layout | {"shape": shape, "origin": origin.tolist(), "box": box.tolist()}


def _around(points: np.ndarray) -> np.ndarray:
    """A box with a margin around some points, with y upwards."""
    points = points if len(points) else np.zeros((1, 2))
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.07 * (high - low).max() or 1.0
    return np.stack([low - margin, high + margin], axis=1).ravel()


def _note_outside(points: np.ndarray, box: np.ndarray, notes: list[str]) -> None:
    low, high = np.sort(box.reshape(2, 2), axis=1).T
    outside = ((points < low) | (points > high)).any(axis=1)
    if outside.sum() > 0.2 * len(points):
        words = (
            f"{outside.mean():.0%} of the states lie outside the frame. If the tracks are not in "
            "pixels, give the model (-c) whose grid has their units."
        )
        notes.append(Caution(words))
