"""Trying widths, steps and polarities on a sample, and measuring the best."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tiemb_jax._calibration.paths import (
    Matched,
    Path,
    find_paths,
    matched,
    plain_paths,
    plain_score,
    scrambled,
)
from tiemb_jax._calibration.spots import Spots, measure_spots

_WIDTHS = (1.0, 1.6, 2.5, 4.0, 6.5)
_WIDEST = 12.0
# Steps in cells, each with the signal-to-noise ratio of one frame that can be followed at it.
_PACES = ((1.0, 3.0), (0.35, 1.8), (2.5, 4.0))
# How far a path's log likelihood ratio must exceed the logarithm of the number of values.
_MARGIN = 7.0
# Paths that arise by chance count as this much better than they are, since few are tried.
_CAUTION = 1.5


class Survey(NamedTuple):
    """What a sample shows. The `spots` are bright, and in units of `changing`."""

    sign: int
    sigma: float
    """The deviation of white noise that would be as misleading as all that is not a spot."""
    changing: float
    """The part of that which is new in each frame."""
    paths: list[Path]
    spots: Spots


Leveller = Callable[[float, int], np.ndarray]
"""The sample, without its scene and over its noise, for spots of a width and a sign, or 0."""


class _Guess(NamedTuple):
    merit: float
    width: float
    sign: int
    step: float
    paths: list[Path]


def survey(
    level: Leveller, side: int, signs: Sequence[int], width: np.ndarray | None
) -> Survey | None:
    """The spots in a sample whose shorter `side` is given."""
    widths = [w for w in _WIDTHS if w <= max(side / 8, 1)] if width is None else [_round(width)]
    filters = {w: matched(level(w, 0), w) for w in widths}
    return _lasting(level, filters, signs, width) or _plain(level, filters, signs, width)


def why_nothing(frames: np.ndarray, width: float, signs: Sequence[int]) -> str:
    """What a sample with no targets does show, as a clause."""
    scores = matched(frames, width).scores
    peaks = np.max([sign * scores for sign in signs], axis=0).reshape(len(scores), -1).max(axis=1)
    if peaks.max() > plain_score(scores):
        return (
            f"a spot of {peaks.max():.0f} deviations, in number {peaks.argmax()} of those frames, "
            "has no path that tells it from a cosmic ray or from clutter"
        )
    return (
        f"the strongest spot has {peaks.max():.1f} deviations, where noise alone reaches about "
        f"{plain_score(scores) - 3:.1f}, and nothing fainter lasts longer than it does by chance"
    )


def _plain(
    level: Leveller, filters: dict[float, Matched], signs: Sequence[int], known: np.ndarray | None
) -> Survey | None:
    """Spots that are plain to the eye, but too fast or too brief to be found as paths."""
    trials = [(plain_paths(own, sign), w, sign) for w, own in filters.items() for sign in signs]
    paths, guess, sign = max(trials, key=lambda t: max((p.scores.max() for p in t[0]), default=0))
    if not paths:
        return None
    width = np.full(paths[0].places.shape[1], guess) if known is None else known
    steps = np.concatenate([np.diff(path.places, axis=0).ravel() for path in paths])
    step = max(float(np.sqrt(np.mean(steps**2))) if len(steps) else 0.0, 0.3)
    for turn in range(2):
        frames = level(float(width.max()), sign if turn else 0)
        filtered = matched(frames, _round(width))
        if not (paths := plain_paths(filtered, sign)):
            return None
        spots = measure_spots(
            sign * frames / filtered.changing, paths, width, step, known is not None, False
        )
        width = spots.width
    return (
        None
        if known is None and width.max() > _WIDEST
        else Survey(sign, filtered.sigma, filtered.changing, paths, spots)
    )


def _lasting(
    level: Leveller, filters: dict[float, Matched], signs: Sequence[int], width: np.ndarray | None
) -> Survey | None:
    for pace in _PACES:
        guesses = [_guess(w, f, sign, *pace) for w, f in filters.items() for sign in signs]
        rivals = {(guess.width, -guess.sign): guess for guess in guesses}
        pairs = [(guess, rivals.get((guess.width, guess.sign))) for guess in guesses]
        best, rival = max(pairs, key=lambda pair: _excess(*pair))
        if best.merit <= 0:
            continue
        if _symmetric(best, rival):
            return None
        # A wide filter also does well on groups of narrower spots.
        least = 0.6 * _excess(best, rival)
        best, rival = next(p for p in pairs if p[0].sign == best.sign and _excess(*p) > least)
        others = (
            _guess(best.width, filters[best.width], best.sign, *p) for p in _PACES if p != pace
        )
        best = _beyond(max([best, *others], key=lambda guess: guess.merit), rival)
        found = _measured(level, best, width)
        if found is not None:
            return found
    return None


def _excess(guess: _Guess, rival: _Guess | None) -> float:
    """Clutter has about as much merit with the other sign. So may a second kind of target."""
    return guess.merit - (0 if rival is None else 0.9 * rival.merit)


def _symmetric(best: _Guess, rival: _Guess | None) -> bool:
    """Whether faint dips persist about as faint peaks do, as in noise that has been smoothed."""
    faint = np.median(np.concatenate([path.scores for path in best.paths])) < 3.5
    return bool(faint and rival is not None and rival.merit > 0.65 * best.merit)


def _beyond(guess: _Guess, rival: _Guess | None) -> _Guess:
    """The guess without those paths that many of the other sign match."""
    if rival is None or not rival.paths:
        return guess
    own, other = ([np.sum(_tamed(p.scores) ** 2) for p in g.paths] for g in (guess, rival))
    least = min(np.quantile(other, 0.8), np.quantile(own, 0.8))
    return guess._replace(paths=[p for p, s in zip(guess.paths, own, strict=True) if s >= least])


def _round(width: np.ndarray) -> float:
    return max(float(width.prod() ** (1 / len(width))), 0.6)


def _guess(
    width: float, filtered: Matched, sign: int, step: float, strength: float, trials: int = 1
) -> _Guess:
    """The paths that chance does not explain, as judged by some `trials` on scrambled frames."""
    start = math.log(filtered.scores.size)
    move = (filtered.scores.ndim - 1) / 2 * (0.5 + math.log(1 + (2 * step / width) ** 2))

    def search(scores: Matched) -> tuple[list[Path], np.ndarray]:
        paths = find_paths(scores, sign, step, strength)
        return paths, np.array([np.sum(_tamed(path.scores) ** 2 / 2 - move) for path in paths])

    paths, merits = search(filtered)
    if not np.any(merits > start):
        return _Guess(0.0, width, sign, step, [])
    chance = np.concatenate([search(scrambled(filtered, seed))[1] for seed in range(trials)])
    ordered = np.sort(merits[merits > start / 2])[::-1]
    false = (_CAUTION * chance > ordered[:, None]).sum(axis=1) / trials
    least = ordered[false <= 0.2 * np.arange(1, len(ordered) + 1)].min(initial=np.inf)
    paths = [path for path, merit in zip(paths, merits, strict=True) if merit >= least]
    return _Guess(
        float(np.maximum(merits[merits >= least] - start, 0).sum()), width, sign, step, paths
    )


def _tamed(scores: np.ndarray) -> np.ndarray:
    """A path's scores, with those of a flash cut down to the rest."""
    return np.clip(scores, 0, max(np.quantile(scores, 0.6, method="lower"), 0) + 2)


