"""How well the defaults track, and whether what they say of themselves is true.

    python -m benchmarks.accuracy [crossings ablation noise honesty clutter]

Nothing here is timed. The truths and seeds are not those that the defaults were chosen on.
"""

import argparse
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

import tiemb_jax as tj
from benchmarks.common import results

PAPER = tj.changed(tj.crossing_model(), {"filter.trajectories": "alive"})
OURS = tj.changed(PAPER, {"birth.rate": 0.05, "birth.speed": 3.2})
AMPLITUDES = (10, 6, 4)
ABLATIONS = {
    "defaults": {},
    "the paper's sigma points": {"filter.sigma_points": "unscented"},
    "no repeat": {"filter.repeats": 0},
    "two repeats": {"filter.repeats": 2},
    "Gaussian existence": {"filter.existence": "gaussian"},
}


def at_amplitude(model: tj.Model, amplitude: float, changes: Any = ()) -> tj.Model:
    return tj.changed(model, {"signal.amplitude": amplitude, **dict(changes)})


def crossing_error(model: tj.Model, truths: int = 32, runs: int = 7) -> float:
    """RMS T-GOSPA over random crossings."""
    studies = (
        tj.montecarlo(model, tj.crossing_truth(1000 + n), runs=runs, steps=80, seed=n)
        for n in range(truths)
    )
    return float(np.sqrt(np.mean([study.total**2 for study in studies])))


def crossings() -> None:
    print("amplitude, the paper's filter, ours, ratio")
    for amplitude in AMPLITUDES:
        paper, ours = (crossing_error(at_amplitude(m, amplitude)) for m in (PAPER, OURS))
        print(f"{amplitude}, {paper:.2f}, {ours:.2f}, {ours / paper:.3f}")


def ablation() -> None:
    print("RMS T-GOSPA at amplitudes", AMPLITUDES)
    for name, changes in ABLATIONS.items():
        errors = (crossing_error(at_amplitude(OURS, a, changes), runs=3) for a in AMPLITUDES)
        print(name, *(f"{error:.2f}" for error in errors), sep=", ")


def noise(frames: int = 48_000) -> None:
    print("tracks ever reported in 1,000 frames of noise, at amplitudes", AMPLITUDES)
    empty = tj.simulate(OURS, tj.crossing_truth()[:0], steps=frames, seed=1)
    whole, short = empty[None], empty.reshape(-1, 80, *empty.shape[1:])
    for name, runs, changes in (
        ("one recording", whole, {}),
        ("runs of 80 frames", short, {}),
        ("one recording, Gaussian existence", whole, ABLATIONS["Gaussian existence"]),
    ):
        models = (at_amplitude(OURS, a, changes) for a in AMPLITUDES)
        counts = (tj.track(runs, model, axes="RTYX", table="online").count for model in models)
        print(name, *(f"{1000 * count / frames:.2f}" for count in counts), sep=", ")


def wide(changes: dict[str, Any]) -> tj.Model:
    """The radar over 40 × 40 cells, with five targets at first, and more that come and go."""
    scene = {"grid.cells": [40, 40], "birth.rate": 0.15, "birth.initial": 5.0, "birth.speed": 2.0}
    return tj.changed(OURS, scene | {"filter.trajectories": "all"} | changes)


def nearest_truth(truth: tj.Tracks, tracks: tj.Tracks) -> tuple[np.ndarray, np.ndarray]:
    """For each estimate: its error from the nearest true state, and that state's isolation."""
    true, found = (np.stack([t["x"], t["y"], 1e6 * t["frame"]], axis=1) for t in (truth, tracks))
    tree = KDTree(true)
    nearest = tree.query(found)[1]
    return found - true[nearest], tree.query(true, k=2)[0][nearest, 1]


def inside_ellipses(truth: tj.Tracks, tracks: tj.Tracks, width: float) -> np.ndarray:
    """Whether each 95% ellipse holds its target, for targets four widths from any other."""
    error, isolation = nearest_truth(truth, tracks)
    x = error[:, 0] / tracks["sigma_x"]
    y = error[:, 1] / tracks["sigma_y"]
    rho = tracks["correlation"]
    inside = (x**2 - 2 * rho * x * y + y**2) / (1 - rho**2) < chi2.ppf(0.95, 2)
    return inside[(isolation > 4 * width) & (np.linalg.norm(error, axis=1) < 3 * width)]


