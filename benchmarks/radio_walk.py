"""Follow a person through a radio network: an example of the `link` signal, on real data.

    python -m benchmarks.radio_walk FOLDER

FOLDER holds the basement recording of Neal Patwari's `rti` repository: ten nodes that measure each
other's signal strength on eight channels, while one person walks a scripted path.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np

import tiemb_jax as tj
from benchmarks.common import results

NODES, CHANNELS, EMPTY_ROWS = 10, 8, 50
WALK_START, SECONDS_PER_LEG = 56, 8


def disturbance(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's seconds, its change in dB on each pair of nodes, and the pairs' ends [pairs, 4].

    Indoors, a body on a link raises some channels as it lowers others, so the sign is dropped.
    """
    rows = np.loadtxt(folder / "basement_listenx_out_1.txt")
    nodes = np.loadtxt(folder / "sensor_coords_basement_m.txt")
    strength = np.where(rows[:, :-1] > -10, np.nan, rows[:, :-1]).reshape(len(rows), CHANNELS, -1)
    links = list(itertools.permutations(range(NODES), 2))
    pairs = list(itertools.combinations(range(NODES), 2))
    both_ways = [[links.index(pair), links.index(pair[::-1])] for pair in pairs]
    with warnings.catch_warnings(action="ignore"):  # A mean of missing values is missing.
        change = np.abs(strength - np.nanmean(strength[:EMPTY_ROWS], axis=0))
        change = np.nanmean(change[:, :, both_ways], axis=(1, 3))
    change -= np.nanmean(change[:EMPTY_ROWS], axis=0)
    return rows[:, -1] / 1000, change, nodes[np.array(pairs)].reshape(-1, 4)


def true_positions(folder: Path, seconds: np.ndarray) -> np.ndarray:
    """Where the script puts the person, or NaN outside the walk."""
    path = np.loadtxt(folder / "path_basement_1_f.txt", dtype=int)
    corners = np.loadtxt(folder / "pivot_coords_basement_m.txt")[path]
    times = WALK_START + SECONDS_PER_LEG * np.arange(len(path))
    return np.stack([np.interp(seconds, times, axis, np.nan, np.nan) for axis in corners.T], axis=1)


def walk_model(ends: np.ndarray, period: float) -> tj.Model:
    """A slow walker who changes a link by a few dB, even from metres away, through echoes."""
    nodes = ends.reshape(-1, 2)
    room = np.stack([nodes.min(axis=0), nodes.max(axis=0)], axis=1)
    return tj.Model(
        geometry=tj.Sensors(positions=ends),
        signal=tj.LinkShadow(amplitude=2.5, decay=2.0),
        noise=tj.GaussianNoise(sigma=1.0, mismatch=0.5),
        motion=tj.Brownian(intensity=0.05, period=period, survival=0.999, region=room),
        birth=tj.DataBirth(rate=1e-4, initial=0.0),
    )


def measure(tracks: tj.Tracks, truth: np.ndarray) -> dict[str, float]:
    """The error of every estimate during the walk, and how often the count is right."""
    walking = ~np.isnan(truth[:, 0])
    counts = np.bincount(tracks["frame"], minlength=len(truth))
    errors = np.stack([tracks["x"], tracks["y"]], axis=1) - truth[tracks["frame"]]
    return {
        "RMSE (m)": float(np.sqrt(np.nanmean((errors**2).sum(axis=1)))),
        "share of the walk with one track": float((counts[walking] == 1).mean()),
        "estimates in the empty room": int(counts[:EMPTY_ROWS].sum()),
    }


def follow(folder: Path) -> tuple[dict[str, tj.Tracks], np.ndarray, tj.Model]:
    """The causal and the smoothed tracks, the truth, and the model."""
    seconds, change, ends = disturbance(folder)
    model = walk_model(ends, float(np.median(np.diff(seconds))))
    recording = tj.open_recording(change, sensors=True, axes="TS", times=seconds)
    online = tj.track(recording, model, table="online")
    tables = {"causal": online[online["at"] == online["frame"]]}
    return tables | {"smoothed": tj.track(recording, model)}, true_positions(folder, seconds), model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    tables, truth, model = follow(folder)
    # These let the command repeat it: tiemb track walk.npy -c walk.toml --times walk.txt -o ...
    seconds, change, _ = disturbance(folder)
    np.save(results("walk.npy"), change)
    np.savetxt(results("walk.txt"), seconds)
    tj.save_model(model, results("walk.toml"))
    for name, tracks in tables.items():
        print(name, *(f"{k}: {v:.3g}" for k, v in measure(tracks, truth).items()), sep="\n  ")
    ax = tj.plot_tracks(tables["smoothed"], model=model)
    ax.plot(*truth.T, "k--", linewidth=1)
    ax.figure.savefig(results("radio_walk.png"))


if __name__ == "__main__":
    main()
