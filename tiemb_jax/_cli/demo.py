"""`tiemb demo`."""

import argparse
from pathlib import Path

import numpy as np

from tiemb_jax._cli.common import check_outputs, print_table
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.model_file import save_model
from tiemb_jax._files.text import replacing
from tiemb_jax._learning.estimate import estimate_model
from tiemb_jax._metrics.score import score
from tiemb_jax._studies.crossing import FRAMES, crossing_model, crossing_truth
from tiemb_jax._studies.dim_movie import dim_model, dim_truth
from tiemb_jax._studies.simulate import simulate
from tiemb_jax._track import track
from tiemb_jax._views.demo import crossing_figure, movie_figure
from tiemb_jax._views.report import report

_FILES = ("tracks.csv", "tracks.png", "truth.csv", "frames.npy", "model.toml", "report.html")
_ESTIMATED = "tracks.model.toml"


def run(arguments: argparse.Namespace) -> None:
    """Simulate a scene, track it, and save all that is needed to try it again."""
    folder = Path(arguments.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Name another with -o.") from None
    check_outputs((str(folder / name) for name in (*_FILES, _ESTIMATED)), ())
    configure()
    paper, progress = arguments.paper, not arguments.quiet
    world, truth = (crossing_model(), crossing_truth()) if paper else (dim_model(), dim_truth())
    frames = simulate(world, truth, steps=FRAMES, seed=arguments.seed)
    if not paper:
        ratio = world.signal.amplitude / world.noise.sigma  # type: ignore[attr-defined]
        log.info(f"Simulated spots that peak at {ratio:.1f} times the noise. Learning the rest.")
    model = world if paper else estimate_model(frames)
    tracks = track(frames, model, progress=progress)

    tracks.save(folder / "tracks.csv")
    truth.save(folder / "truth.csv")
    save_model(world, folder / "model.toml")
    if not paper:
        save_model(model, folder / _ESTIMATED)
    with replacing(folder / "frames.npy") as path:
        np.save(path, frames)
    with replacing(folder / "tracks.png") as path:
        drawn = frames, truth, tracks
        (crossing_figure(model, *drawn) if paper else movie_figure(*drawn)).savefig(path, dpi=100)
    cutoff = float(world.score.cutoff)
    report(frames, tracks, folder / "report.html", model=model, truth=truth, cutoff=cutoff)

    print(f"{truth.count} targets move through {FRAMES} frames. Found {tracks.count} tracks:")
    rows = []
    for number in np.unique(tracks["track"]):
        own = tracks[tracks["track"] == number]
        span = {"first frame": own["frame"][0], "last frame": own["frame"][-1]}
        rows.append({"track": number} | span | {"existence": float(own["existence"][-1])})
    if rows:
        print_table(rows)
    unit = "metres" if paper else "pixels"
    print(f"T-GOSPA per frame, in {unit} (c = {cutoff:g}, p = 2, switch penalty 1):")
    parts = score(truth, tracks, cutoff=cutoff, steps=FRAMES).summary()
    print_table([{name: value / FRAMES**0.5 for name, value in parts.items()}])
    print(f"Wrote {', '.join(_FILES + (_ESTIMATED,) * (not paper))} in {folder}")
    print(f"Open {folder / 'report.html'} in a web browser to play the frames with their tracks.")