def _measured(level: Leveller, guess: _Guess, known: np.ndarray | None) -> Survey | None:
    """Measure the spots, look again with what that shows, and measure those that are certain."""
    sign, step, paths = guess.sign, guess.step, guess.paths
    width = np.full(paths[0].places.shape[1], guess.width) if known is None else known
    for turn in range(3):
        frames = level(float(width.max()), sign if turn else 0)
        # A wider search would merge neighbours, which would widen the next one.
        sought = min(_round(width), 1.3 * guess.width)
        filtered = matched(frames, sought)
        if turn:
            strength = np.quantile(np.concatenate([path.scores for path in paths]), 0.3)
            pace = max(1.2 * step, 0.3), float(np.clip(strength, 1.8, 4))
            paths = _guess(sought, filtered, sign, *pace, trials=3).paths
        if not paths:
            return None
        # What lasts from frame to frame can pass for a target, but does not hide its steps.
        frames = sign * frames / filtered.changing
        spots = measure_spots(frames, paths, width, step, known is not None, turn > 0)
        evidence = _evidence(paths, spots) * (filtered.changing / filtered.sigma) ** 2
        needed = math.log(frames.size) + _MARGIN
        background = known is None and spots.width.max() > _WIDEST
        if background or np.nanmax(evidence) < (needed if turn else needed / 2):
            return None
        # A path that was not measured, for want of room, is one of very many.
        kept = ~(evidence < needed / 2)
        paths = [path for path, keep in zip(paths, kept, strict=True) if keep]
        settled = np.abs(np.log(spots.width / width)).max() < 0.07
        width, step = spots.width, spots.step
        if turn and settled:
            break
    if not kept.all():
        spots = measure_spots(frames, paths, width, step, known is not None, True)
    sigma = matched(level(float(width.max()), sign), _round(width)).sigma
    return Survey(sign, sigma, filtered.changing, paths, spots)


def _evidence(paths: list[Path], spots: Spots) -> np.ndarray:
    """Each path's log likelihood ratio, or NaN if no piece of it was measured."""
    lengths = np.isfinite(spots.places[..., 0]).sum(axis=1)
    # Each piece was free to choose its start and its amplitude.
    freedom = 1 + float(np.log(math.sqrt(2 * math.pi) * spots.width).sum())
    total, measured = (
        np.bincount(spots.owners, part, len(paths)) for part in (spots.evidence - freedom, lengths)
    )
    shares = [_tamed(p.scores).sum() / max(np.maximum(p.scores, 0).sum(), 1e-9) for p in paths]
    sizes = np.array([len(path.scores) for path in paths])
    return total * np.square(shares) * sizes / np.where(measured > 0, measured, np.nan)
