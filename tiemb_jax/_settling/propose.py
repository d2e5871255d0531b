"""Where more spots may be: at peaks of what is left, and where tracks have gaps or ends."""

import functools
import itertools
import math

import numpy as np

from tiemb_jax._background.images import cells_where, matched
from tiemb_jax._maths.threads import by_frames
from tiemb_jax._settling.fit import NEGLIGIBLE, cell_noise
from tiemb_jax._settling.light import Light, brightness_of, noise_at
from tiemb_jax._settling.link import Chains
from tiemb_jax._settling.population import LASTING, SIZE, Population
from tiemb_jax._settling.spots import Footage, Spots

# The least matched filter, in deviations, at which a spot is tried.
_HOPEFUL = 3.5
# Widths that are tried, over the usual one.
_SCALES = (1.0, 2.0)
# How many frames a track is tried in, beyond an end and into a gap.
_BEYOND, _INTO = 2, 4


def residual(footage: Footage, population: Population, spots: Spots) -> np.ndarray:
    """What some spots leave of the frames, in deviations."""

    def left(frames: np.ndarray, variance: np.ndarray, light: np.ndarray) -> np.ndarray:
        return (frames - light) / np.sqrt(cell_noise(population, variance, light))

    light = Light(footage, spots, population.halo).image()
    return by_frames(left, footage.frames, footage.variance, light)


def peaks(footage: Footage, population: Population, spots: Spots, least: float = _HOPEFUL) -> Spots:
    """New spots, each a track of its own, where the frames less the known ones have a peak."""
    left, rank = residual(footage, population, spots), footage.rank
    signs, widths = population.signs, population.width * np.array(_SCALES)
    # A width that the population does not have must fit much better.
    traits = np.column_stack([0 * widths, np.log(widths)])
    costs = -2 * population.log_density(traits, np.array(0.02))[:, SIZE]
    costs = (costs - costs[0]).astype(np.float32)

    def merits(frames: np.ndarray) -> tuple[np.ndarray, ...]:
        scores = [matched(frames, width) for width in widths]
        signed = [np.abs(own) if len(signs) > 1 else own * np.float32(signs[0]) for own in scores]
        merits = (np.maximum(own, 0) ** 2 - cost for own, cost in zip(signed, costs, strict=True))
        return functools.reduce(np.maximum, merits), scores[0] > 0, *signed

    merit, bright, *scores = by_frames(merits, left)
    cells = _summits(merit, least**2, math.ceil(population.width))
    own = np.stack([score[*cells.T] for score in scores])
    scale = np.argmax(np.maximum(own, 0) ** 2 - costs.reshape(-1, 1), axis=0)
    score, width = own[scale, np.arange(len(cells))], widths[scale]
    sign = np.full(len(cells), signs[0])
    if len(signs) > 1:
        sign = np.where(bright[*cells.T], 1, -1)
    noise = noise_at(footage, cells[:, 0], cells[:, 1:])
    peak = score * noise / (math.sqrt(math.pi) * width) ** (rank / 2)
    values = np.column_stack([cells[:, 1:], brightness_of(peak, width, rank), np.log(width)])
    tracks = spots.track.max(initial=-1) + 1 + np.arange(len(cells))
    return Spots.guessed(population, cells[:, 0], tracks, sign, values)


def _summits(merit: np.ndarray, least: float, reach: int) -> np.ndarray:
    """The frames and cells that are above `least`, and the highest within a reach."""
    cells, last = cells_where(merit > least), np.array(merit.shape) - 1
    for distance in sorted({1, reach}):
        for move in itertools.product([0], *[(-distance, 0, distance)] * (merit.ndim - 1)):
            cells = cells[merit[*cells.T] >= merit[*np.clip(cells + move, 0, last).T]]
    return cells


def expecting(chains: Chains, spots: Spots, before: np.ndarray, after: np.ndarray) -> Spots:
    """Spots with what is expected of them, given the rows of their tracks on either side."""
    population, rank, lasting = chains.population, spots.rank, spots.lasting
    meeting = chains.between(spots.frame, spots.places, before, after)
    blind = Spots.guessed(population, *spots[:4])
    expected, doubt = blind.expected.copy(), blind.doubt.copy()
    expected[:, :rank], doubt[:, :rank] = chains.placed(spots.frame, meeting)
    alone = (before < 0) & (after < 0)
    doubt[alone, :rank] = blind.doubt[alone, :rank]
    mean, variance = meeting.traits.swapaxes(0, 1)
    offset = population.mean[:LASTING] - mean
    gain = variance / (variance + np.maximum(population.spread, offset**2 / 9 - variance))
    expected[:, lasting] = mean + gain * offset
    doubt[:, lasting] = variance * (1 - gain) + population.flicker[:LASTING]
    pull = np.abs(expected - spots.expected) * np.sqrt(spots.variance) / doubt
    trust = np.abs(spots.variance / doubt - spots.variance / spots.doubt)
    changed = (np.maximum(pull, trust) > NEGLIGIBLE).any(axis=1)
    return spots._replace(expected=expected, doubt=doubt, crowd=np.where(changed, -1, spots.crowd))


def continuations(chains: Chains) -> Spots:
    """New spots in the frames next to those where tracks stop."""
    spots, (before, after), frames = chains.spots, chains[3:5], len(chains.footage.frames)
    parts = []
    for direction, links in ((1, after), (-1, before)):
        gap = np.abs(spots.frame[links] - spots.frame)
        # The two sides of a gap share it.
        room = np.where(links < 0, _BEYOND, np.minimum((gap - (direction < 0)) // 2, _INTO))
        rows, steps = np.nonzero(np.arange(_INTO) < room[:, None])
        frame = spots.frame[rows] + direction * (steps + 1)
        part = np.stack([frame, rows, *(rows, links[rows])[::direction]])
        parts.append(part[:, (frame >= 0) & (frame < frames)])
    frame, rows, earlier, later = np.concatenate(parts, axis=1)
    new = expecting(chains, spots.rows(rows)._replace(frame=frame), earlier, later)
    # Where a step outruns the spot, only a peak can say where to start.
    near = new.doubt[:, : spots.rank].max(axis=1) < 2 * np.exp(2 * new.traits[:, SIZE])
    new = new._replace(values=new.expected.copy(), crowd=np.full_like(new.crowd, -1))
    return new.rows(near & chains.footage.shows(new.places))
