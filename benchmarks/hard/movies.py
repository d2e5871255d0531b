"""A seeded generator of movies with truth. Each number is drawn from a wide range."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

import tiemb_jax as tj
from benchmarks.hard.targets import TRAITS, drawn, filmed, log_uniform, population

FRAMES, SIDE = 60, 96


class Movie(NamedTuple):
    frames: np.ndarray
    truth: tj.Tracks
    moving_only: bool
    """Whether a user would say that only what moves is a target."""
    sign: int
    width: float


@dataclass
class Stage:
    """What is in view and how it is filmed. Light is in photons."""

    random: Generator
    width: float
    light: np.ndarray | float
    strength: float
    """A typical spot's matched filter over its noise, in one frame."""
    count: int = 10
    sign: int = 1
    moving_only: bool = False
    dimming: np.ndarray = field(default_factory=lambda: np.ones(FRAMES))
    """What multiplies the targets in each frame."""
    seeing: np.ndarray = field(default_factory=lambda: np.ones(FRAMES))
    shifts: np.ndarray = field(default_factory=lambda: np.zeros((FRAMES, 2)))
    angles: np.ndarray = field(default_factory=lambda: np.zeros(FRAMES))
    multiplying: bool = False
    smoothing: float = 0.0
    stripes: float = 0.0
    defects: bool = False

    def seen(self, places: np.ndarray) -> np.ndarray:
        """Where places of the scene [frames, ..., 2] are in each frame."""
        turned = ((places - SIDE / 2) @ [1, 1j]).T * np.exp(1j * self.angles)
        moved = (turned + self.shifts @ [1, 1j]).T
        return np.stack([moved.real, moved.imag], axis=-1) + SIDE / 2

    def viewed(self, image: np.ndarray, flow: np.ndarray | float = 0.0) -> np.ndarray:
        """Frames of an image that repeats, and that the wind moves by `flow` [frames, 2]."""
        y, x = np.indices((SIDE, SIDE)) - SIDE / 2
        moved = (self.shifts + flow) @ [1, 1j]
        places = ((x + 1j * y)[..., None] - moved) * np.exp(-1j * self.angles)
        return ndimage.map_coordinates(image, [places.imag.T, places.real.T], mode="grid-wrap").mT


def _lumps(
    random: Generator, size: float | tuple[float, ...], shape: tuple = (256, 256)
) -> np.ndarray:
    image = ndimage.gaussian_filter(random.normal(size=shape), size, mode="wrap")
    return image / image.std()


def _slow(random: Generator) -> np.ndarray:
    """A series of deviation 1 that changes over several frames, and a little in each."""
    return 0.9 * _lumps(random, random.uniform(1, 5), (FRAMES,)) + 0.4 * random.normal(size=FRAMES)


def _wander(stage: Stage, drift: float, shake: float) -> None:
    random, time = stage.random, np.arange(FRAMES) - FRAMES / 2
    stage.shifts = time[:, None] * random.uniform(-drift, drift, 2)
    stage.shifts += random.normal(0, random.uniform(0.2, 1) * shake, (FRAMES, 2))
    stage.angles = time * random.uniform(-6e-4, 6e-4) * (random.random() < 0.5)


def _body(stage: Stage) -> np.ndarray:
    """A lumpy cell with a rim that is sharp or soft, and of height 1."""
    random = stage.random
    y, x = np.indices((256, 256))
    x, y = ((a + 128 + random.uniform(-6, 6)) % 256 - 128 for a in (x, y))
    radius = np.hypot(x / random.uniform(0.8, 1.2), y) + 2 * _lumps(random, 10)
    rim = 1 / (
        1 + np.exp(np.minimum((radius - random.uniform(32, 46)) / log_uniform(random, 0.7, 5), 50))
    )
    return stage.viewed(
        rim * np.exp(random.uniform(0.08, 0.3) * _lumps(random, random.uniform(2.5, 6)))
    )


def cell(stage: Stage) -> None:
    """A lumpy, bleaching cell on a multiplying camera."""
    random = stage.random
    bleaching = np.exp(-np.arange(FRAMES) / random.uniform(30, 120))
    glow = 0.25 + 0.75 * bleaching * (1 + random.uniform(0, 0.03) * random.normal(size=FRAMES))
    stage.light = log_uniform(random, 15, 150) * (0.1 + _body(stage)) * glow[:, None, None]
    stage.dimming, stage.multiplying = bleaching ** random.uniform(0, 0.5), True


def late(stage: Stage) -> None:
    """The light comes on late, and may go off early."""
    random, time = stage.random, np.arange(FRAMES)
    on = (time >= random.integers(8, 25)) & (time < FRAMES - 8 * (random.random() < 0.3))
    stage.light = log_uniform(random, 30, 400) * (0.2 + _body(stage)) * on[:, None, None]
    stage.dimming = on.astype(float)


def smoothed(stage: Stage) -> None:
    """Dark spots under uneven light, with noise that a codec has smoothed."""
    random = stage.random
    light = 1 + random.uniform(0.02, 0.1) * _lumps(random, random.uniform(12, 30))
    flicker = 1 + random.uniform(0, 0.02) * random.normal(size=(FRAMES, 1, 1))
    stage.light = log_uniform(random, 800, 4000) * stage.viewed(light) * flicker
    stage.sign, stage.smoothing = -1, random.uniform(0.5, 1.2)


