"""Tracking with no model file, beside the true parameters and trackpy at its best setting.

Run as `python -m benchmarks.estimation`. The movies have a sloping background and unit noise.
"""

import argparse
import json
from typing import Any

import tiemb_jax as tj
from benchmarks.common import results
from benchmarks.movies import noisy, spot_movie
from benchmarks.peers import TRACKPY, trackpy_trials

FRAMES = 60
# Width, peak and step.
MOVIES = ((1.2, 1.5, 0.4), (1.5, 1.5, 1.0), (2.0, 1.2, 0.5), (2.0, 1.5, 1.2))


def true_model(width: float, peak: float, step: float) -> tj.Model:
    """The parameters that a movie was made with."""
    return tj.Model(
        signal=tj.GaussianSpot(amplitude=peak, width=width),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=step**2),
        birth=tj.DataBirth(rate=0.25),
        background=tj.Background(method="auto"),
    )


def compare(seed: int, width: float, peak: float, step: float) -> dict[str, Any]:
    """The estimates for one movie, and T-GOSPA per frame (c = 3, γ = 2) of three trackers."""
    spots, truth = spot_movie(seed, count=30, width=width, peak=peak, step=step)
    frames = noisy(spots, seed, slope=4)

    def cost(tracks: tj.Tracks) -> float:
        return tj.score(truth, tracks, cutoff=3, switch_penalty=2, steps=FRAMES).total / FRAMES**0.5

    model = tj.estimate_model(frames)
    trials = trackpy_trials(frames, peak, width, TRACKPY)
    return {
        "width, peak, step": (width, peak, step),
        "estimates": (model.signal.width, model.signal.amplitude, model.motion.intensity**0.5),
        "estimated model": cost(tj.track(frames, model)),
        "true model": cost(tj.track(frames, true_model(width, peak, step))),
        "trackpy": min(cost(tracks) for _, tracks in trials),
    }


def main() -> None:
    """Print and save a row for each movie."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=700)
    rows = []
    for seed, movie in enumerate(MOVIES, parser.parse_args().seed):
        rows.append(compare(seed, *movie))
        print(rows[-1], flush=True)
    results("estimation.json").write_text(json.dumps(rows, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
