"""Real video of diffusing spheres: recall of trackpy's bright tracks, and the diffusion slope.

Run as `python -m benchmarks.colloid FOLDER`, where the folder holds crop.tif, model.toml and
trackpy_bright.csv. The video is by the trackpy-examples contributors, who publish a mean squared
displacement of 1.60 µm²/s × t^1.08.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial import KDTree

import tiemb_jax as tj
from benchmarks.common import results

FRAMES_PER_SECOND = 24
PIXELS_PER_MICRON = 2.85
PUBLISHED_SLOPE = 1.60


def _places(tracks: tj.Tracks) -> np.ndarray:
    return np.column_stack([tracks["x"], tracks["y"]])


def recall(reference: tj.Tracks, tracks: tj.Tracks, radius: float = 1.5) -> float:
    """The share of the reference's positions that have an estimate within `radius`."""
    wanted, found = (
        np.column_stack([_places(table), 2 * radius * table["frame"]])
        for table in (reference, tracks)
    )
    return float(np.mean(KDTree(found).query(wanted)[0] <= radius))


def displacement_slope(tracks: tj.Tracks, least: int = 25, lags: range = range(4, 17)) -> float:
    """The slope in µm²/s of the mean squared displacement of long tracks, less their drift."""
    numbers, index = np.unique(tracks["track"], return_inverse=True)
    places = np.full((len(numbers), tracks["frame"].max() + 1, 2), np.nan)
    places[index, tracks["frame"]] = _places(tracks) / PIXELS_PER_MICRON
    places = places[np.bincount(index) >= least]
    steps = np.diff(places, axis=1)
    drift = np.nansum(steps, axis=0) / np.maximum(np.isfinite(steps).sum(axis=0), 1)
    places[:, 1:] -= np.cumsum(drift, axis=0)
    squares = [2 * np.nanmean((places[:, lag:] - places[:, :-lag]) ** 2) for lag in lags]
    return float(np.polyfit(np.array(lags) / FRAMES_PER_SECOND, squares, 1)[0])


def measures(reference: tj.Tracks, tracks: tj.Tracks) -> dict[str, float]:
    """Recall, the most estimates in one frame, and the slope."""
    return {
        "recall": recall(reference, tracks),
        "most_per_frame": int(np.bincount(tracks["frame"]).max()),
        "slope": displacement_slope(tracks),
    }


def with_noise(frames: np.ndarray, seed: int = 0) -> np.ndarray:
    """The frames plus Gaussian noise of 8 grey levels."""
    return (frames + np.random.default_rng(seed).normal(0, 8, frames.shape)).astype(np.float32)


def measured_spot(frames: np.ndarray, tracks: tj.Tracks, radius: int = 9) -> np.ndarray:
    """The point spread function: the median patch around the stronger half of the dark spots."""
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    places = _places(tracks)[:, ::-1]
    inside = ((places >= radius) & (places < np.subtract(frames.shape[1:], radius + 1))).all(axis=1)
    rim, patches = np.hypot(*offsets) > radius - 1, []
    for row in np.flatnonzero(inside & (tracks["amplitude"] > np.median(tracks["amplitude"]))):
        image = frames[tracks["frame"][row]].astype(float)
        patch = ndimage.map_coordinates(image, offsets + places[row, :, None, None])
        patches.append((np.median(patch[rim]) - patch) / tracks["amplitude"][row])
    return np.median(patches, axis=0)


def main() -> None:
    """Track the video with the given model, with its own spot, with no model, and with noise."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    clean = tifffile.imread(folder / "crop.tif")
    reference, noisy = tj.load_tracks(folder / "trackpy_bright.csv"), with_noise(clean)
    given = tj.load_model(folder / "model.toml")
    tifffile.imwrite(
        results("colloid-spot.tif"), measured_spot(clean, tj.track(clean, given)).astype("f4")
    )
    table = {"signal.shape": "table", "signal.table": str(results("colloid-spot.tif"))}
    cases = {
        "model.toml": (clean, given),
        "measured spot": (clean, tj.changed(given, table)),
        "estimated": (clean, tj.estimate_model(clean)),
        "estimated, noise of 8 added": (noisy, tj.estimate_model(noisy)),
    }
    figure, figures, shown = Figure(figsize=(24, 6.3), layout="constrained"), {}, len(clean) // 2
    for ax, (name, (frames, model)) in zip(figure.subplots(1, 4), cases.items(), strict=True):
        tracks = tj.track(frames, model)
        figures[name] = measures(reference, tracks)
        print(name, figures[name])
        alive = np.isin(tracks["track"], tracks["track"][tracks["frame"] == shown])
        tj.plot_tracks(tracks[alive & (tracks["frame"] <= shown)], frames[shown], ax=ax)
        ax.set_title(f"{name}: frame {shown}")
    figure.savefig(results("colloid.png"))
    results("colloid.json").write_text(json.dumps(figures, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
