"""The errors of one version on every kind of input, to compare with another version's.

    python -m benchmarks.ledger record FOLDER [PATTERN...] [--seed N] [--recordings FOLDER]
    python -m benchmarks.ledger compare OLD NEW [--draw]

`record` keeps each case's model, tracks and figures in FOLDER, and skips those that are there.
Two of them can share a folder. Put another version first on PYTHONPATH to record that one.
"""

import argparse
import fnmatch
import functools
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import tiemb_jax as tj
from benchmarks.deep import brownian, straight
from benchmarks.estimation import MOVIES
from benchmarks.hard.baseline import error
from benchmarks.hard.movies import KINDS, movie
from benchmarks.movies import noisy, spot_movie
from benchmarks.radar import real, scenes

MOVING = {"background.method": "static"}
# Recordings in which only what moves is a target.
_MOVERS = ("asteroid", "infrared_cloud", "drones")


class Case(NamedTuple):
    frames: Any
    truth: tj.Tracks | None = None
    model: tj.Model | dict[str, Any] | None = None
    """The model, or the keys to estimate one with."""
    error: Callable[[tj.Tracks, tj.Tracks], float] = error


def _hard(kind: str, seed: int) -> Case:
    film = movie(kind, seed)
    return Case(film.frames, film.truth, MOVING if film.moving_only else None)


def _spots(seed: int, slope: float = 0, **options: Any) -> Case:
    spots, truth = spot_movie(seed, **options)
    noise = np.random.default_rng([seed, 1]).standard_normal(spots.shape, np.float32)
    frames = noisy(spots, seed, slope=slope) if slope else spots + noise
    return Case(tj.open_recording(frames, axes="T" + "ZYX"[4 - frames.ndim :]), truth)


def _dim(seed: int) -> Case:
    width, peak, step = MOVIES[seed % len(MOVIES)]
    return _spots(seed, 4, count=30, width=width, peak=peak, step=step)


def _crossing(amplitude: float, seed: int) -> Case:
    keys = {"birth.rate": 0.05, "birth.speed": 3.2, "signal.amplitude": amplitude}
    model, truth = tj.changed(tj.crossing_model(), keys), tj.crossing_truth(seed)

    def error(truth: tj.Tracks, tracks: tj.Tracks) -> float:
        return tj.score(truth, tracks, cutoff=10, switch_penalty=1).total / (50 * len(truth)) ** 0.5

    return Case(tj.simulate(model, truth, seed=seed), truth, model, error)


def _radar(kind: str, amplitude: float, seed: int) -> Case:
    model = scenes.true_model(kind, amplitude)
    return Case(*scenes.scene(kind, seed, amplitude), model, scenes.error)


def _learnt_radar(kind: str, seed: int) -> Case:
    keys = {f"grid.{key}": own for key, own in (scenes.GRIDS[kind] | {"kind": kind}).items()}
    amplitude, swerling = ((3.0, 0), (4.0, 1), (5.0, 0))[seed % 3]
    return Case(*scenes.scene(kind, seed, amplitude, swerling), keys, scenes.error)


def _magnitudes(shape: float | None, seed: int) -> Case:
    """Complex frames, in K clutter of some shape or else in plain noise."""
    random = np.random.default_rng([seed, 1])
    spots, truth = spot_movie(seed, count=10, peak=(2.5, 4, 6)[seed % 3] + 1 / (shape or np.inf))
    texture = random.gamma(shape, 1 / shape, spots.shape) ** 0.5 if shape else 1
    frames = spots + texture * (random.normal(size=(*spots.shape, 2)) @ [1, 1j])
    return Case(frames.astype(np.complex64), truth)


SIMULATED: dict[str, Callable[[int], Case]] = {
    **{kind: functools.partial(_hard, kind) for kind in KINDS},
    "dim": _dim,
    "crowded": lambda seed: _spots(seed, 4, count=36, peak=(2, 5, 10)[seed % 3]),
    "jumps": lambda seed: _spots(seed, count=36, width=1.0, step=2.0, peak=(3, 5, 10)[seed % 3]),
    "wide_dim": lambda seed: _spots(seed, shape=(48, 300, 330), count=100, width=1.3, peak=1.4),
    "wide_straight": lambda seed: _spots(
        seed, shape=(64, 160, 200), count=20, peak=0.55, step=0, speed=0.3
    ),
    "profile": lambda seed: _spots(seed, shape=(60, 400), count=5, peak=4),
    "volume": lambda seed: _spots(seed, shape=(40, 20, 64, 64), count=12),
    "rice": functools.partial(_magnitudes, None),
    "k_clutter": functools.partial(_magnitudes, 2.0),
    "polar": functools.partial(_learnt_radar, "polar"),
    "doppler": functools.partial(_learnt_radar, "range-doppler"),
    "cube": functools.partial(_learnt_radar, "range-doppler-azimuth"),
    "straight": lambda seed: Case(*straight.movie(seed, 0.5)),
    "straight_told": lambda seed: Case(*straight.movie(seed, 0.5), straight.true_model(0.5)),
    "walk_told": lambda seed: Case(*brownian.movie(seed, 0.6), brownian.true_model(0.6)),
    "polar_told": functools.partial(_radar, "polar", 3.5),
    "doppler_told": functools.partial(_radar, "range-doppler", 2.4),
    "crossing_told": functools.partial(_crossing, 10),
    "dim_crossing_told": functools.partial(_crossing, 5),
}


