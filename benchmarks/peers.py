"""Error against signal-to-noise ratio, beside two trackers that detect first.

    python -m benchmarks.peers [movies radar jumps]

Each peer gets the best of its grid at each ratio, chosen on the very frames that it is scored on.
Nothing of ours is tuned: the movies are tracked with no model file, and the radar with its model.
The peers take half an hour, so their results are kept in benchmarks/results until you delete them.
"""

import argparse
import functools
import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import tiemb_jax as tj
from benchmarks.accuracy import wide
from benchmarks.common import results
from benchmarks.movies import noisy, spot_movie

PEAKS, AMPLITUDES, SCENES, FRAMES = (1.0, 1.25, 1.5, 2, 3, 5, 10), (3, 4, 5, 6, 8, 12, 20), 3, 60
# Diameter, smoothing and separation; the least mass, as a share of the mass of a typical spot; the
# search range and memory; and the shortest track. Holes in a track are filled by interpolation.
TRACKPY = (
    ((5, 1, 3), (5, 1, 6), (7, 1, 4), (7, 1, 8), (7, 1.5, 4), (9, 1.5, 5), (9, 1.5, 10)),
    (0.4, 0.6, 0.8, 1.0, 1.25),
    ((3, 1), (3, 3), (4, 3), (3, 6)),
    (2, 3, 6, 12),
)
# The same for narrow spots that jump twice their width.
JUMP_PEAKS = (3, 5, 10, 30)
TRACKPY_JUMPS = (
    ((5, 0.5, 3), (5, 1, 3), (5, 1, 6), (7, 1, 4)),
    (0.55, 0.7, 0.85),
    ((6, 1), (6, 3), (8, 1), (8, 3)),
    (2, 3, 6, 12),
)
# The width of the detector's filter in cells and its threshold in deviations, the detections that
# start a track, and the misses that end one. Tracks are smoothed, and cut at their last detection.
STONE_SOUP = (0.4, 0.8), (3.2, 4.0, 5.5, 9.0), (3, 5), (3, 6)

Trials = Iterator[tuple[Any, tj.Tracks]]


def table(rows: Any) -> tj.Tracks:
    return tj.Tracks(
        dict(zip(("track", "frame", "x", "y"), np.reshape(rows, (-1, 4)).T, strict=True))
    )


def trackpy_trials(frames: np.ndarray, peak: float, width: float, grid: Any) -> Trials:
    import trackpy

    trackpy.quiet()
    frames = frames - ndimage.gaussian_filter(frames.mean(axis=0), 12)
    spot = peak * np.exp(-np.add.outer(*[np.arange(-20, 21) ** 2] * 2) / (2 * width**2))
    for shape in grid[0]:
        options = dict(
            zip(("diameter", "noise_size", "separation"), shape, strict=True), threshold=0
        )
        typical = trackpy.locate(spot, **options)["mass"].max()
        found = trackpy.batch(frames, processes=1, characterize=False, **options)
        for share, (reach, memory) in itertools.product(*grid[1:3]):
            bright = found[found["mass"] > share * typical]
            if bright.empty:
                continue
            linked = trackpy.link(bright, reach, memory=memory, adaptive_stop=1, adaptive_step=0.8)
            spots = linked.sort_values(["particle", "frame"])[
                ["particle", "frame", "x", "y"]
            ].values
            paths = np.split(spots[:, 1:], np.flatnonzero(np.diff(spots[:, 0])) + 1)
            for shortest in grid[3]:
                rows = [filled(n, p) for n, p in enumerate(paths) if len(p) >= shortest]
                setting = *shape, share, reach, memory, shortest
                yield setting, table(np.concatenate([np.zeros((0, 4)), *rows]))


def filled(number: int, path: np.ndarray) -> np.ndarray:
    frame = np.arange(path[0, 0], path[-1, 0] + 1)
    places = (np.interp(frame, path[:, 0], axis) for axis in path[:, 1:].T)
    return np.stack([np.full(len(frame), number), frame, *places], axis=1)


