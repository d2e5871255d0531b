"""Light that is no target's: what the optics scatter, what the scene leaves, and rays."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.residuals import residual_at
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import FLATNESS, SIZE
from tiemb_jax._smoother.states import States

# How far the light of a spot may reach, in its widths, and how many spots near it are considered.
_REACH, _NEAREST = 8.0, 8
# Stray light lasts, so it misleads a track as white noise of so many times its power would.
_LASTING = 4.0
# In widths: how far a path is moved aside, where its own light is under 5% and under 0.02%.
_ASIDE = 2.5, 4.2
# In usual widths: the filter that measures stray light, whose rings are finer than a spot.
_FINE = 0.7
# In its own errors: how far stray light must be above none, to count at all.
_SURE = 3.0
# A log likelihood ratio that no sum over a span makes anything of.
_NOTHING = 1e-3
# In log odds against a target: lumps are everywhere, and a path picks the best of them.
_LUMPS = 10.0
# The chance that white noise passes for clutter beside a track.
_CHANCE = 1e-3
# Optics make no spot that is narrower than this share of the narrowest usual one.
_SHARPEST = 0.75


class _Spots(NamedTuple):
    """States as round spots: their cells, widths in cells, and the logarithm of their norms."""

    cells: np.ndarray
    widths: np.ndarray
    brightness: np.ndarray


def _rays(prior: Prior, states: States) -> np.ndarray:
    """The spots that are briefly so sharp that they may as well have arisen in the sensor."""
    if prior.spot is None:
        return np.zeros(len(states.frame), bool)
    usual = prior.traits

    def thinnest(traits: np.ndarray) -> np.ndarray:
        return traits[..., SIZE] - np.linalg.norm(traits[..., FLATNESS + 1 :], axis=-1)

    least = thinnest(usual.mean) - 2 * math.sqrt((usual.spread + usual.flicker)[SIZE])
    widest = thinnest(states.measured) + 3 * np.sqrt(states.error[:, SIZE])
    sharp = widest < least + math.log(_SHARPEST)
    return sharp & (states.track_sums(sharp) < 3)


def worth(span: Span, prior: Prior, states: States) -> np.ndarray:
    """The most that each state's frame can count for, against the stray light at its place.

    That light is measured where the optics would put as much: on the other sides of the brighter
    spot that is the state's host, and on the same side of spots that are like the host.
    """
    spots = _Spots(
        span.cells(prior, states),
        prior.width * prior.scales(states.traits)[0],
        np.log(states.energy) / 2,
    )
    hosts, most = _hosts(states.frame, spots), np.where(_rays(prior, states), _NOTHING, np.inf)
    if not len(rows := np.flatnonzero((hosts >= 0) & (hosts[hosts] < 0))):
        return most
    alone, hosts = hosts < 0, hosts[rows]
    offsets, peers = (
        spots.cells[rows] - spots.cells[hosts],
        _peers(states.frame, spots, alone, hosts),
    )
    turned = spots.cells[hosts] + _turned(offsets)
    places = np.concatenate([spots.cells[None, rows], turned, spots.cells[peers] + offsets])
    found = residual_at(
        span, prior, states.rows(alone), _FINE, states.frame[rows], places, bare=True
    )
    (here,), sides, alike = np.split(states.sign[rows] * found, [1, 1 + len(turned)])
    # A peak on one other side may be one more target, but a dip is not.
    power = np.maximum(np.median(sides**2, 0), np.mean(np.minimum(sides, 0) ** 2, 0))
    gains = np.exp(spots.brightness[hosts] - spots.brightness[peers])
    tail, noise = np.ma.median(np.ma.array([gains * alike, gains], mask=[peers < 0] * 2), 1).filled(
        0
    )
    lengths = states.track_sums()[rows]

    def mean(values: np.ndarray) -> np.ndarray:
        return states.track_sums(np.bincount(rows, values, len(most)))[rows] / lengths

    share = mean(np.ones(len(rows)))
    rings = mean(power - 1) - _SURE * np.sqrt(share / lengths)
    coma = np.maximum(mean(tail) - _SURE * np.sqrt(mean(noise**2) / lengths), 0) ** 2
    stray = _LASTING * np.maximum(np.maximum(rings, coma), 1e-30)
    most[rows] = np.clip(mean(here**2) / (2 * share * stray), _NOTHING, most[rows])
    return most


def _peers(frame: np.ndarray, spots: _Spots, among: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each of some rows, four others of its frame that are about as bright, or -1."""
    order = np.flatnonzero(among)[np.lexsort((spots.brightness[among], frame[among]))]
    places = np.zeros(len(frame), int)
    places[order] = np.arange(len(order))
    peers = np.r_[order, -1, -1][places[rows] + np.array([[-2], [-1], [1], [2]])]
    return np.where(frame[peers] == frame[rows], peers, -1)


def against_lumps(span: Span, prior: Prior, states: States) -> np.ndarray:
    """For each state, its track's log odds against what the path gathers when moved aside.

    Haze, rings and errors of the background last, so a path along them gains in every frame.
    """
    cells, lengths = span.cells(prior, states), states.track_sums()
    if not len(lengths):
        return lengths
    ways = np.array([way for way in itertools.product((-1, 0, 1), repeat=prior.rank) if any(way)])
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    moves = np.concatenate([prior.widths * far * ways for far in _ASIDE])
    aside = residual_at(span, prior, states, 1, states.frame, cells + moves[:, None])
    sums = np.array([states.track_sums(own) for own in aside]).reshape(len(_ASIDE), len(ways), -1)
    # What is the same on all sides is the target's own ring, which whitening gives to every spot.
    sums = (sums - sums.mean(axis=1, keepdims=True)).reshape(len(moves), -1)
    squares = np.sort(sums**2, axis=0) / (1 - 1 / len(ways))
    # A quarter of the paths may meet other targets. Of clutter, the rest have 0.3 or more of all.
    clutter = np.minimum(squares.mean(axis=0), squares[: len(sums) * 3 // 4].mean(axis=0) / 0.3)
    real = clutter > special.chdtri(len(sums), _CHANCE) / len(sums) * lengths
    clutter -= (1 + 2 / math.sqrt(len(sums))) * lengths
    scores = np.sqrt(states.energy) / span.noise_at(prior, states)
    # Clutter has heavy tails, which fall by about e with each deviation.
    deviations = states.track_sums(scores) / np.sqrt(np.maximum(clutter, 1e-9))
    return np.where(real, deviations - _LUMPS, np.inf)


def _turned(offsets: np.ndarray) -> list[np.ndarray]:
    """Offsets turned by a half, and by a third each way."""
    if offsets.shape[1] == 1:
        return [-offsets]
    across = np.zeros_like(offsets)
    across[:, -1], across[:, -2] = offsets[:, -2], -offsets[:, -1]
    return [-offsets, *(side * across - offsets / 2 for side in (0.866, -0.866))]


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
