"""Tracks that only take up light which belongs to another, or to the scene."""

import itertools
import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tiemb_jax._background.images import matched
from tiemb_jax._maths.threads import by_frames, in_parallel
from tiemb_jax._settling.light import Light, noise_at
from tiemb_jax._settling.population import BRIGHTNESS, SIZE, Population
from tiemb_jax._settling.propose import residual
from tiemb_jax._settling.spots import Footage, Spots

# How far the light of a spot may reach, in its widths, and how many spots near it are considered.
_REACH, _NEAREST = 8.0, 8
# A target has this many times the power of what lies on the other sides of its host.
_OUTSHINE = 6.0
# A tail is within so many widths, wanders by less than so many, and has less of the brightness
# than the last over its distance.
_FLANK, _FIXED, _FAINT = 4.0, 0.7, 1.3
# A path is moved aside by these widths. A target has so many times the deviation of what it finds.
_ASIDE, _STANDING = (2.5, 4.2), 11.0


def duplicates(old: Spots, spots: Spots, odds: np.ndarray) -> np.ndarray:
    """The tracks that are only needed while their neighbours keep to their own.

    Of two such neighbours the weaker goes. `old` has the numbers that the neighbours are named by.
    """
    free = odds - spots.track_sums(spots.borrowed)
    stride = spots.frame.max(initial=0) + 1
    keys = old.track * stride + old.frame
    order = np.argsort(keys)
    found = np.searchsorted(keys[order], old.neighbour * stride + old.frame)
    other = order[np.minimum(found, len(order) - 1)]
    stronger = (free[other] > free) & (odds[other] > 0) & (old.neighbour >= 0)
    return (free < 0) & (2 * spots.track_sums(stronger * spots.borrowed) > odds - free)