def _recorded(path: Path, reference: Path) -> Case:
    axes, keys, _ = real.RECORDINGS.get(path.parent.name, (None, {}, None))
    axes = "TX" if path.suffix == ".npy" else axes
    array = "frames" if path.parent.name in real.RECORDINGS else None
    # On a radar's grid the reference is in cells and the tracks are not: see benchmarks.radar.
    truth = tj.load_tracks(reference) if reference.exists() and "grid.kind" not in keys else None
    frames = tj.open_recording(path, axes=axes, array=array)
    return Case(frames, truth, MOVING if path.parent.name in _MOVERS else keys)


def cases(seed: int, count: int, folder: Path | None) -> dict[str, Callable[[], Case]]:
    """Each case by its name, which is its kind, a dash and its seed or file."""
    found: dict[str, Callable[[], Case]] = {
        f"{kind}-{own}": functools.partial(make, own)
        for own in range(seed, seed + count)
        for kind, make in SIMULATED.items()
    }
    if folder is not None:
        paths = [*folder.glob("*/frames.*"), *folder.glob("recordings/*/frames.*")]
        paths += [*folder.glob("bulk_water/[cf]*"), *folder.glob("recordings/drones/*.npz")]
        for path in paths:
            names = f"{path.stem}.reference.csv", "reference.csv", "truth.csv"
            reference = max((path.parent / name for name in names), key=Path.exists)
            found[f"{path.parent.name}-{path.stem}"] = functools.partial(_recorded, path, reference)
    return found


def _figures(case: Case, tracks: tj.Tracks) -> dict[str, float]:
    figures = {"tracks": tracks.count, "rows": len(tracks)}
    if case.truth is not None:
        axes = [axis for axis in "xyz" if axis in case.truth.columns]
        true, found = (
            np.column_stack([1e3 * own["frame"], *(own[axis] for axis in axes)])
            for own in (case.truth, tracks)
        )
        figures["recall"] = float(np.mean(KDTree(found).query(true)[0] < 3))
        figures["error"] = case.error(case.truth, tracks)
    return figures


def record(name: str, case: Case, folder: Path) -> dict[str, float]:
    began = time.perf_counter()
    try:
        model = case.model
        if not isinstance(model, tj.Model):
            model = tj.estimate_model(case.frames, model or {})
        tj.save_model(model, folder / f"{name}.toml")
        tracks = tj.track(case.frames, model)
    except tj.InputError as problem:
        if "Found no targets" not in str(problem):
            raise
        tracks = tj.Tracks(dict.fromkeys(("track", "frame", *"xyz"), np.zeros(0)))
    seconds = time.perf_counter() - began
    tracks.save(folder / f"{name}.csv")
    lit = tracks[tracks["dark"] < 0.5] if "dark" in tracks.columns else tracks
    return {"seconds": seconds} | (_figures(case, lit) if len(lit) else {"tracks": 0, "error": 1})


def draw(name: str, case: Case, folders: list[Path]) -> None:
    """The tracks of each version on the middle frame."""
    recording = tj.open_recording(case.frames)
    if len(recording.frame_shape) != 2:
        return
    frame = next(recording.chunks(0, recording.frames // 2, 1))[0]
    figure = Figure(figsize=(7 * len(folders), 7), layout="constrained")
    for ax, folder in zip(figure.subplots(1, len(folders)), folders, strict=True):
        tracks = tj.load_tracks(folder / f"{name}.csv")
        tj.plot_tracks(tracks, frame, truth=case.truth, ax=ax)
        ax.set_title(f"{folder.name}: {tracks.count} tracks")
    figure.savefig(folders[-1] / f"{name}.png", dpi=80)


def compare(old: Path, new: Path) -> list[str]:
    """Print each kind's figures in both versions. Returns the cases that both have."""
    names = sorted(p.stem for p in new.glob("*.json") if (old / p.name).exists())
    ratios = []
    for kind in sorted({name.rpartition("-")[0] for name in names}):
        pairs = [
            [json.loads((folder / f"{name}.json").read_text("utf-8")) for folder in (old, new)]
            for name in names
            if name.rpartition("-")[0] == kind
        ]
        words = []
        for key in ("error", "recall", "tracks", "rows", "seconds"):
            values = np.array([[own.get(key, np.nan) for own in pair] for pair in pairs], float)
            if np.isfinite(values).all():
                words.append("{} {:.3g} to {:.3g}".format(key, *values.mean(axis=0)))
                if key == "error" and kind in SIMULATED:
                    ratios.extend(logs := np.log(values[:, 1] / values[:, 0]))
                    words[-1] += f" ({' '.join(f'{own:.2f}' for own in np.exp(logs))})"
        print(f"{kind}: {', '.join(words)}")
    if len(ratios) > 1:
        mean, noise = np.mean(ratios), np.std(ratios, ddof=1) / len(ratios) ** 0.5
        print(f"geometric mean of {len(ratios)} ratios of errors: {np.exp(mean):.3f} ± {noise:.3f}")
    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("others", nargs="*")
    parser.add_argument("--seed", type=int, default=2400)
    parser.add_argument("--movies", type=int, default=4)
    parser.add_argument("--recordings", type=Path, metavar="FOLDER")
    parser.add_argument("--draw", action="store_true")
    arguments = parser.parse_args()
    logging.disable()
    folder, known = arguments.folder, cases(arguments.seed, arguments.movies, arguments.recordings)
    if arguments.action == "compare":
        for name in compare(folder, new := Path(arguments.others[0])):
            if arguments.draw and name in known:
                draw(name, known[name](), [folder, new])
        return
    folder.mkdir(parents=True, exist_ok=True)
    for name, case in known.items():
        if any(fnmatch.fnmatch(name, pattern) for pattern in arguments.others or ["*"]):
            try:
                (folder / f"{name}.csv").touch(exist_ok=False)
            except FileExistsError:
                continue
            figures = record(name, case(), folder)
            (folder / f"{name}.json").write_text(json.dumps(figures) + "\n", "utf-8")
            print(name, *(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
