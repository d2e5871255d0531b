"""A crowded video, beside trackpy.

    python -m benchmarks.video FOLDER [frame cores compiling command further dense]

The folder holds `model.toml` and `full/`, the first frames of the bulk water example of trackpy.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import tiemb_jax as tj
from benchmarks.common import call_on, run_on, seconds, tiemb
from benchmarks.scale import beside_dense

# With the settings of trackpy's own walkthrough of this video.
TRACKPY = """
import pathlib, sys, numpy, PIL.Image, trackpy
files = sorted(pathlib.Path(sys.argv[1]).iterdir())
frames = [numpy.array(PIL.Image.open(file).convert("L")) for file in files]
trackpy.quiet()
trackpy.link(trackpy.batch(frames, 11, minmass=20, invert=True), 5, memory=3).to_csv(sys.argv[2])
"""


def grey_frames(folder: Path) -> np.ndarray:
    frames = next(tj.open_recording(folder / "full").chunks(0, 0, 1000))
    return np.nan_to_num(frames, nan=255).round().astype(np.uint8)


def time_video(folder: str, learnt: bool = False) -> dict[str, float]:
    """Milliseconds for a frame, from frames in memory to linked tracks, and the spots followed.

    With the `learnt` model, the video goes back and forth, so that it fills several spans.
    """
    import trackpy

    grey = grey_frames(Path(folder))
    if learnt:
        model, grey = tj.estimate_model(grey), np.concatenate([grey, grey[::-1], grey])
    else:
        model = tj.load_model(Path(folder) / "model.toml", {"birth.rate": 10})
    trackpy.quiet()

    def theirs() -> int:
        found = trackpy.batch(grey, 11, minmass=20, invert=True, engine="numba", processes=1)
        return len(trackpy.link(found, 5, memory=3, link_strategy="numba"))

    def ours() -> int:
        return len(tj.track(grey, model))

    works = {"trackpy": theirs, "ours": ours}
    result = {f"{name} spots": work() / len(grey) for name, work in works.items()}
    # They take turns, as machines drift.
    turns = range(1 if learnt else 7)
    times = np.median([[seconds(work) for work in works.values()] for _ in turns], axis=0)
    result |= {f"{name} ms": 1e3 * t / len(grey) for name, t in zip(works, times, strict=True)}
    return result | {"ratio": result["ours ms"] / result["trackpy ms"]}


def frame(video: Path, scratch: Path) -> None:
    result = call_on(1, "video", "time_video", str(video))
    print("one core each:", *(f"{name} {value:.3g}," for name, value in result.items()))


def further(video: Path, scratch: Path) -> None:
    result = call_on(2, "video", "time_video", str(video), True)
    print("the learnt model:", *(f"{name} {value:.3g}," for name, value in result.items()))


def _with_model(video: Path, scratch: Path, frames: np.ndarray, *changes: str) -> list[Any]:
    np.save(scratch / "frames.npy", frames)
    words = ["track", scratch / "frames.npy", "-c", video / "model.toml", "-o", scratch / "t.csv"]
    return words + [word for change in ("birth.rate=10", *changes) for word in ("--set", change)]


def cores(video: Path, scratch: Path) -> None:
    """The video back and forth, so that starting up counts for less."""
    frames = grey_frames(video)
    words = _with_model(video, scratch, np.concatenate([frames, frames[::-1]] * 3))
    tiemb(2, *words)
    times, tables = [], set()
    for count in (1, 2) * 2:
        times.append(tiemb(count, *words)[0])
        tables.add((scratch / "t.csv").read_bytes())
    one, two = np.reshape(times, (-1, 2)).mean(axis=0)
    print(
        f"240 frames with the model file: one core {one:.1f} s, two {two:.1f} s, "
        f"{one / two:.2f} times; the tables are {'the same' if len(tables) == 1 else 'different'}"
    )


def compiling(video: Path, scratch: Path) -> None:
    frames, cache = grey_frames(video)[:5], {"TIEMB_CACHE": str(scratch / "compiling")}
    cases = {
        "an empty cache": (frames,),
        "again": (frames,),
        "560 × 400": (frames[:, :400, :560],),
        "another width and rate": (frames, "signal.width=1.9", "birth.rate=3"),
        "256 × 200": (frames[:, :200, :256],),
    }
    times = {
        name: tiemb(1, *_with_model(video, scratch, *case), **cache)[0]
        for name, case in cases.items()
    }
    print("five frames on one core:", "; ".join(f"{name} {t:.1f} s" for name, t in times.items()))


def command(video: Path, scratch: Path) -> None:
    words, cache = ("track", video / "full", "-o", scratch / "t.csv"), str(scratch / "command")
    script = ["-c", TRACKPY, video / "full", scratch / "trackpy.csv"]
    for name in ("an empty cache", "the second time"):
        theirs, (ours, memory, _) = run_on(2, script)[0], tiemb(2, *words, TIEMB_CACHE=cache)
        print(
            f"no model, {name}: {ours:.1f} s and {memory:.0f} MiB, trackpy {theirs:.1f} s, "
            f"{ours / theirs:.1f} times"
        )


def dense(video: Path, scratch: Path) -> None:
    small = {"grid.cells": [24, 24], "birth.rate": 0.03, "background.method": "none"}
    model = tj.load_model(video / "model.toml", small)
    print("the video's model on 24 × 24 simulated cells:", beside_dense(model, 3, 16))


def main() -> None:
    # The last starts JAX in this process, which should not fork after that.
    parts = {part.__name__: part for part in (frame, cores, compiling, command, further, dense)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    print(call_on(1, "common", "machine"))
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts:
            parts[name](arguments.folder.resolve(), Path(scratch))


if __name__ == "__main__":
    main()
