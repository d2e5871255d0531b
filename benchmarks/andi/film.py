"""Writes the movies. Run it in an environment of its own, since andi-datasets needs NumPy 1.

    python3 -m venv andi && andi/bin/pip install andi-datasets deeptrack==2.0.1 ipython
    andi/bin/python benchmarks/andi/film.py [SEED]

The generator is that of the second AnDi challenge (Muñoz-Gil et al., Nature Communications 2025).
"""

import sys
from pathlib import Path

import numpy as np
from andi_datasets.models_phenom import models_phenom
from andi_datasets.utils_videos import transform_to_video

SIDE, FRAMES, COUNT = 96, 60, 20
# The challenge's own brightness, and a dim one.
LIGHT = {"bright": 500, "dim": 150}


def paths(kind: str) -> np.ndarray:
    """[frames, targets, 2], in a box that reflects."""
    models, shared = models_phenom(), {"N": COUNT, "T": FRAMES, "L": SIDE - 1}
    if kind == "single":
        return models.single_state(Ds=[0.5, 0.1], alphas=[1, 0], **shared)[0]
    if kind == "multi":
        constants, exponents = np.array([[1.5, 0.1], [0.05, 0.01]]), np.array([[1.4, 0], [0.7, 0]])
        return models.multi_state(Ds=constants, alphas=exponents, **shared)[0]
    return models.immobile_traps(r=2, Pu=0.05, Pb=1, Ds=[1, 0.1], alphas=[1, 0], Nt=60, **shared)[0]


def main() -> None:
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 800
    folder = Path(__file__).parents[1] / "results"
    folder.mkdir(exist_ok=True)
    for number, kind in enumerate(("single", "multi", "traps")):
        for name, light in LIGHT.items():
            # The generator has no other source.
            np.random.seed([seed, number, light])  # noqa: NPY002
            places = paths(kind)
            frames = transform_to_video(
                places,
                particle_props={"particle_intensity": [light, light / 25]},
                optics_props={"output_region": [0, 0, SIDE, SIDE]},
            )
            frames = np.asarray(frames, np.float32).reshape(-1, SIDE, SIDE)
            np.savez(folder / f"andi-{seed}-{kind}-{name}.npz", frames=frames, places=places)


if __name__ == "__main__":
    main()