def satellites(footage: Footage, population: Population, spots: Spots) -> np.ndarray:
    """The spots that are part of a brighter one, their host.

    Skirts, rings, flat tops and errors of the scene lie on several sides of a host, and a second
    target on one. That is judged in each frame, and again for tracks that stay by a host.
    """
    hosts, sizes = _hosts(spots), spots.traits[:, SIZE]
    hosted, offsets = hosts >= 0, spots.places - spots.places[hosts]
    if not hosted.any():
        return hosted
    light = Light(footage, spots.rows(~hosted), population.halo).image()
    left = by_frames(
        lambda frames, light, variance: matched(
            (frames - light) * (variance < np.inf), population.width
        ),
        footage.frames,
        light,
        footage.variance,
    )
    reach = np.exp(2 * sizes) + population.width**2

    def at(places: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(left, [spots.frame, *places.T], order=1)

    here, sides = at(spots.places), []
    for turned in _turned(offsets):
        own = here * np.exp(-np.sum((turned - offsets) ** 2, axis=1) / (2 * reach))
        sides.append(np.sign(here) * (at(spots.places[hosts] + turned) - own))
    # A peak on one other side may be one more target, but a dip is not.
    power = np.maximum(np.median(np.square(sides), 0), np.mean(np.minimum(sides, 0) ** 2, 0))
    noise = noise_at(footage, spots.frame, spots.places) ** 2
    known = hosted & ~hosted[hosts]
    here, around = known * here**2 / noise, known * (power / noise - 1)
    spread = math.sqrt(population.variance[SIZE])
    skirt = (sizes > population.mean[SIZE] + 2 * spread + 0.3) & (np.sum(offsets**2, 1) < reach)
    stays = spots.track_sums(hosted) > 0.5 * spots.track_sums()
    echoes = _OUTSHINE * spots.track_sums(around) > spots.track_sums(here)
    now = (_OUTSHINE * (around - 4) > 2 * here) & (
        spots.track_sums(hosted) > 0.25 * spots.track_sums()
    )
    now &= spots.rank > 1  # A profile has only one other side.
    return (hosted & (skirt | now)) | (stays & (echoes | _tails(spots, hosts)))


def lumps(footage: Footage, population: Population, spots: Spots) -> np.ndarray:
    """The tracks that hardly stand out from what the same path gathers when moved aside.

    Haze, rings and errors of the scene last, so a path along them gains evidence in every frame.
    """
    rank, width, lengths = spots.rank, population.width, spots.track_sums()
    if not len(lengths):
        return np.zeros(0, bool)
    left = matched(residual(footage, population, spots), width)
    ways = np.array([way for way in itertools.product((-1, 0, 1), repeat=rank) if any(way)])
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    values = in_parallel(
        lambda move: ndimage.map_coordinates(
            left, [spots.frame, *(spots.places + move).T], order=1
        ),
        np.concatenate([width * far * ways for far in _ASIDE]),
    )
    track = np.unique(spots.track, return_inverse=True)[1]
    sums = [np.bincount(track, own)[track] for own in values]
    # A peak beside a track may be one more target, so it counts for little more than the dips do.
    dips = np.mean(np.minimum(spots.sign * sums, 0) ** 2, axis=0)
    clutter = np.minimum(np.mean(np.square(sums), axis=0), 4 * dips + 2 * lengths)
    clutter -= (1 + 2 / math.sqrt(len(sums))) * lengths
    scores = np.exp(spots.traits[:, BRIGHTNESS]) * math.pi ** (rank / 4)
    scores /= noise_at(footage, spots.frame, spots.places)
    return spots.track_sums(scores) ** 2 < _STANDING**2 * clutter


def _turned(offsets: np.ndarray) -> list[np.ndarray]:
    """Offsets turned by a half, and by a third each way."""
    if offsets.shape[1] == 1:
        return [-offsets]
    across = np.zeros_like(offsets)
    across[:, -1], across[:, -2] = offsets[:, -2], -offsets[:, -1]
    return [-offsets, *(side * across - offsets / 2 for side in (0.866, -0.866))]


def _tails(spots: Spots, hosts: np.ndarray) -> np.ndarray:
    """The faint tracks that keep one place on the flank of their host, as coma does."""
    sizes = np.minimum(spots.traits[hosts, SIZE], spots.traits[:, SIZE])
    offsets = (spots.places - spots.places[hosts]) / np.exp(sizes[:, None])
    fainter = spots.traits[:, BRIGHTNESS] - spots.traits[hosts, BRIGHTNESS]
    close = (hosts >= 0) & (np.linalg.norm(offsets, axis=1) < _FLANK)

    def mean(values: np.ndarray) -> np.ndarray:
        return spots.track_sums(close * values) / np.maximum(spots.track_sums(close), 1)

    wander = np.mean([mean(own**2) - mean(own) ** 2 for own in offsets.T], axis=0)
    stays = (spots.track_sums(close) > 0.75 * spots.track_sums()) & (wander < _FIXED**2)
    distance = np.maximum(np.linalg.norm(offsets, axis=1), 2)
    return stays & (mean(fainter + np.log(distance)) < math.log(_FAINT))


def _hosts(spots: Spots) -> np.ndarray:
    """For each spot, the row of the brighter one whose light is most likely to reach it, or -1."""
    if not len(spots.frame):
        return np.zeros(0, int)
    widths, brightness = np.exp(spots.traits[:, SIZE]), spots.traits[:, BRIGHTNESS]
    reach = _REACH * widths.max()
    points = np.column_stack([2 * reach * spots.frame, spots.places])
    distance, rows = KDTree(points, balanced_tree=False).query(
        points, _NEAREST, distance_upper_bound=reach
    )
    rows = np.minimum(rows, len(rows) - 1)
    distance /= widths[rows]
    light = brightness[rows] - 1.5 * np.log(1 + distance**2)
    # A skirt that falls as the cube of the distance is about the most that optics give.
    usable = (brightness[rows] > brightness[:, None]) & (distance < _REACH)
    light = np.where(usable & (light > brightness[:, None] - 3.5), light, -np.inf)
    return np.where(np.isfinite(light).any(axis=1), rows[np.arange(len(rows)), light.argmax(1)], -1)