def stars(stage: Stage) -> None:
    """Faint movers among stars, with drift, changing seeing and thin cloud."""
    random, count = stage.random, stage.random.integers(30, 150)
    _wander(stage, 0.25, 0.8)
    stage.seeing = np.exp(random.uniform(0.04, 0.18) * _slow(random))
    stage.dimming = np.exp(random.uniform(0.02, 0.15) * _slow(random))
    sky = log_uniform(random, 50, 1000) * np.exp(random.uniform(0, 0.15) * _slow(random))
    places = np.broadcast_to(random.uniform(-15, SIDE + 15, (count, 2)), (FRAMES, count, 2))
    peaks = sky.mean() ** 0.5 * np.minimum(2 * random.random(count) ** -1.3, 800)
    peaks = peaks * (stage.dimming / stage.seeing**2)[:, None]
    peaks *= random.lognormal(0, random.uniform(0, 0.01), peaks.shape)
    widths = np.broadcast_to(stage.width * stage.seeing[:, None], peaks.shape)
    stage.light = sky[:, None, None] + drawn(stage.seen(places), peaks, widths, SIDE)
    stage.moving_only, stage.count = True, random.integers(3, 8)
    stage.strength = log_uniform(random, 3.5, 8)


def cloud(stage: Stage) -> None:
    """Small targets over two layers of drifting cloud, from a camera that shakes."""
    random, time = stage.random, np.arange(FRAMES)[:, None]
    _wander(stage, 0.05, 1.5)
    level, wind = log_uniform(random, 2000, 8000), random.uniform(-0.6, 0.6, 2)
    stage.light = np.full((FRAMES, SIDE, SIDE), level)
    for share in (1, random.uniform(0, 0.6)):
        stretch, slope = random.uniform(1, 2), random.uniform(0.9, 1.5)
        layer = sum(_lumps(random, (s, s * stretch)) * (s / 12) ** slope for s in (1.5, 3, 6, 12))
        layer = np.tanh(layer * log_uniform(random, 0.3, 2))
        layer *= share * log_uniform(random, 5, 20) * level**0.5 / layer.std()
        stage.light = stage.light + stage.viewed(layer, time * wind)
        wind = wind + random.normal(0, 0.15, 2)
    stage.light = np.maximum(stage.light, 0.1 * level)
    stage.moving_only, stage.count = True, random.integers(2, 6)
    stage.width, stage.strength = random.uniform(0.8, 1.4), log_uniform(random, 6, 16)


def striped(stage: Stage) -> None:
    """Row and column noise, hot pixels and cosmic rays."""
    stage.stripes, stage.defects = stage.random.uniform(0.3, 1.5), True


SCENES: dict[str, Callable[[Stage], None]] = {
    scene.__name__: scene for scene in (cell, late, smoothed, stars, cloud, striped)
}
KINDS = (*SCENES, *TRAITS, "mixed")


def movie(kind: str, seed: int, *, empty: bool = False) -> Movie:
    """One of the `KINDS`. If `empty`, it is the same scene without its targets."""
    random = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    width, light = random.uniform(1, 1.8), log_uniform(random, 20, 300)
    stage = Stage(random, width, light, log_uniform(random, 4, 12), random.integers(5, 15))
    traits = {kind} & set(TRAITS)
    if kind == "mixed":
        _wander(stage, 0.1 * random.random(), 0.5 * random.random())
        SCENES[random.choice(list(SCENES))](stage)
        if random.random() < 0.3:
            striped(stage)
        traits = {trait for trait in TRAITS if random.random() < 0.2}
    elif kind in SCENES:
        SCENES[kind](stage)
    stage.strength *= 1.5 if traits else 1
    spots = population(random, FRAMES, SIDE, stage.count, stage.width, stage.moving_only, traits)
    light = np.broadcast_to(stage.light, (FRAMES, SIDE, SIDE))
    middle = np.median(light[stage.dimming > 0, 24:-24, 24:-24])
    peak = (
        stage.strength * (middle * (1 + stage.multiplying) + 4) ** 0.5 / (np.pi**0.5 * stage.width)
    )
    spots = spots._replace(
        places=stage.seen(spots.places),
        peaks=spots.peaks * (peak * (not empty) * stage.dimming / stage.seeing**2)[:, None],
        widths=spots.widths * stage.seeing[:, None],
    )
    frames = _exposed(stage, np.maximum(light + stage.sign * filmed(spots, SIDE), 0), middle)
    inside = ((spots.places > -0.5) & (spots.places < SIDE - 0.5)).all(axis=2)
    frame, track = np.nonzero((spots.peaks > 0) & inside)
    x, y = spots.places[frame, track].T
    truth = tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})
    return Movie(frames, truth, stage.moving_only, stage.sign, stage.width)


def _exposed(stage: Stage, light: np.ndarray, usual: float) -> np.ndarray:
    """What the camera makes of the light."""
    random, deviation = stage.random, (usual + 4) ** 0.5
    counts = random.poisson(light).astype(float)
    if stage.multiplying:
        counts = random.gamma(counts)
    counts += random.normal(0, 0.5 if stage.multiplying else 2, counts.shape)
    counts += stage.stripes * deviation * random.normal(size=(FRAMES, SIDE, 1))
    counts += stage.stripes * deviation * random.normal(size=(FRAMES, 1, SIDE)) / 2
    counts += stage.stripes * deviation * random.normal(size=SIDE) / 2
    if stage.defects:
        counts += (random.random((SIDE, SIDE)) < 5e-4) * random.uniform(3, 50) * deviation
        counts += (random.random(counts.shape) < 3e-5) * random.uniform(10, 100) * deviation
    counts = ndimage.gaussian_filter(counts, (0, stage.smoothing, stage.smoothing))
    return np.round(100 + counts * log_uniform(random, 1, 8)).astype(np.float32)
