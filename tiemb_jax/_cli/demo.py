"""`tiemb demo`."""

import argparse
from pathlib import Path

import numpy as np

from tiemb_jax._cli.common import check_outputs, print_table
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError
from tiemb_jax._files.model_file import save_model
from tiemb_jax._files.text import replacing
from tiemb_jax._metrics.score import score
from tiemb_jax._studies.crossing import FRAMES, crossing_model, crossing_truth
from tiemb_jax._studies.simulate import simulate
from tiemb_jax._track import track
from tiemb_jax._views.demo import demo_figure

_FILES = ("tracks.csv", "tracks.png", "truth.csv", "frames.npy", "model.toml")


def run(arguments: argparse.Namespace) -> None:
    """Simulate the paper's scenario, track it, and save all that is needed to try it again."""
    folder = Path(arguments.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Name another with -o.") from None
    check_outputs((str(folder / name) for name in _FILES), ())
    configure()
    model, truth = crossing_model(), crossing_truth()
    frames = simulate(model, truth, steps=FRAMES, seed=arguments.seed)
    tracks = track(frames, model, progress=not arguments.quiet)

    tracks.save(folder / "tracks.csv")
    truth.save(folder / "truth.csv")
    save_model(model, folder / "model.toml")
    with replacing(folder / "frames.npy") as path:
        np.save(path, frames)
    with replacing(folder / "tracks.png") as path:
        demo_figure(model, frames, truth, tracks).savefig(path, dpi=100)

    print(f"{truth.count} targets cross in {FRAMES} radar frames. Found {tracks.count} tracks:")
    rows = []
    for number in np.unique(tracks["track"]):
        own = tracks[tracks["track"] == number]
        span = {"first frame": own["frame"][0], "last frame": own["frame"][-1]}
        rows.append({"track": number} | span | {"existence": float(own["existence"][-1])})
    if rows:
        print_table(rows)
    print("T-GOSPA per frame, in metres (c = 10, p = 2, switch penalty 1):")
    parts = score(truth, tracks, cutoff=10, steps=FRAMES).summary()
    print_table([{name: value / FRAMES**0.5 for name, value in parts.items()}])
    print(f"Wrote {', '.join(_FILES)} in {folder}")