def filtered(frames: np.ndarray, model: tj.Model) -> tj.Tracks:
    """The causal estimate of each frame."""
    online = tj.track(frames, tj.changed(model, {"filter.trajectories": "alive"}), table="online")
    return online[online["at"] == online["frame"]]


def honesty(runs: int = 40) -> None:
    from matplotlib.figure import Figure

    ax, edges = Figure(figsize=(4.5, 4), layout="constrained").subplots(), [0, 0.1, 0.3, 0.5, 0.7]
    edges += [0.9, 0.99, 1.01]
    for amplitude in AMPLITUDES:
        model = wide({"signal.amplitude": amplitude})
        causal, smooth, said, there = [], [], [], []
        for run in range(runs):
            truth = tj.draw_truth(model, 100, seed=2, run=run)
            frames = tj.simulate(model, truth, steps=100, seed=2, run=run)
            causal.append(inside_ellipses(truth, filtered(frames, model), 10))
            smooth.append(inside_ellipses(truth, tj.track(frames, model), 10))
            everything = filtered(frames, tj.changed(model, {"filter.report_threshold": 0}))
            error, _ = nearest_truth(truth, everything)
            near = np.linalg.norm(error, axis=1) < 20
            # Beside another component, nearness to a target does not say whose it is.
            alone = nearest_truth(everything, everything)[1] > 30
            # Off the cells, no frame can say whether a target has yet left the scene.
            alone &= np.maximum(abs(everything["x"] - 140), abs(everything["y"] - 140)) < 195
            said.append(everything["existence"][alone])
            there.append(near[alone])
        covered = (np.concatenate(part).mean() for part in (causal, smooth))
        print(f"amplitude {amplitude}: 95% ellipses hold", *(f"{c:.1%}" for c in covered))
        existence, hits = np.concatenate(said), np.concatenate(there)
        bins = np.digitize(existence, edges) - 1
        count = np.bincount(bins)
        stated, observed = (np.bincount(bins, values) / count for values in (existence, hits))
        print("  existence", stated.round(3), "\n  observed ", observed.round(3), "\n  of", count)
        ax.plot(stated, observed, "o-", label=f"amplitude {amplitude}")
    ax.plot([0, 1], [0, 1], "k:")
    ax.set(xlabel="existence", ylabel="share with a target within 20 m")
    ax.legend()
    ax.figure.savefig(results("existence.png"), dpi=90)


def false_and_missed(world: tj.Model, model: tj.Model, runs: int) -> tuple[float, float]:
    """False tracks in 100 frames, and the share of true states with no estimate within 10 m."""
    false, missed = 0, []
    for run in range(runs):
        truth = tj.draw_truth(world, 100, seed=3, run=run)
        tracks = tj.track(tj.simulate(world, truth, steps=100, seed=3, run=run), model)
        wrong = np.linalg.norm(nearest_truth(truth, tracks)[0], axis=1) > 20
        track = np.unique(tracks["track"], return_inverse=True)[1]
        false += (np.bincount(track, wrong) > np.bincount(track) / 2).sum()
        lost = np.ones(len(truth), bool)
        if len(tracks):
            lost = np.linalg.norm(nearest_truth(tracks, truth)[0], axis=1) > 10
        missed.append(lost)
    return false / runs, float(np.concatenate(missed).mean())


def clutter(runs: int = 12) -> None:
    print("K shape, model, false tracks in 100 frames, missed states")
    for shape in (1, 2, 5):
        world = wide({"signal.amplitude": 5, "noise.model": "k", "noise.shape": shape})
        rice = wide({"signal.amplitude": 5})
        models = {"K": world, "Rice": rice}
        models["Rice with despike = 4.5"] = tj.changed(rice, {"filter.despike": 4.5})
        models["Rice with birth.rate = 0.001"] = tj.changed(rice, {"birth.rate": 1e-3})
        for name, model in models.items():
            model = tj.changed(model, {"filter.capacity": 64})
            false, missed = false_and_missed(world, model, runs)
            print(f"{shape}, {name}, {false:.2f}, {missed:.1%}")


def main() -> None:
    parts = {part.__name__: part for part in (crossings, ablation, noise, honesty, clutter)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
