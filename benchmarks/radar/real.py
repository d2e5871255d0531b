"""Real radar recordings with no model file, beside CFAR with nearest neighbours."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import tiemb_jax as tj

# For each recording: how it is read, the keys that it gets, and how near a track must be, in cells.
RECORDINGS: dict[str, tuple[str, dict[str, Any], tuple[float, float]]] = {
    "kicked_ball": ("TX", {}, (2, 1)),
    "indoor_walk": ("TYX", {"grid.kind": "range-doppler"}, (4, 6)),
    "foggy_road": (
        "TYX",
        {"grid.kind": "polar", "grid.spacing": [0.9, 0.173611], "grid.first_centre": [-21.6, 0]},
        (5, 35),
    ),
}
_SHORTEST = 5


def ours(folder: Path) -> tj.Tracks:
    """The tracks, in cells."""
    axes, keys, _ = RECORDINGS[folder.name]
    frames = tj.open_recording(folder / "frames.npz", array="frames", axes=axes)
    model = tj.estimate_model(frames, keys)
    tracks, grid = tj.track(frames, model), model.geometry
    tracks = tracks[tracks["dark"] < 0.5] if "dark" in tracks.columns else tracks
    if not isinstance(grid, tj.RadarGrid):
        return tracks
    state = {name: tracks[name] for name in grid.measured}
    x, y = (
        np.stack(grid.measure(state, frames.frame_shape), axis=1) - grid.first_centre
    ).T / grid.spacing[:, None]
    return tj.Tracks({"track": tracks["track"], "frame": tracks["frame"], "x": x, "y": y})


def cfar(folder: Path) -> tj.Tracks:
    """Peaks 11 dB over the mean power around them, linked to their nearest."""
    frames, (_, _, near) = np.load(folder / "frames.npz")["frames"], RECORDINGS[folder.name]
    power = 10 ** (frames / 20) if frames.dtype.kind == "u" else np.abs(frames) ** 2
    axes = tuple(range(1, power.ndim))
    outer, inner = (ndimage.uniform_filter(power, n, axes=axes) * n ** len(axes) for n in (17, 7))
    around = (outer - inner) / (17 ** len(axes) - 7 ** len(axes))
    found = np.argwhere(
        (power > 12.6 * around) & (power == ndimage.maximum_filter(power, 5, axes=axes))
    )
    return nearest_neighbours(found[:, 0], found[:, :0:-1], np.array(near[: len(axes)]))


def nearest_neighbours(frame: np.ndarray, places: np.ndarray, gate: np.ndarray) -> tj.Tracks:
    """Detections linked nearest first, over gaps of up to 3 frames. Short tracks are dropped."""
    track, last = np.full(len(frame), -1), np.zeros(0, int)
    for number in np.unique(frame):
        rows, last = np.flatnonzero(frame == number), last[frame[last] >= number - 4]
        distance = np.linalg.norm((places[last, None] - places[rows]) / gate, axis=2)
        while distance.min(initial=np.inf) <= 1.1:
            old, new = np.unravel_index(distance.argmin(), distance.shape)
            track[rows[new]], last[old] = track[last[old]], rows[new]
            distance[old], distance[:, new] = np.inf, np.inf
        new = rows[track[rows] < 0]
        track[new], last = new, np.append(last, new)
    table = tj.Tracks({"track": track, "frame": frame} | dict(zip("xy", places.T, strict=False)))
    return table[np.bincount(track)[track] >= _SHORTEST]


def followed(folder: Path, tracks: tj.Tracks) -> tuple[list[float], int]:
    """For each reference track, the share that its best follower has. Also the count of others."""
    reference, near = tj.load_tracks(folder / "reference.csv"), RECORDINGS[folder.name][2]
    shares, used = [], set()
    for number in np.unique(reference["track"]):
        own = reference[reference["track"] == number]
        rows = np.minimum(np.searchsorted(own["frame"], tracks["frame"]), len(own) - 1)
        close = own["frame"][rows] == tracks["frame"]
        for axis, reach in zip("xy", near, strict=True):
            close &= (
                np.abs(own[axis][rows] - tracks[axis]) <= reach if axis in own.columns else True
            )
        counts = np.bincount(tracks["track"][close], minlength=1)
        shares.append(round(float(counts.max() / len(own)), 2))
        used |= {counts.argmax()} if counts.any() else set()
    return shares, tracks.count - len(used)
