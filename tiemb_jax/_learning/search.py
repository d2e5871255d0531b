"""First guesses at the spots of a sample: their width, their sign, and some rough paths."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tiemb_jax._learning.paths import (
    Matched,
    Path,
    find_paths,
    matched,
    plain_score,
    scrambled,
)
from tiemb_jax._maths.threads import in_parallel

_WIDTHS = (1.0, 1.6, 2.5, 4.0, 6.5)
# Steps in cells, each with the signal-to-noise ratio of one frame that can be followed at it.
_PACES = ((1.0, 3.0), (0.35, 1.8), (2.5, 4.0))
# Paths that arise by chance count as this much better than they are, since few are tried.
_CAUTION = 1.5


Leveller = Callable[[float], np.ndarray]
"""The sample, without its scene and over its noise, for spots of a width."""


class Guess(NamedTuple):
    """Spots of a width and a sign, whose matched filter has about this `score`."""

    merit: float
    width: float
    sign: int
    score: float
    paths: list[Path]


def guesses(
    level: Leveller, side: int, signs: Sequence[int], width: np.ndarray | None
) -> Iterator[Guess]:
    """Spots that last, at each pace, and then those that are plain in single frames."""
    widths = [w for w in _WIDTHS if w <= max(side / 8, 1)] if width is None else [_round(width)]
    filters = {w: matched(level(w), w) for w in widths}
    yield from _lasting(filters, signs)
    trials = []
    for (own, filtered), sign in itertools.product(filters.items(), signs):
        tops = np.sort((sign * filtered.scores).reshape(len(filtered.scores), -1).max(axis=1))
        trials.append(Guess(tops[-2] - plain_score(filtered.scores), own, sign, tops[-2], []))
    if (best := max(trials, key=lambda guess: guess.merit)).merit > 0:
        yield best


def best_paths(frames: np.ndarray, width: float, sign: int) -> list[Path]:
    """The paths of spots of a known kind, at the pace that explains most."""
    filtered = matched(frames, width)
    trials = in_parallel(lambda pace: _guess(width, filtered, sign, *pace), _PACES)
    return max(trials, key=lambda guess: guess.merit).paths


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


def _lasting(filters: dict[float, Matched], signs: Sequence[int]) -> Iterator[Guess]:
    for pace in _PACES:
        choices = [(w, f, sign, *pace) for w, f in filters.items() for sign in signs]
        trials = in_parallel(lambda choice: _guess(*choice), choices)
        rivals = {(guess.width, -guess.sign): guess for guess in trials}
        pairs = [(guess, rivals.get((guess.width, guess.sign))) for guess in trials]
        best, rival = max(pairs, key=lambda pair: _excess(*pair))
        if best.merit <= 0:
            continue
        if _symmetric(best, rival):
            return
        # A wide filter also does well on groups of narrower spots.
        least = 0.6 * _excess(best, rival)
        best, rival = next(p for p in pairs if p[0].sign == best.sign and _excess(*p) > least)
        others = (
            _guess(best.width, filters[best.width], best.sign, *p) for p in _PACES if p != pace
        )
        yield _beyond(max([best, *others], key=lambda guess: guess.merit), rival)


def _excess(guess: Guess, rival: Guess | None) -> float:
    """Clutter has about as much merit with the other sign. So may a second kind of target."""
    return guess.merit - (0 if rival is None else 0.9 * rival.merit)


def _symmetric(best: Guess, rival: Guess | None) -> bool:
    """Whether faint dips persist about as faint peaks do, as in noise that has been smoothed."""
    return bool(best.score < 3.5 and rival is not None and rival.merit > 0.65 * best.merit)


def _beyond(guess: Guess, rival: Guess | None) -> Guess:
    """The guess without those paths that many of the other sign match."""
    if rival is None or not rival.paths:
        return guess
    own, other = ([np.sum(_tamed(p.scores) ** 2) for p in g.paths] for g in (guess, rival))
    least = min(np.quantile(other, 0.8), np.quantile(own, 0.8))
    return guess._replace(paths=[p for p, s in zip(guess.paths, own, strict=True) if s >= least])


def _round(width: np.ndarray) -> float:
    return max(float(width.prod() ** (1 / len(width))), 0.6)


def _guess(width: float, filtered: Matched, sign: int, step: float, strength: float) -> Guess:
    """The paths that chance does not explain, as judged on scrambled frames."""
    start = math.log(filtered.scores.size)
    move = (filtered.scores.ndim - 1) / 2 * (0.5 + math.log(1 + (2 * step / width) ** 2))

    def search(scores: Matched) -> tuple[list[Path], np.ndarray]:
        paths = find_paths(scores, sign, step, strength)
        return paths, np.array([np.sum(_tamed(path.scores) ** 2 / 2 - move) for path in paths])

    paths, merits = search(filtered)
    if not np.any(merits > start):
        return Guess(0.0, width, sign, strength, [])
    chance = search(scrambled(filtered, 0))[1]
    ordered = np.sort(merits[merits > start / 2])[::-1]
    false = (_CAUTION * chance > ordered[:, None]).sum(axis=1)
    least = ordered[false <= 0.2 * np.arange(1, len(ordered) + 1)].min(initial=np.inf)
    paths = [path for path, merit in zip(paths, merits, strict=True) if merit >= least]
    score = np.median(np.concatenate([path.scores for path in paths] or [np.array([strength])]))
    merit = np.maximum(merits[merits >= least] - start, 0).sum()
    return Guess(float(merit), width, sign, max(float(score), 1.5), paths)


def _tamed(scores: np.ndarray) -> np.ndarray:
    """A path's scores, with those of a flash cut down to the rest."""
    return np.clip(scores, 0, max(np.quantile(scores, 0.6, method="lower"), 0) + 2)
