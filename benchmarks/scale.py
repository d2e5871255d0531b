"""Wide scenes and long recordings.

python -m benchmarks.scale [radar huge long endurance unaided flat dense]
"""

import argparse
import functools
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import tiemb_jax as tj
from benchmarks.common import CROSSING, call_on, seconds, tiemb


def radar_model(side: int, targets: int) -> tj.Model:
    """The paper's radar over side × side cells, with births that keep up a number of targets."""
    scene = {"grid.cells": [side, side], "birth.rate": targets / 100, "birth.speed": 3.2}
    return tj.changed(tj.crossing_model(), scene)


def time_radar(side: int, targets: int, steps: int = 100) -> dict[str, float]:
    """Seconds for a frame, and the RMS T-GOSPA for each true state."""
    model = radar_model(side, targets)
    truth = tj.draw_truth(model, steps)
    frames = tj.simulate(model, truth, steps=steps)
    error = tj.score(truth, tj.track(frames, model), cutoff=10).total / len(truth) ** 0.5
    time = seconds(lambda: tj.track(frames, model), 3) / steps
    return {"ms": 1e3 * time, "targets": len(truth) / steps, "error": error}


def radar(folder: Path) -> None:
    times = []
    for side, targets in ((100, 40), (316, 400)):
        result = call_on(1, "scale", "time_radar", side, targets)
        print(f"{side} × {side} cells:", *(f"{name} {v:.3g}" for name, v in result.items()))
        times.append(result["ms"])
    print(f"  {times[1] / times[0]:.1f} times the time for a frame")


def beside_dense(model: tj.Model, cutoff: float, runs: int, steps: int = 50) -> str:
    """The RMS T-GOSPA for each true state of both solvers, on the same simulated frames."""
    truths = [tj.draw_truth(model, steps, run=run) for run in range(runs)]
    frames = [tj.simulate(model, truth, steps=steps, run=run) for run, truth in enumerate(truths)]
    errors = []
    for solver in ("fast", "dense"):
        tracks = (tj.track(run, tj.changed(model, {"filter.solver": solver})) for run in frames)
        scores = map(functools.partial(tj.score, cutoff=cutoff), truths, tracks)
        errors.append((sum(score.total**2 for score in scores) / sum(map(len, truths))) ** 0.5)
    return f"fast {errors[0]:.3f}, dense {errors[1]:.3f}, {errors[0] / errors[1] - 1:+.1%}"


def dense(folder: Path) -> None:
    """The dense solver cannot take the wide scenes, so this is a small one as crowded as they."""
    print("24 × 24 radar cells:", beside_dense(radar_model(24, 4), 10, 16))


def huge(folder: Path, steps: int = 100) -> None:
    model, frames, tracks = (folder / name for name in ("huge.toml", "huge.npy", "huge.csv"))
    tj.save_model(radar_model(1024, 4000), model)
    tiemb(2, "simulate", "-c", model, "--steps", steps, "-o", frames)
    time, memory, _ = tiemb(1, "track", frames, "-c", model, "-o", tracks)
    truth = tj.load_tracks(frames.with_suffix(".truth.csv"))
    error = tj.score(truth, tj.load_tracks(tracks), cutoff=10).total / len(truth) ** 0.5
    print(
        f"1024 × 1024 cells, {len(truth) / steps:.0f} targets, {steps} frames: {time:.1f} s, "
        f"{memory:.0f} MiB, error {error:.2f}"
    )


def long(folder: Path, steps: int = 6000) -> None:
    model, frames = folder / "long.toml", folder / "long.npy"
    tj.save_model(radar_model(128, 40), model)
    tiemb(2, "simulate", "-c", model, "--steps", steps, "-o", frames)
    memory = {}
    for count in (steps // 10, steps // 10, steps):  # The first only fills the cache.
        movie = folder / f"{count}.tif"
        with tifffile.TiffWriter(movie) as file, frames.open("rb") as source:
            np.lib.format.read_magic(source), np.lib.format.read_array_header_1_0(source)
            for _ in range(count):
                file.write(np.fromfile(source, "f4", 128 * 128).reshape(128, 128), contiguous=True)
        memory[count] = tiemb(2, "track", movie, "-c", model, "-o", folder / "long.csv")[1]
    shown = ", ".join(f"{count} frames {size:.0f} MiB" for count, size in memory.items())
    print(f"a TIFF of 128 × 128: {shown}, {memory[steps] / memory[steps // 10]:.2f} times")


def survive(repeats: int = 1250) -> dict[str, float]:
    """Track the crossing again and again in one recording, with fresh noise each time."""
    truth = tj.load_tracks(CROSSING / "truth.csv").to_dict()
    again = np.repeat(np.arange(repeats), len(truth["track"]))
    columns = {name: np.tile(values, repeats) for name, values in truth.items()}
    columns |= {"track": columns["track"] + 10 * again, "frame": columns["frame"] + 80 * again}
    model, truth = tj.crossing_model(), tj.Tracks(columns)
    tracks = tj.track(tj.simulate(model, truth, steps=80 * repeats), model)
    costs = tj.score(truth, tracks, cutoff=10, steps=80 * repeats).by_frame()["total"] ** 2
    first, *_, last = costs.reshape(10, -1).mean(axis=1) ** 0.5
    bad = sum(int((~np.isfinite(column)).sum()) for column in tracks.to_dict().values())
    return {"frames": 80 * repeats, "not finite": bad, "first tenth": first, "last tenth": last}


def endurance(folder: Path) -> None:
    print("endurance:", *(f"{name} {v:g}," for name, v in call_on(1, "scale", "survive").items()))


def _write_spots(movie: Path, side: int, steps: int, count: int) -> None:
    """Brownian spots of 6 deviations."""
    random, offsets = np.random.default_rng(0), np.arange(-5, 6)
    places = random.uniform(8, side - 8, (count, 2))
    with tifffile.TiffWriter(movie) as file:
        for _ in range(steps):
            frame = random.normal(100, 5, (side, side))
            places = np.clip(places + random.normal(0, 0.7, places.shape), 6, side - 7)
            cells = places.round().astype(int)[..., None] + offsets
            y, x = np.exp(-((cells - places[..., None]) ** 2) / 4.5).swapaxes(0, 1)
            np.add.at(
                frame, (cells[:, 0, :, None], cells[:, 1, None]), 30 * y[..., None] * x[:, None]
            )
            file.write(frame.astype(np.uint16), contiguous=True)


def _unaided(folder: Path, side: int, steps: int, count: int) -> float:
    """Track spots with no model file. Returns the peak memory."""
    movie, table = folder / f"{side}-{steps}.tif", folder / f"{side}-{steps}.csv"
    _write_spots(movie, side, steps, count)
    time, memory, _ = tiemb(2, "track", movie, "-o", table)
    found = f"{tj.load_tracks(table).count} of {count} tracks"
    print(f"{side} × {side}, {steps} frames: {time:.0f} s, {memory:.0f} MiB, {found}", flush=True)
    return memory


def unaided(folder: Path) -> None:
    _unaided(folder, 2048, 24, 2000)


def flat(folder: Path) -> None:
    # The first only fills the cache.
    _, short, long = (_unaided(folder, 256, steps, 30) for steps in (480, 480, 4800))
    print(f"ten times the frames take {long / short:.2f} times the memory")


def main() -> None:
    parts = {part.__name__: part for part in (radar, huge, long, endurance, unaided, flat, dense)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    names = parser.parse_args().parts
    print(call_on(1, "common", "machine"))
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
