"""The paper's crossing, beside the dense NumPy filter on the same frames and cores.

    python -m benchmarks.speed [one_run batch study scoring start]

Each figure comes from its own process, so this runs unchanged where JAX finds a GPU.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import numpy as np

import tiemb_jax as tj
from benchmarks import numpy_filter, plain_tgospa
from benchmarks.common import CROSSING, call_on, seconds, tiemb
from tiemb_jax._metrics.rows import Rows
from tiemb_jax._metrics.score import online_costs, rows_of

MODEL, TRUTH, STEPS = CROSSING / "model.toml", CROSSING / "truth.csv", 80
METRIC = {"cutoff": 10, "order": 2, "switch_penalty": 1}


def frames_of(runs: int) -> np.ndarray:
    model, truth = tj.load_model(MODEL), tj.load_tracks(TRUTH)
    return np.stack([tj.simulate(model, truth, steps=STEPS, run=run) for run in range(runs)])


def numpy_online(problem: numpy_filter.Problem, frames: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The NumPy filter's estimate after each frame, as the metric takes it."""
    rows = [
        (at, track, start + age, *state[::2])
        for at, estimate in enumerate(numpy_filter.estimates(problem, frames))
        for track, (start, states) in estimate.items()
        for age, state in enumerate(states)
    ]
    table = np.reshape(rows, (-1, 5))
    at, track, frame = table[:, :3].T.astype(int)
    return Rows(track, frame, table[:, 3:]), at


def time_numpy(runs: int) -> dict[str, float]:
    """Seconds for one run: of the filter, and of a linear programme at every frame."""
    problem, frames = numpy_filter.load(MODEL), frames_of(runs).astype(float)
    truth = rows_of(tj.load_tracks(TRUTH), ("x", "y"))
    online = [numpy_online(problem, run) for run in frames[:3]]
    settings = {"frames": STEPS, "alive": True} | METRIC
    filtering = seconds(lambda: [numpy_filter.estimates(problem, run) for run in frames]) / runs
    scoring = seconds(lambda: [plain_tgospa.online_tgospa(truth, *o, **settings) for o in online])
    return {"filter": filtering, "score": scoring / len(online)}


def time_track(runs: int) -> dict[str, float]:
    """Seconds for `track` on one run: the first call, and later ones."""
    model, frames = tj.load_model(MODEL), frames_of(runs)
    first = seconds(lambda: tj.track(frames[0], model))
    return {"first": first, "warm": seconds(lambda: [tj.track(f, model) for f in frames], 3) / runs}


def beside_numpy(work: Callable[[], Any], turns: int = 3) -> tuple[dict[str, float], list[Any]]:
    """NumPy's median times, and the work's results. They take turns, as machines drift."""
    pairs = [(call_on(1, "speed", "time_numpy", 10), work()) for _ in range(turns)]
    baseline = {name: median(times[name] for times, _ in pairs) for name in ("filter", "score")}
    return baseline, [result for _, result in pairs]


def one_run(folder: Path) -> None:
    baseline, results = beside_numpy(lambda: call_on(1, "speed", "time_track", 10))
    ours = {name: median(times[name] for times in results) for name in ("first", "warm")}
    print(
        f"one run: NumPy {1e3 * baseline['filter']:.0f} ms, fast {1e3 * ours['warm']:.2f} ms, "
        f"{baseline['filter'] / ours['warm']:.1f} times; compiling {ours['first']:.1f} s"
    )
    exact = ("--set", "filter.solver=dense", "--set", "filter.precision=float64")
    fast, dense = (json.loads(_study(2, 100, *more)[2])["total"] for more in ((), exact))
    print(
        f"  RMS T-GOSPA over 100 runs: fast {fast:.3f}, dense {dense:.3f}, {fast / dense - 1:+.1%}"
    )


def batch(folder: Path, runs: int = 1000) -> None:
    frames, output = folder / "runs.npy", folder / "tracks.csv"
    tiemb(
        2, "simulate", "-c", MODEL, "--truth", TRUTH, "--steps", STEPS, "--runs", runs, "-o", frames
    )
    # With alive trajectories the table would be empty, since every target has gone by the end.
    words = ("track", frames, "-c", MODEL, "--axes", "RTYX", "-o", output)
    words += ("--set", "filter.trajectories=all")
    tiemb(1, *words)  # This fills the cache.
    numpy, times = beside_numpy(lambda: tiemb(1, *words)[0], 2)
    baseline, ours = runs * numpy["filter"], median(times)
    print(f"{runs} runs: NumPy {baseline:.0f} s, tiemb {ours:.1f} s, {baseline / ours:.1f} times")


def _study(cores: int, runs: int, *more: str) -> tuple[float, float, str]:
    words = ("-c", MODEL, "--truth", TRUTH, "--steps", STEPS, "--runs", runs, "--json")
    return tiemb(cores, "montecarlo", *words, *more)


def study(folder: Path, runs: int = 1000) -> None:
    _study(1, 16), _study(2, 16)  # These fill the cache.
    numpy, pairs = beside_numpy(lambda: [_study(cores, runs)[0] for cores in (1, 2)], 2)
    baseline, times = runs * sum(numpy.values()), np.median(pairs, axis=0)
    print(
        f"a study of {runs} runs: NumPy and SciPy {baseline:.0f} s, the command {times[0]:.1f} s, "
        f"{baseline / times[0]:.1f} times; on two cores {times[1]:.1f} s, "
        f"{times[0] / times[1]:.2f} times one core"
    )


def time_scoring(runs: int) -> dict[str, float]:
    """Milliseconds for each run of a study: scoring it, and all the rest."""
    model, truth, spent = tj.load_model(MODEL), tj.load_tracks(TRUTH), [0.0]
    tj.montecarlo(model, truth, runs=1, steps=STEPS)

    def timed(*arguments: Any) -> np.ndarray:
        began, costs = time.perf_counter(), online_costs(*arguments)
        spent[0] += time.perf_counter() - began
        return costs

    with mock.patch("tiemb_jax._studies.study.online_costs", timed):
        whole = seconds(lambda: tj.montecarlo(model, truth, runs=runs, steps=STEPS))
    return {"scoring": 1e3 * spent[0] / runs, "the rest": 1e3 * (whole - spent[0]) / runs}


def scoring(folder: Path) -> None:
    times = call_on(1, "speed", "time_scoring", 256)
    print("a run of a study:", ", ".join(f"{name} {ms:.1f} ms" for name, ms in times.items()))


def start(folder: Path) -> None:
    words, cache = ("demo", "--paper", "-o", folder / "demo"), str(folder / "cache")
    cold, *warm = (tiemb(2, *words, TIEMB_CACHE=cache)[0] for _ in range(3))
    print(f"tiemb demo --paper: cold {cold:.1f} s, warm {min(warm):.1f} s")


def main() -> None:
    parts = {part.__name__: part for part in (one_run, batch, study, scoring, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    names = parser.parse_args().parts
    print(call_on(1, "common", "machine"))
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
