"""Tuning by gradient: `python -m benchmarks.tuning [few many compiling]`.

few: the paper's crossing, with amplitudes drawn afresh in every frame, which its model does not
allow for. `fit` and Nelder and Mead's search tune five numbers on the same runs.

many: a spot with two lobes, and a start whose table of 225 numbers holds a round one. Searches
without gradients get the CPU time that `fit` took.

compiling: the time to compile a gradient over that of its function.
"""

import argparse
import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy import optimize

import tiemb_jax as tj
from benchmarks.common import machine, results

PAPER, TRUTH, STEPS = tj.crossing_model(), tj.crossing_truth(), 80
KEYS = ("signal.amplitude", "signal.width", "noise.sigma", "motion.intensity", "motion.survival")
# The gamma shape of an amplitude: its standard deviation is 35% of its mean.
SHAPE = 8

Runs = tuple[np.ndarray, list[tj.Tracks]]
Loss = Callable[[np.ndarray], float]


def error(model: tj.Model, runs: Runs) -> float:
    """The RMS T-GOSPA of the final tracks."""
    tracks, cutoff = tj.track(runs[0], model, axes="RTYX"), float(model.score.cutoff)
    return tj.score(table_of(runs), tracks, cutoff=cutoff, runs=len(runs[0])).total


def table_of(runs: Runs) -> tj.Tracks:
    parts = [own.to_dict() | {"run": np.full(len(own), n)} for n, own in enumerate(runs[1])]
    return tj.Tracks({name: np.concatenate([own[name] for own in parts]) for name in parts[0]})


def timed(work: Callable[[], tj.Model]) -> tuple[tj.Model, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def crossings(count: int, seed: int) -> Runs:
    random, runs = np.random.default_rng(seed), []
    for run in range(count):
        amplitude = random.gamma(SHAPE, PAPER.signal.amplitude / SHAPE, len(TRUTH))
        truth = tj.Tracks(TRUTH.to_dict() | {"amplitude": amplitude})
        runs.append(tj.simulate(PAPER, truth, steps=STEPS, seed=seed, run=run))
    return np.array(runs), [TRUTH] * count


def moved(steps: np.ndarray) -> tj.Model:
    """The paper's model after steps in the logarithms of `KEYS`, the last as odds."""
    values = np.array([10.0, 10.0, 2.0, 0.25, 99.0]) * np.exp(steps * [1, 1, 1, 3, 3])
    values[-1] /= 1 + values[-1]
    return tj.changed(PAPER, dict(zip(KEYS, values.tolist(), strict=True)))


def simplex(loss: Loss, size: int, step: float, evaluations: int = 10**9) -> np.ndarray:
    corners = np.vstack([np.zeros(size), step * np.eye(size)])
    options = {"initial_simplex": corners, "maxfev": evaluations}
    return optimize.minimize(loss, corners[0], method="Nelder-Mead", options=options).x


def few(seeds: list[int]) -> Iterator[str]:
    yield "| seed | `fit` | Nelder-Mead, 30 evaluations | 100 evaluations |"
    for seed in seeds:
        training, fresh = crossings(16, seed), crossings(64, seed + 1)

        def searched(evaluations: int, training: Runs = training) -> tj.Model:
            return moved(simplex(lambda x: error(moved(x), training), 5, 0.2, evaluations))

        found = [timed(lambda z=training[0]: tj.fit(z, PAPER, truth=TRUTH, axes="RTYX").model)]
        found += [timed(functools.partial(searched, count)) for count in (30, 100)]
        start = error(PAPER, fresh)
        cells = (f"{error(model, fresh) / start:.2f} in {cost:.0f} s" for model, cost in found)
        yield f"| {seed} | {' | '.join(cells)} |"


def spot(*lobes: tuple[float, float, float]) -> tj.Model:
    """A scene whose spot is a sum of Gaussians, each with its x, y and width."""
    y, x = np.indices((15, 15)) - 7
    table = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * width**2)) for a, b, width in lobes)
    return tj.Model(
        geometry=tj.Grid(cells=(32, 32)),
        signal=tj.TabulatedSpot(amplitude=3.0, table=table),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=0.15, survival=0.97),
        birth=tj.DataBirth(rate=0.08, depth=1),
        filter=tj.Filter(window=15),
        score=tj.Metric(cutoff=3.0),
    )


