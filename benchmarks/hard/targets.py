"""Populations of spots: how they move, how bright they are, and how they look."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

TRAITS = ("unequal", "blinking", "switching", "fast", "defocus")


class Population(NamedTuple):
    """Arrays [frames, targets, ...]. Places are x and y in the scene."""

    places: np.ndarray
    peaks: np.ndarray
    """Relative to the typical peak, and 0 where a target is absent or dark."""
    widths: np.ndarray
    exposure: float
    """The share of a step over which a spot is smeared."""
    skirt: float


def log_uniform(random: Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def population(
    random: Generator, frames: int, side: int, count: int, width: float, straight: bool, traits: set
) -> Population:
    """Spots that diffuse or else fly `straight`, with some of the `TRAITS`."""
    time, shape = np.arange(frames)[:, None], (frames, count, 2)
    heading = random.uniform(0, 2 * np.pi, count)
    course = np.stack([np.cos(heading), np.sin(heading)], axis=1)
    if straight:
        steps = course * random.uniform(0.3, 1.1, (count, 1)) + random.normal(0, 0.02, shape)
    else:
        steps = random.normal(0, random.uniform(0.25, 1.0), shape)
    if "fast" in traits:
        steps = random.normal(0, random.uniform(1.5, 2.2) * width, shape)
    if "switching" in traits:
        changes = np.cumsum(random.random((frames, count)) < 0.04, axis=0)
        mode = random.integers(3, size=(frames + 1, count))[changes, np.arange(count)][..., None]
        carried = course * random.uniform(1, 2.5, (count, 1)) + 0.2 * steps
        steps = np.select([mode == 0, mode == 1], [0.05 * steps, steps], carried)
    places = np.cumsum(steps, axis=0)
    places += random.uniform(0.15, 0.85, (count, 2)) * side - places[frames // 2]
    first = random.integers(frames // 2, size=count) * (random.random(count) < 0.4)
    last = frames - random.integers(frames // 3, size=count) * (random.random(count) < 0.4)
    peaks = ((time >= first) & (time < last)) * random.lognormal(0, random.uniform(0, 0.25), count)
    widths = np.full((frames, count), width)
    if "unequal" in traits:
        peaks *= log_uniform(random, 1, 200, count) * random.lognormal(0, 0.1, peaks.shape)
    if "blinking" in traits:
        dark = random.random(peaks.shape) < random.uniform(0.04, 0.1)
        for _ in range(random.integers(1, 4)):
            dark[1:] |= dark[:-1] & (random.random((frames - 1, count)) < 0.6)
        peaks *= ~dark * random.lognormal(0, random.uniform(0.1, 0.4), peaks.shape)
    if "defocus" in traits:
        phase = time / random.uniform(6, 14) + random.uniform(0, 7, count)
        widths *= 1 + random.uniform(0.6, 1.3) * np.sin(phase) ** 4
        peaks *= 2 * (width / widths) ** 2
    skirt = random.uniform(0, 0.1) * (random.random() < 0.3)
    return Population(places, peaks, widths, 0.7 * ("fast" in traits), skirt)


def drawn(places: np.ndarray, peaks: np.ndarray, widths: np.ndarray, side: int) -> np.ndarray:
    """Frames of Gaussian spots."""
    offsets = np.arange(side) - places[..., None]
    along = np.exp(-(offsets**2) / (2 * widths[..., None, None] ** 2))
    return (along[:, :, 1] * peaks[..., None]).mT @ along[:, :, 0]


def filmed(spots: Population, side: int) -> np.ndarray:
    """Frames of a population, with its skirts and its motion blur."""
    velocity = np.gradient(spots.places, axis=0)
    moments = np.linspace(-0.5, 0.5, 5) * spots.exposure if spots.exposure else [0]
    return sum(
        drawn(spots.places + moment * velocity, share * spots.peaks, scale * spots.widths, side)
        for moment in moments
        for share, scale in ((1, 1), (spots.skirt, 3))
    ) / len(moments)
