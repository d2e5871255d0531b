"""Simulated radars on their own grids, and real recordings if their folder is given.

python -m benchmarks.radar [--recordings FOLDER] [--seed N]
"""

import argparse
import logging
from pathlib import Path

import numpy as np

import tiemb_jax as tj
from benchmarks.radar import real, scenes

RUNS = 12


def simulated(seed: int) -> None:
    random = np.random.default_rng(seed)
    for kind, swerling in (
        *((kind, 0) for kind in scenes.GRIDS),
        ("range-doppler", 1),
        ("polar", 3),
    ):
        model, rows = scenes.true_model(kind, swerling=swerling), []
        for frames, truth in (
            scenes.scene(kind, own, swerling=swerling) for own in range(seed, seed + RUNS)
        ):
            tracks = tj.track(frames, model)
            rows.append((scenes.error(truth, tracks), tracks.count == 4))
        errors, right = np.transpose(rows)
        ghosts = tj.track(random.rayleigh(size=(2000, *frames.shape[1:])).astype("f4"), model).count
        print(
            f"{kind}, Swerling {swerling}: error {errors.mean():.2f}, at most {errors.max():.2f}; "
            f"4 tracks in {right.sum():.0f} of {RUNS}; {ghosts} in 2,000 empty frames",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=800)
    arguments = parser.parse_args()
    logging.disable()
    simulated(arguments.seed)
    for name in real.RECORDINGS if arguments.recordings else ():
        folder = arguments.recordings / name
        print(
            name,
            *(f"{f.__name__} {real.followed(folder, f(folder))}" for f in (real.ours, real.cfar)),
        )


if __name__ == "__main__":
    main()
