"""Plain, bright movies that are awkward in one way each, tracked with no settings.

python -m benchmarks.plain [KIND...] [--seed N] [--movies N]
"""

import argparse
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

import tiemb_jax as tj


class Scene:
    """Four to nine spots that never meet. `places` is [frames, spots, (x, y)]."""

    def __init__(self, random: Generator, frames: int = 50, step: float = 0.5) -> None:
        self.random, counts = random, random.integers(2, 4, 2)
        self.size, self.width = 20 * counts + random.integers(8, size=2), random.uniform(1.2, 1.8)
        self.homes = 20.0 * np.indices(counts).reshape(2, -1).T + 10
        self.steps = random.normal(0, step, (frames, *self.homes.shape))
        self.peaks = np.full(self.steps.shape[:2], random.uniform(8, 16))
        self.moved = np.zeros((frames, 1, 2))

    @property
    def places(self) -> np.ndarray:
        return self.homes + self.moved + np.abs((self.steps.cumsum(0) + 12) % 16 - 8) - 4

    def light(self) -> np.ndarray:
        across, down = (
            np.exp(-(((np.arange(size) - self.places[..., [axis]]) / self.width) ** 2) / 2)
            for axis, size in enumerate(self.size)
        )
        return np.einsum("tn,tny,tnx->tyx", self.peaks, down, across)

    def frames(self) -> np.ndarray:
        light = self.light()
        return (light + self.random.normal(100, 1, light.shape)).astype(np.float32)

    def truth(self) -> tj.Tracks:
        frame, track = np.nonzero(self.peaks)
        x, y = self.places[frame, track].T
        return tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})


Made = tuple[Scene, np.ndarray]


def saturated(random: Generator) -> Made:
    scene = Scene(random)
    scene.peaks *= np.geomspace(3, 80, len(scene.homes))
    return scene, np.rint(3 * (scene.frames() - 93)).clip(0, 255).astype(np.uint8)


def mask(random: Generator) -> Made:
    scene = Scene(random)
    return scene, np.uint8(255) * (scene.light() > random.uniform(0.15, 0.4) * scene.peaks.max())


def zero_borders(random: Generator) -> Made:
    frames = np.rint(5 * (scene := Scene(random)).frames()).astype(np.uint16)
    borders = np.abs(random.normal(0, 0.7, (len(frames), 2)).cumsum(0)).clip(0, 3).astype(int)
    for frame, (rows, columns) in zip(frames, borders, strict=True):
        frame[:rows], frame[:, frame.shape[1] - columns :] = 0, 0
    return scene, frames


def no_noise(random: Generator) -> Made:
    scene = Scene(random, step=random.choice([0, 0.5]))
    scene.homes += random.choice([0, 0.5])
    return scene, scene.light().astype(np.float32)


def at_the_border(random: Generator) -> Made:
    scene = Scene(random, step=0.03)
    scene.homes = (scene.homes - 10) / (scene.homes.max(axis=0) - 10) * (scene.size - 2) + 0.5
    return scene, scene.frames()


def stage_jump(random: Generator) -> Made:
    scene, jump = Scene(random), random.integers(4, 14, 2)
    scene.size += jump
    scene.moved[random.integers(10, 40) :] = jump
    return scene, scene.frames()


def alternating(random: Generator) -> Made:
    scene = Scene(random)
    scene.peaks[random.integers(2) :: 2] = 0
    return scene, scene.frames()


def long_blinks(random: Generator) -> Made:
    scene = Scene(random, 600, 0.2)
    for peaks in scene.peaks.T:
        for start in np.arange(30, 500, 140) + random.integers(50, size=4):
            peaks[start : start + random.integers(30, 60)] = 0
    return scene, scene.frames()


def brief_visitors(random: Generator) -> Made:
    scene = Scene(random, 1500)
    for peaks in scene.peaks.T[:2]:
        start = random.integers(1400)
        peaks[:start], peaks[start + 6 :] = 0, 0
    return scene, scene.frames()


def faster_late(random: Generator) -> Made:
    scene = Scene(random, 400, 0.4)
    scene.steps[random.integers(280, 340) :] *= 4
    return scene, scene.frames()


def brighter_late(random: Generator) -> Made:
    scene = Scene(random, 320)
    scene.peaks[random.integers(260, 300) :] *= 5
    return scene, scene.frames()


KINDS: dict[str, Callable[[Generator], Made]] = {
    make.__name__: make
    for make in (
        *(saturated, mask, zero_borders, no_noise, at_the_border, stage_jump),
        *(alternating, long_blinks, brief_visitors, faster_late, brighter_late),
    )
}


class Result(NamedTuple):
    extra: int
    """The tracks beyond the true number."""
    found: float
    """The least share of its lit frames in which a target was found."""
    right: float
    """The share of the lit rows that are on a target."""

    @property
    def passes(self) -> bool:
        return not self.extra and self.found >= 0.7 and self.right >= 0.98


def result_of(truth: tj.Tracks, tracks: tj.Tracks) -> Result:
    if not len(tracks):
        return Result(-truth.count, 0, 0)
    lit = tracks[tracks["dark"] < 0.5] if "dark" in tracks.columns else tracks
    true, found = (np.column_stack([9 * t["frame"], t["x"], t["y"]]) for t in (truth, lit))
    hits, right = (KDTree(a).query(b)[0] < 2 for a, b in ((found, true), (true, found)))
    shares = np.bincount(truth["track"], hits) / np.bincount(truth["track"])
    return Result(tracks.count - truth.count, float(shares.min()), float(right.mean()))


def tracked(kind: str, seed: int) -> Result:
    scene, frames = KINDS[kind](np.random.default_rng(seed))
    return result_of(scene.truth(), tj.track(frames))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--seed", type=int, default=4500)
    parser.add_argument("--movies", type=int, default=5)
    arguments = parser.parse_args()
    logging.disable()
    seeds = range(arguments.seed, arguments.seed + arguments.movies)
    for kind in arguments.kinds:
        results = {seed: tracked(kind, seed) for seed in seeds}
        failed = {seed: own for seed, own in results.items() if not own.passes}
        print(f"{kind}: {len(seeds) - len(failed)} of {len(seeds)} pass", failed or "", flush=True)


if __name__ == "__main__":
    main()