def movies(world: tj.Model, count: int, seed: int) -> Runs:
    truths = [tj.draw_truth(world, 40, seed=seed, run=run) for run in range(count)]
    frames = [tj.simulate(world, own, steps=40, seed=seed, run=n) for n, own in enumerate(truths)]
    return np.array(frames), truths


def evolution(loss: Loss, size: int, step: float) -> None:
    """The (4, 8) evolution strategy, with mirrored samples."""
    point, random = np.zeros(size), np.random.default_rng(0)
    while True:
        offsets = step * random.standard_normal((4, size))
        cloud = point + np.vstack([offsets, -offsets])
        point = cloud[np.argsort([loss(own) for own in cloud])[:4]].mean(axis=0)
        loss(point)


def many(seeds: list[int]) -> Iterator[str]:
    world, start = spot((-2, -1, 1.2), (2.2, 1.5, 1.0)), spot((0, 0, 1.8))
    training, fresh = movies(world, 8, seeds[0]), movies(world, 32, seeds[0] + 1)

    def with_table(change: np.ndarray) -> tj.Model:
        table = start.signal.table + change.reshape(15, 15)
        return dataclasses.replace(start, signal=dataclasses.replace(start.signal, table=table))

    def within(seconds: float, search: Callable[[Loss], object]) -> tuple[tj.Model, int]:
        tried, end = [], time.process_time() + seconds

        def loss(change: np.ndarray) -> float:
            if time.process_time() > end:
                raise TimeoutError
            tried.append((error(with_table(change), training), change.copy()))
            return tried[-1][0]

        with contextlib.suppress(TimeoutError):
            search(loss)
        return with_table(min(tried, key=lambda pair: pair[0])[1]), len(tried)

    options = {"truth": table_of(training), "axes": "RTYX", "free": ["signal.table"]}
    fitted, seconds = timed(lambda: tj.fit(training[0], start, **options).model)
    first = error(start, fresh)
    yield f"| the true spot | {error(world, fresh) / first:.2f} |"
    yield f"| `fit`, in {seconds:.0f} s | {error(fitted, fresh) / first:.2f} |"
    for name, search in (("Nelder-Mead", simplex), ("evolution strategy", evolution)):
        step = 0.3 if search is simplex else 0.05
        model, count = within(seconds, functools.partial(search, size=225, step=step))
        yield f"| {name}, {count} evaluations | {error(model, fresh) / first:.2f} |"


def compiling(_: list[int]) -> Iterator[str]:
    frames, searched = (
        tj.simulate(PAPER, TRUTH, steps=STEPS),
        {"birth.rate": 0.05, "birth.depth": 1},
    )
    yield "| objective | function (s) | gradient (s) | ratio |"
    for name, model in (
        ("the paper's birth", PAPER),
        ("`birth.rate`", tj.changed(PAPER, searched)),
    ):
        state = tj.init(model)
        objectives = {
            "log_likelihood": functools.partial(tj.log_likelihood, state=state),
            "smooth_tgospa": functools.partial(tj.smooth_tgospa, truth=TRUTH, state=state),
        }
        for objective, function in objectives.items():
            costs = []
            for own in (function, jax.grad(function)):
                jax.clear_caches()
                costs.append(timed(lambda f=own, m=model: jax.jit(f).lower(m, frames).compile())[1])
            cells = f"{costs[0]:.0f} | {costs[1]:.0f} | {costs[1] / costs[0]:.1f}"
            yield f"| `{objective}`, {name} | {cells} |"


def main() -> None:
    parts = {"few": few, "many": many, "compiling": compiling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 102, 104])
    arguments = parser.parse_args()
    for name in arguments.parts:
        lines = [machine()]
        for line in parts[name](arguments.seeds):
            print(line, flush=True)
            lines.append(line)
        results(f"tuning-{name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