def stone_soup_trials(frames: np.ndarray, amplitude: float) -> Trials:
    from benchmarks.stone_soup import detections, linked

    error = min(max(2.5, 120 / amplitude**2 + 12 / amplitude), 6)
    for setting in itertools.product(*STONE_SOUP):
        yield setting, linked(detections(frames, *setting[:2]), error, *setting[2:])


def compare(
    name: str, scenes: list[Any], trials: Any, level: float, **metric: float
) -> dict[str, Any]:
    """The RMS T-GOSPA per frame of our tracks, of the peer at its best, and of no tracks."""

    def cost(truth: tj.Tracks, tracks: tj.Tracks) -> float:
        return tj.score(truth, tracks, steps=FRAMES, **metric).total ** 2 / FRAMES / SCENES

    kept = results(f"peer-{name}-{level}.json")
    if not kept.exists():
        theirs = dict[Any, list[float]]()
        for frames, truth, _ in scenes:
            for setting, tracks in trials(frames, level):
                theirs.setdefault(setting, []).append(cost(truth, tracks))
        kept.write_text(json.dumps(min((sum(c), s) for s, c in theirs.items() if len(c) == SCENES)))
    peer, best = json.loads(kept.read_text())
    ours = sum(cost(truth, tj.track(frames, model)) for frames, truth, model in scenes)
    none = sum(cost(truth, truth[:0]) for _, truth, _ in scenes)
    row = {"level": level, "ours": ours**0.5, "peer": peer**0.5, "none": none**0.5}
    print(*(f"{key} {value:.3g}" for key, value in row.items()), "at", best, flush=True)
    return row


def spots(name: str, peaks: Any, grid: Any, width: float, step: float) -> Iterator[dict[str, Any]]:
    trials = functools.partial(trackpy_trials, width=width, grid=grid)
    for peak in peaks:
        options = {"peak": peak, "count": 36, "width": width, "step": step}
        clean = (spot_movie(500 + n, **options) for n in range(SCENES))
        scenes = [(noisy(signal, n), truth, None) for n, (signal, truth) in enumerate(clean)]
        yield compare(name, scenes, trials, peak, cutoff=3, switch_penalty=2)


def radar() -> Iterator[dict[str, Any]]:
    for amplitude in AMPLITUDES:
        model = wide({"signal.amplitude": amplitude})
        truths = [tj.draw_truth(model, FRAMES, seed=4, run=n) for n in range(SCENES)]
        scenes = [
            (tj.simulate(model, truth, steps=FRAMES, seed=4, run=n), truth, model)
            for n, truth in enumerate(truths)
        ]
        yield compare("radar", scenes, stone_soup_trials, amplitude, cutoff=10, switch_penalty=1)


def main() -> None:
    parts = {
        "movies": (spots("movies", PEAKS, TRACKPY, 1.5, 0.7), "trackpy", 1, "px"),
        "radar": (radar(), "Stone Soup GNN", 2, "m"),
        "jumps": (spots("jumps", JUMP_PEAKS, TRACKPY_JUMPS, 1.0, 2.0), "trackpy", 1, "px"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        results(f"peers-{name}.json").write_text(json.dumps(list(parts[name][0])))
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for ax, (name, (_, peer, sigma, unit)) in zip(
        figure.subplots(1, 3), parts.items(), strict=True
    ):
        if (path := results(f"peers-{name}.json")).exists():
            rows = json.loads(path.read_text())
            ratios = [20 * np.log10(row["level"] / sigma) for row in rows]
            for key, label in (("peer", f"{peer}, best setting"), ("ours", "tiemb-jax")):
                ax.plot(ratios, [row[key] for row in rows], "o-", label=label)
            ax.plot(ratios, [row["none"] for row in rows], ":", color="grey", label="no tracks")
            ax.set(title=name, xlabel="peak / sigma (dB)", ylabel=f"T-GOSPA per frame ({unit})")
            ax.set_ylim(0, 1.45 * rows[0]["none"])
            ax.legend(loc="upper right")
    figure.savefig(results("peers.png"), dpi=100)


if __name__ == "__main__":
    main()
