"""Tracks that only take up light which belongs to another, or to the background."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import FLATNESS, SIZE
from tiemb_jax._smoother.states import States

# How far the light of a spot may reach, in its widths, and how many spots near it are considered.
_REACH, _NEAREST = 8.0, 8
# A target has this many times the power of what lies on the other sides of its host.
_OUTSHINE = 6.0
# A tail is within so many widths, wanders by less than so many, and has less of the brightness
# than the last over its distance.
_FLANK, _FIXED, _FAINT = 4.0, 0.7, 1.3
# A path is moved aside by these widths. A target has so many times the deviation of what it finds.
_ASIDE, _STANDING = (2.5, 4.2), 11.0
# The chance that white noise passes for clutter beside a track.
_CHANCE = 1e-3
# Optics make no spot that is narrower than this share of the narrowest usual one.
_SHARPEST = 0.75


class _Spots(NamedTuple):
    """States as round spots: their cells, widths in cells, and the logarithm of their norms."""

    cells: np.ndarray
    widths: np.ndarray
    brightness: np.ndarray


def spikes(prior: Prior, states: States) -> np.ndarray:
    """The brief spots that are so sharp that they arose in the sensor."""
    if prior.spot is None:
        return np.zeros(len(states.frame), bool)
    usual = prior.traits

    def thinnest(traits: np.ndarray) -> np.ndarray:
        return traits[..., SIZE] - np.linalg.norm(traits[..., FLATNESS + 1 :], axis=-1)

    least = thinnest(usual.mean) - 2 * math.sqrt((usual.spread + usual.flicker)[SIZE])
    widest = thinnest(states.measured) + 3 * np.sqrt(states.error[:, SIZE])
    return (widest < least + math.log(_SHARPEST)) & (states.track_sums() < 3)


def satellites(span: Span, prior: Prior, states: States) -> np.ndarray:
    """The states that are part of a brighter one, their host.

    Skirts, rings, flat tops and errors of the background lie on several sides of a host, and a
    second target on one. That is judged in each frame, and again for tracks that stay by a host.
    """
    scales = prior.scales(states.traits)[0]
    spots = _Spots(span.cells(prior, states), prior.width * scales, np.log(states.energy) / 2)
    hosts = _hosts(states.frame, spots)
    hosted, offsets = hosts >= 0, spots.cells - spots.cells[hosts]
    if not hosted.any():
        return hosted
    reach, turned = spots.widths**2 + prior.width**2, np.array(_turned(offsets))
    places = np.concatenate([spots.cells[None], spots.cells[hosts] + turned])
    here, *beside = span.residual_at(
        prior, states.rows(~hosted), 1, states.frame, places, bare=True
    )
    own = here * np.exp(-np.sum((turned - offsets) ** 2, axis=2) / (2 * reach))
    sides = np.sign(here) * (beside - own)
    # A peak on one other side may be one more target, but a dip is not.
    power = np.maximum(np.median(np.square(sides), 0), np.mean(np.minimum(sides, 0) ** 2, 0))
    known, sums = hosted & ~hosted[hosts], states.track_sums
    here, around = known * here**2, known * (power - 1)
    spread = math.sqrt((prior.traits.spread + prior.traits.flicker)[SIZE]) if prior.spot else 0
    skirt = (np.log(scales) > 2 * spread + 0.3) & (np.sum(offsets**2, 1) < reach)
    echoes = _OUTSHINE * sums(around) > sums(here)
    now = (_OUTSHINE * (around - 4) > 2 * here) & (sums(hosted) > 0.25 * sums())
    now &= prior.rank > 1  # A profile has only one other side.
    stays = sums(hosted) > 0.5 * sums()
    return (hosted & (skirt | now)) | (stays & (echoes | _tails(states, spots, hosts)))


def lumps(span: Span, prior: Prior, states: States) -> np.ndarray:
    """The tracks that hardly stand out from what the same path gathers when moved aside.

    Haze, rings and errors of the background last, so a path along them gains in every frame.
    """
    cells, lengths = span.cells(prior, states), states.track_sums()
    if not len(lengths):
        return np.zeros(0, bool)
    ways = np.array([way for way in itertools.product((-1, 0, 1), repeat=prior.rank) if any(way)])
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    moves = np.concatenate([prior.widths * far * ways for far in _ASIDE])
    aside = span.residual_at(prior, states, 1, states.frame, cells + moves[:, None])
    sums = np.array([states.track_sums(own) for own in aside])
    # A peak beside a track may be one more target, so it counts for little more than the dips do.
    dips = np.mean(np.minimum(states.sign * sums, 0) ** 2, axis=0)
    clutter = np.minimum(np.mean(sums**2, axis=0), 4 * dips + 2 * lengths)
    real = clutter > special.chdtri(len(sums), _CHANCE) / len(sums) * lengths
    clutter -= (1 + 2 / math.sqrt(len(sums))) * lengths
    scores = np.sqrt(states.energy) / span.noise_at(prior, states)
    return real & (states.track_sums(scores) ** 2 < _STANDING**2 * clutter)


def _turned(offsets: np.ndarray) -> list[np.ndarray]:
    """Offsets turned by a half, and by a third each way."""
    if offsets.shape[1] == 1:
        return [-offsets]
    across = np.zeros_like(offsets)
    across[:, -1], across[:, -2] = offsets[:, -2], -offsets[:, -1]
    return [-offsets, *(side * across - offsets / 2 for side in (0.866, -0.866))]


def _tails(states: States, spots: _Spots, hosts: np.ndarray) -> np.ndarray:
    """The faint tracks that keep one place on the flank of their host, as coma does."""
    widths, sums = np.minimum(spots.widths[hosts], spots.widths), states.track_sums
    offsets = (spots.cells - spots.cells[hosts]) / widths[:, None]
    fainter = spots.brightness - spots.brightness[hosts]
    close = (hosts >= 0) & (np.linalg.norm(offsets, axis=1) < _FLANK)

    def mean(values: np.ndarray) -> np.ndarray:
        return sums(np.where(close, values, 0)) / np.maximum(sums(close), 1)

    wander = np.mean([mean(own**2) - mean(own) ** 2 for own in offsets.T], axis=0)
    stays = (sums(close) > 0.75 * sums()) & (wander < _FIXED**2)
    distance = np.maximum(np.linalg.norm(offsets, axis=1), 2)
    return stays & (mean(fainter + np.log(distance)) < math.log(_FAINT))


def _hosts(frame: np.ndarray, spots: _Spots) -> np.ndarray:
    """For each spot, the row of the brighter one whose light is most likely to reach it, or -1."""
    if not len(frame):
        return np.zeros(0, int)
    reach, brightness = _REACH * spots.widths.max(), spots.brightness
    points = np.column_stack([2 * reach * frame, spots.cells])
    distance, rows = KDTree(points, balanced_tree=False).query(
        points, _NEAREST, distance_upper_bound=reach
    )
    rows = np.minimum(rows, len(rows) - 1)
    distance /= spots.widths[rows]
    light = brightness[rows] - 1.5 * np.log(1 + distance**2)
    # A skirt that falls as the cube of the distance is about the most that optics give.
    usable = (brightness[rows] > brightness[:, None]) & (distance < _REACH)
    light = np.where(usable & (light > brightness[:, None] - 3.5), light, -np.inf)
    return np.where(np.isfinite(light).any(axis=1), rows[np.arange(len(rows)), light.argmax(1)], -1)
