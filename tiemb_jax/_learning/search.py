"""First guesses at the spots of a sample: their width, their sign, and some rough paths."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tiemb_jax._learning.paths import Matched, Paths, find_paths, matched, plain_score, scrambled
from tiemb_jax._learning.progress import reached
from tiemb_jax._maths.readout import peak_values
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._maths.threads import in_parallel

# In cells. A matched filter that is wrong by the root of their ratio loses 3% of a spot.
_WIDTHS = (1.0, 1.6, 2.5, 4.0, 6.5)
# Steps in cells, each with the signal-to-noise ratio of one frame that can be followed at it.
_PACES = ((1.0, 3.0), (0.35, 1.8), (2.5, 4.0))
# Paths that arise by chance count as this much better than they are, since few are tried.
_CAUTION = 1.5


Leveller = Callable[[float], Stack]
"""The sample, without its scene and over its noise, for spots of a width."""


class Guess(NamedTuple):
    """Spots of a width and a sign, whose matched filter has about this `score`."""

    merit: float
    width: float
    sign: int
    score: float
    paths: Paths


def guesses(
    level: Leveller, side: int, signs: Sequence[int], width: np.ndarray | None
) -> Iterator[Guess]:
    """Spots that last, at each pace, and then those that are plain in single frames."""
    widths = [w for w in _WIDTHS if w <= max(side / 8, 1)] if width is None else [_round(width)]
    filters = {w: matched(level(w), w) for w in widths}
    reached("first guess")
    yield from _lasting(filters, signs)
    trials = []
    for (own, (scores, *_)), sign in itertools.product(filters.items(), signs):
        top, none = np.sort(peak_values(scores * sign))[-2], Paths.none(scores.rank)
        trials.append(Guess(top - plain_score(scores.size), own, sign, top, none))
    if (best := max(trials, key=lambda guess: guess.merit)).merit > 0:
        yield best


def best_paths(frames: Stack, width: float, sign: int) -> Paths:
    """The paths of spots of a known kind, at the pace that explains most."""
    filtered = matched(frames, width)
    trials = in_parallel(lambda pace: _guesses(width, filtered, [sign], *pace)[0], _PACES)
    return max(trials, key=lambda guess: guess.merit).paths


def why_nothing(frames: Stack, width: float, signs: Sequence[int]) -> str:
    """What a sample with no targets does show, as a clause."""
    scores = matched(frames, width).scores
    peaks = np.max([peak_values(scores * sign) for sign in signs], axis=0)
    if peaks.max() > (plain := plain_score(scores.size)):
        return (
            f"a spot of {peaks.max():.0f} deviations, in number {peaks.argmax()} of those frames, "
            "has no path that tells it from a cosmic ray or from clutter"
        )
    return (
        f"the strongest spot has {peaks.max():.1f} deviations, where noise alone reaches about "
        f"{plain - 3:.1f}, and nothing fainter lasts longer than it does by chance"
    )


def _lasting(filters: dict[float, Matched], signs: Sequence[int]) -> Iterator[Guess]:
    for pace in _PACES:
        choices = [(*own, signs, *pace) for own in filters.items()]
        trials = list(itertools.chain(*in_parallel(lambda own: _guesses(*own), choices)))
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
        choices = [(best.width, filters[best.width], [best.sign], *p) for p in _PACES if p != pace]
        others = in_parallel(lambda own: _guesses(*own)[0], choices)
        yield _beyond(max([best, *others], key=lambda guess: guess.merit), rival)


def _excess(guess: Guess, rival: Guess | None) -> float:
    """Clutter has about as much merit with the other sign. So may a second kind of target."""
    return guess.merit - (0 if rival is None else 0.9 * rival.merit)


def _symmetric(best: Guess, rival: Guess | None) -> bool:
    """Whether faint dips persist about as faint peaks do, as in noise that has been smoothed."""
    return bool(best.score < 3.5 and rival is not None and rival.merit > 0.65 * best.merit)


def _beyond(guess: Guess, rival: Guess | None) -> Guess:
    """The guess without those paths that many of the other sign match."""
    if rival is None or not len(rival.paths.path):
        return guess
    own, other = _merits(guess.paths, 0), _merits(rival.paths, 0)
    least = min(np.quantile(other, 0.8), np.quantile(own, 0.8))
    return guess._replace(paths=guess.paths.only(own >= least))


def _round(width: np.ndarray) -> float:
    return max(float(width.prod() ** (1 / len(width))), 0.6)


def _guesses(
    width: float, filtered: Matched, signs: Sequence[int], step: float, strength: float
) -> list[Guess]:
    """For each sign, the paths that chance does not explain, as judged on scrambled frames."""
    scores = filtered.scores
    start = math.log(scores.size)
    move = scores.rank / 2 * (0.5 + math.log(1 + (2 * step / width) ** 2))
    films = [own * sign for own in (scores, scrambled(scores)) for sign in signs]
    found, guesses = find_paths(filtered, films, step, strength), []
    for sign, paths, chance in zip(signs, found, found[len(signs) :], strict=False):
        merits = _merits(paths, move)
        ordered = np.sort(merits[merits > start / 2])[::-1]
        false = (_CAUTION * _merits(chance, move) > ordered[:, None]).sum(axis=1)
        kept = merits >= ordered[false <= 0.2 * np.arange(1, len(ordered) + 1)].min(initial=np.inf)
        merit = float(np.maximum(merits[kept] - start, 0).sum())
        paths = paths.only(kept & (merit > 0))
        score = max(float(np.median(paths.scores)), 1.5) if merit else strength
        guesses.append(Guess(merit, width, sign, score, paths))
    return guesses


def _merits(paths: Paths, move: float) -> np.ndarray:
    """Each path's log likelihood ratio, with the scores of a flash cut down to the rest."""
    lengths, ordered = np.bincount(paths.path), paths.scores[np.lexsort((paths.scores, paths.path))]
    usual = ordered[np.cumsum(lengths) - lengths + (0.6 * (lengths - 1)).astype(int)]
    tamed = np.clip(paths.scores, 0, np.maximum(usual, 0)[paths.path] + 2)
    return np.bincount(paths.path, tamed**2 / 2 - move).astype(float)
