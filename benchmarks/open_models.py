"""A signal that a user writes beside the built-in one, and profiles and volumes.

python -m benchmarks.open_models [own grids] [--seed N]
"""

import argparse
import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import tiemb_jax as tj
from benchmarks.common import call_on, seconds
from benchmarks.movies import noisy, spot_movie
from benchmarks.scale import radar_model

WIDTH, STEP = 1.5, 0.7


def own_gaussian(parameters: dict[str, Any], state: Any, coordinates: Any) -> Any:
    """A Gaussian spot as a user would write it, with no hint of its reach or its place."""
    x, y = coordinates
    squared = (x - state[0]) ** 2 + (y - state[len(state) // 2]) ** 2
    return parameters["peak"] * jnp.exp(-squared / (2 * parameters["width"] ** 2))


def spot_model(peak: float, count: int, rank: int) -> tj.Model:
    return tj.Model(
        signal=tj.GaussianSpot(amplitude=peak, width=WIDTH),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=STEP**2, dimensions=rank),
        birth=tj.DataBirth(rate=count / 100),
    )


def scene_of(name: str, seed: int) -> tuple[np.ndarray, tj.Tracks, tj.Model, float]:
    """Frames, their truth, their model and a cutoff."""
    if name == "radar":
        model = radar_model(100, 40)
        truth = tj.draw_truth(model, 100, seed=seed)
        return tj.simulate(model, truth, steps=100, seed=seed), truth, model, 10
    side, count, peak = {"dim movie": (128, 24, 1.5), "wide movie": (384, 300, 4.0)}[name]
    spots, truth = spot_movie(seed, shape=(60, side, side), count=count, peak=peak)
    return noisy(spots, seed) - 10, truth, spot_model(peak, count, 2), 3


def time_signals(name: str, seed: int) -> dict[str, tuple[float, float]]:
    """For each way to give the spot: milliseconds for a frame, and T-GOSPA for each true state."""
    frames, truth, model, cutoff = scene_of(name, seed)
    peak, width = model.signal.amplitude, model.signal.width
    offsets = np.arange(-7, 8) * width / WIDTH
    line = np.exp(-(offsets**2) / (2 * width**2))
    signals = {
        "built in": model.signal,
        "own function": tj.CustomSignal(
            mean=own_gaussian, parameters={"peak": peak, "width": width}
        ),
        "table": tj.TabulatedSpot(
            amplitude=peak, table=np.outer(line, line), spacing=width / WIDTH
        ),
    }
    works = [
        functools.partial(tj.track, frames, dataclasses.replace(model, signal=s))
        for s in signals.values()
    ]
    errors = [tj.score(truth, work(), cutoff=cutoff).total / len(truth) ** 0.5 for work in works]
    # They take turns, as machines drift.
    times = np.median([[seconds(work) for work in works] for _ in range(9)], axis=0)
    return dict(zip(signals, zip(1e3 * times / len(frames), errors, strict=True), strict=True))


def own(seed: int) -> None:
    for name in ("dim movie", "wide movie", "radar"):
        results = call_on(1, "open_models", "time_signals", name, seed)
        for signal, (time, error) in results.items():
            ratio = time / results["built in"][0]
            print(
                f"{name}, {signal}: {time:.2f} ms, {ratio:.2f} times, error {error:.4f}", flush=True
            )


def grids(seed: int, movies: int = 4) -> None:
    print("T-GOSPA (c = 3) over that of reporting nothing: mean and worst")
    for axes, shape, count, peak in (
        ("TZYX", (40, 20, 64, 64), 12, 1.5),
        ("TX", (100, 400), 5, 4.0),
    ):
        shares: dict[str, list[float]] = {"true model": [], "no model file": []}
        for number in range(seed, seed + movies):
            spots, truth = spot_movie(number, shape=shape, count=count, peak=peak)
            frames = spots + np.random.default_rng([number, 1]).standard_normal(shape)
            nothing = tj.score(truth, truth[:0], cutoff=3).total
            for model, found in zip(
                (spot_model(peak, count, len(shape) - 1), None), shares.values(), strict=True
            ):
                found.append(
                    tj.score(truth, tj.track(frames, model, axes=axes), cutoff=3).total / nothing
                )
        for name, found in shares.items():
            print(f"{axes}, {name}: {np.mean(found):.3f}, {max(found):.3f}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (own, grids)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=1200)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.seed)


if __name__ == "__main__":
    main()
