"""The search over many frames, beside the best method for each kind of target.

python -m benchmarks.deep [straight] [completeness] [brownian] [salmond] [--seed N]
"""

import argparse
import logging
import time

import numpy as np
from matplotlib.figure import Figure

import tiemb_jax as tj
from benchmarks.common import results
from benchmarks.deep import brownian, salmond, straight
from benchmarks.hard.baseline import error

THRESHOLDS = 5.0, 5.5, 6.0, 6.5, 7.0


def _rms(errors: list) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors), axis=0))


def _stacked(frames: np.ndarray, thresholds: tuple[float, ...]) -> list[tj.Tracks]:
    scores, middles, velocities = straight.stacked(frames)
    scores = straight.without_echoes(scores, middles, velocities)
    return [straight.lines(middles[scores > own], velocities[scores > own]) for own in thresholds]


def straight_movers(seed: int) -> None:
    """Shift-and-stack has its best threshold. Times are medians, so compiling is left out."""
    for peak, told, count in ((0.5, True, 8), (0.4, True, 8), (0.5, False, 4)):
        errors, times = [], []
        for frames, truth in (straight.movie(own, peak) for own in range(seed, seed + count)):
            clock = [time.perf_counter()]
            tables = [tj.track(frames, straight.true_model(peak) if told else None)]
            clock.append(time.perf_counter())
            tables += _stacked(frames, THRESHOLDS)
            times.append(np.diff([*clock, time.perf_counter()]))
            errors.append([error(truth, table) for table in tables])
        (ours, *theirs), (own, other) = _rms(errors), np.median(times, axis=0)
        words = (
            f"peak {peak}, {'true' if told else 'no'} model: {ours:.2f} against {min(theirs):.2f}"
        )
        print(
            f"{words}, ratio {ours / min(theirs):.2f}; times {own:.1f} and {other:.1f} s",
            flush=True,
        )


def _found(truth: tj.Tracks, tracks: tj.Tracks) -> tuple[int, int]:
    """The targets that a track is within 3 cells of for half of the time, and the other tracks."""
    places = np.full((truth.count, straight.FRAMES), np.nan, complex)
    places[truth["track"], truth["frame"]] = truth["x"] + 1j * truth["y"]
    near = np.abs(places[:, tracks["frame"]] - (tracks["x"] + 1j * tracks["y"])) < 3
    found = sum(
        np.bincount(tracks["track"][own], minlength=1).max() >= straight.FRAMES / 2 for own in near
    )
    return found, max(tracks.count - found, 0)


def completeness(seed: int) -> None:
    """Shift-and-stack has the lowest threshold at which it has no more false tracks than we do."""
    peaks, thresholds, count = (0.2, 0.25, 0.3, 0.35, 0.4), tuple(np.arange(4.8, 7, 0.05)), 4
    tallies = np.zeros((len(peaks), 1 + len(thresholds), 2))
    for tally, peak in zip(tallies, peaks, strict=True):
        model = tj.changed(straight.true_model(peak), {"birth.depth": straight.FRAMES})
        for frames, truth in (straight.movie(own, peak) for own in range(seed, seed + count)):
            tally += [
                _found(truth, own)
                for own in (tj.track(frames, model), *_stacked(frames, thresholds))
            ]
    false = tallies[..., 1].sum(axis=0)
    chosen = 1 + np.argmax(false[1:] <= false[0])
    figure = Figure(figsize=(4.5, 3), layout="constrained")
    ax = figure.subplots()
    for name, column in (("tiemb-jax", 0), ("shift-and-stack", chosen)):
        shares = tallies[:, column, 0] / (count * straight.COUNT)
        ax.plot(peaks, shares, "o-", label=f"{name}, {false[column]:.0f} false")
        print(name, shares.round(2), f"with {false[column]:.0f} false tracks", flush=True)
    ax.set(xlabel="peak over noise", ylabel="share of targets found", ylim=(0, 1.03))
    ax.legend()
    figure.savefig(results("completeness.png"), dpi=110)


def random_walks(seed: int) -> None:
    errors, peak = [], 0.6
    for frames, truth in (brownian.movie(own, peak) for own in range(seed, seed + 60)):
        tables = tj.track(frames, brownian.true_model(peak)), brownian.smoothed(frames, peak)
        errors.append([error(truth, table) for table in tables])
    ours, exact = _rms(errors)
    print(f"Brownian: {ours:.3f} against {exact:.3f}, ratio {ours / exact:.2f}", flush=True)


def salmond_and_birch(seed: int) -> None:
    """Filtered states. The particle filter's threshold is set to give our count of false ones."""
    thresholds, ours, theirs = np.r_[0.3:0.99:0.01, 0.995], [], []
    for own in range(seed, seed + 200):
        frames, truth = salmond.movie(own)
        table = tj.track(frames, salmond.true_model(), table="online")
        table = table[table["at"] == table["frame"]]
        ours.append(salmond.tally(truth, table["frame"], np.c_[table["x"], table["y"]]))
        existence, places = salmond.particle_filter(frames, own)
        theirs.append(
            [
                salmond.tally(truth, np.flatnonzero(existence > t), places[existence > t])
                for t in thresholds
            ]
        )
    (found, false), curve = np.mean(ours, axis=0), np.mean(theirs, axis=0)[::-1]
    rival = np.interp(false, curve[:, 1], curve[:, 0])
    print(f"Salmond and Birch: {found:.2f} against {rival:.2f} at {false:.2f} false states a run")


def main() -> None:
    parts = {"straight": straight_movers, "completeness": completeness}
    parts |= {"brownian": random_walks, "salmond": salmond_and_birch}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    logging.disable()
    for part in arguments.parts:
        parts[part](arguments.seed)


if __name__ == "__main__":
    main()
