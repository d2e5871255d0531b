"""What is learnt of motion: diffusion constants with no settings, and the gain from turns.

python -m benchmarks.motion [diffusion] [turns] [--seed N]
"""

import argparse
import logging

import numpy as np

import tiemb_jax as tj
from benchmarks.hard.targets import drawn
from benchmarks.movies import noisy, spot_movie

# Width, peak in deviations, and step.
WALKS = (1.2, 1.8, 0.5), (1.5, 1.8, 0.3), (1.5, 1.8, 1.0), (1.2, 2.4, 0.5), (1.2, 10, 1.5)
INTENSITIES = 0.003, 0.01, 0.03, 0.1, 0.3


def diffusion(seed: int) -> None:
    """Print the mean D over the truth, and what the table's own steps would give."""
    for number, (width, peak, step) in enumerate(WALKS, seed):
        spots, _ = spot_movie(number, count=30, width=width, peak=peak, step=step)
        frames = noisy(spots, number, slope=4)
        model = tj.estimate_model(frames)
        tracks = tj.track(frames, model)
        summary, curve = (f(tracks, model) for f in (tj.summarise, tj.mean_squared_displacement))
        steps = np.diff([tracks["x"], tracks["y"]])[:, np.diff(tracks["track"]) == 0]
        scores = (summary["diffusion"] - step**2 / 2) / summary["diffusion_error"]
        print(
            f"width {width}, peak {peak}, step {step}: "
            f"D {np.nanmean(summary['diffusion']) / (step**2 / 2):.2f}, "
            f"MSD at lag 4 {curve['msd'][3] / (8 * step**2):.2f}, "
            f"smoothed steps {np.mean(steps**2) / step**2:.2f}, "
            f"within two errors {np.mean(np.abs(scores) < 2):.0%}",
            flush=True,
        )


def circling(seed: int, peak: float) -> tuple[np.ndarray, tj.Tracks]:
    """Six spots that circle either way at 0.12 to 0.25 radians and 1 to 2 cells a frame."""
    random, time = np.random.default_rng(seed), np.arange(60)[:, None]
    rates = random.uniform(0.12, 0.25, 6) * random.choice([-1, 1], 6)
    arms = random.uniform(1, 2, 6) / rates * np.exp(1j * (rates * time + random.uniform(0, 7, 6)))
    places = random.uniform(20, 76, (6, 2)) + np.stack([arms.real, arms.imag], axis=2)
    frames = drawn(places, np.full(arms.shape, peak), np.full(arms.shape, 1.5), 96)
    frame, track = np.indices(arms.shape).reshape(2, -1)
    x, y = places.reshape(-1, 2).T
    truth = tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})
    return frames + random.normal(size=frames.shape), truth


def turns(seed: int) -> None:
    """Print the error of coordinated-turn, and that of constant velocity at its best intensity."""
    for peak in (1.6, 2.5):
        movies = [circling(own, peak) for own in range(seed, seed + 8)]
        motions = [tj.CoordinatedTurn(intensity=0.003, turn_intensity=1e-5)]
        errors = []
        for motion in (*motions, *(tj.ConstantVelocity(intensity=q) for q in INTENSITIES)):
            model = tj.Model(
                signal=tj.GaussianSpot(amplitude=peak, width=1.5),
                noise=tj.GaussianNoise(sigma=1.0),
                motion=motion,
                birth=tj.DataBirth(rate=0.06, speed=1.2),
            )
            scores = [
                tj.score(t, tj.track(f, model), cutoff=3, switch_penalty=4) for f, t in movies
            ]
            errors.append(np.sqrt(np.mean([score.total**2 for score in scores])))
        print(f"peak {peak}: {np.round(errors, 1)}, ratio {errors[0] / min(errors[1:]):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["diffusion", "turns"])
    parser.add_argument("--seed", type=int, default=800)
    arguments = parser.parse_args()
    logging.disable()
    for part in arguments.parts:
        {"diffusion": diffusion, "turns": turns}[part](arguments.seed)


if __name__ == "__main__":
    main()
