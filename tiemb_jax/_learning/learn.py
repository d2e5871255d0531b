"""Learning what the targets are like, from a sample.

It starts from a model in general form that rules out little, and from every rough path and plain
peak. Then it smooths the tracks and refits the model to them, in turn. On the way, what the tracks
leave is searched again, and rival explanations are compared by their likelihood.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._learning.chance import fair_evidence
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.motion import (
    any_motion,
    life,
    log_likelihood,
    refitted_life,
    refitted_motion,
    simplest_motion,
    with_motion,
    without_rare_modes,
)
from tiemb_jax._learning.paths import Paths, plain_score
from tiemb_jax._learning.progress import reached
from tiemb_jax._learning.search import Guess, best_paths
from tiemb_jax._learning.traits import refitted_light, refitted_traits
from tiemb_jax._maths.readout import peak_values
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.model import Model
from tiemb_jax._models.profile import HALO_RADII
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.jumps import seen_from
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.merge import merged
from tiemb_jax._smoother.prior import NO_FLASHES, RARE_BLINKING, Prior
from tiemb_jax._smoother.propose import peaks
from tiemb_jax._smoother.residuals import residual
from tiemb_jax._smoother.rounds import improved, linked, prepare
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import (
    BRIGHTNESS,
    FLATNESS,
    CameraNoise,
    FreeSpot,
    brightness_of,
    traits_of,
)
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import updated

# How far a track's log likelihood ratio must exceed the logarithm of the number of values.
_MARGIN = 7.0
# What a lone track gains from a model whose brightness, width and step were fitted to it.
_FITTED = 3.0
# In cells, the widest spot. In widths, a first guess at the step, and the reach of a spot's dips.
_WIDEST, _STEP, _APART = 12.0, 1.5, 7.0


class Learnt(NamedTuple):
    """The tracks of a sample, with their model."""

    tracks: Smoothed
    motion: str
    carried: bool
    """Whether the targets shake with the scene."""
    deep: bool = False
    """Whether only sums over many frames showed them."""


Filming = Callable[[float, int, bool], tuple[Span, np.ndarray]]
"""The sample without its background, for spots of a width and a sign, and the scene's shifts.

A sign of 0 is for either. The last argument asks for all stretches, and not only the first.
"""


def learnt_from(guess: Guess, film: Filming, known: Known, *, may_shake: bool) -> Learnt | None:
    """What a guess leads to, unless that is nothing. The targets `may_shake` with the scene."""
    reached("first tracks")
    span = film(guess.width, 0, False)[0]
    prior = wide_open(span, guess, known)
    none = smoothed(span, prior, states_on(span, prior, Paths.none(prior.rank), guess.sign, 0))
    tracks = _rounds(_with_more(none, guess.paths, guess.sign), 2)
    if not _credible(tracks, known):
        return None
    if len(known.signs) > 1 and known.additive:
        tracks = _with_other_sign(tracks, always="signal.polarity" in known)
    reached("whole sample")
    signs = tracks.prior.signs
    span, shifts = film(tracks.prior.width, sum(signs), True)
    tracks = _refreshed(span, *tracks[1:3])
    for sign in signs:
        left = residual(tracks.span, *tracks[1:3], 0)
        tracks = _with_more(tracks, best_paths(left, max(tracks.prior.width, 0.6), sign), sign)
    tracks = _rounds(tracks, 2)
    if not _credible(tracks, known):
        return None
    reached("motion")
    ways = [tracks]
    if may_shake:
        ways = [seen_from(tracks, known.origins(own)) for own in (shifts, 0 * shifts)]
    trials = [simplest_motion(own, known.motions) for own in ways]
    tracks, motion = max(trials, key=lambda trial: log_likelihood(trial[0]))
    tracks, motion = without_rare_modes(tracks, motion, known.motions)
    reached("last tracks")
    tracks = _rounds(_best_life(tracks), 2)
    carried = bool(tracks.span.origins.any())
    return Learnt(tracks, motion, carried) if len(tracks.states.frame) else None


def _credible(tracks: Smoothed, known: Known) -> bool:
    """Whether some track has more evidence than noise would give any, and is of a spot."""
    if len(set(tracks.states.frame)) < 2 or (known.width is None and tracks.prior.width >= _WIDEST):
        return False
    least = math.log(tracks.span.frames.size) + _MARGIN + _FITTED
    return bool(fair_evidence(tracks).max() > least)


def _with_more(tracks: Smoothed, paths: Paths, sign: int) -> Smoothed:
    """The tracks, with some rough paths and the peaks that are plain beside them."""
    span, prior, states = tracks[:3]
    new = states_on(span, prior, paths, sign, states.track.max(initial=-1) + 1)
    states = updated(span, prior, states.plus(new), 3 * bool(len(paths.path)), afresh=False)
    plain = peaks(span, prior.changed({"signal.sign": sign}), states, plain_score(span.frames.size))
    if not len(paths.path) and not len(plain.frame):
        return tracks
    # What is new need not move as the rest does.
    open_minded = prior.changed({"motion": any_motion(prior, _STEP * prior.width)})
    tracks = _refreshed(span, open_minded, states.plus(plain))
    prior = open_minded.changed({"motion": refitted_motion(tracks)})
    # A rough path runs through dark frames too, which would be learnt as changes of brightness.
    states, brightness = tracks.states, tracks.states.traits[:, BRIGHTNESS]
    dark = (states.ratio < 0) & (
        brightness < states.track_sums(brightness) / states.track_sums() - 1
    )
    return _refitted(linked(span, prior, states.rows(~dark)))


def _best_life(tracks: Smoothed) -> Smoothed:
    """The tracks, or those of targets that are never flashes, and blink for long or not at all.

    Refitting cannot get from one to another. Gaps that are not linked count as ends, and a birth
    near a death counts as a blink once it is linked.
    """
    span, prior, states = tracks[:3]
    if not (flashing := np.any(states.first & states.last)):
        tracks = tracks._replace(prior=prior.changed({"birth.flashes": 0.0}))
    (off, on), ending, density = prior.blinking, prior.ending, prior.density
    # Each of flashes and gaps must earn its place.
    best, most = tracks, tracks.total_odds() - _MARGIN * bool(flashing)
    if flashing or np.any(states.first & (span.before[states.frame] > 0)):
        patient = life(prior, (max(off, 0.03), min(on, 0.1)), ending, density, NO_FLASHES)
        rival = _relived(tracks, patient, 3)
        if (odds := rival.total_odds()) - _MARGIN * (not flashing) > most:
            best, most = rival, odds
    if np.any(best.states.gaps > 1):
        steady = life(prior, RARE_BLINKING, min(off + ending, 0.5), density, tracks.prior.flashes)
        rival = _relived(tracks, steady, 1)
        if rival.total_odds() - _MARGIN * flashing > most - _MARGIN:
            best = rival
    return tracks if best is tracks else linked(span, refitted_life(best), best.states)


def _relived(tracks: Smoothed, prior: Prior, rounds: int) -> Smoothed:
    """The states linked again under some other life, which is refitted with the motion between."""
    tracks = relinked(tracks.span, prior, tracks.states)
    for _ in range(rounds - 1):
        prior = refitted_life(tracks).changed({"motion": refitted_motion(tracks)})
        tracks = relinked(tracks.span, prior, tracks.states)
    return tracks


def _with_other_sign(tracks: Smoothed, *, always: bool) -> Smoothed:
    """The tracks with those of the other polarity, if it has plain spots that stand alone."""
    span, prior, states = tracks[:3]
    sign, least = -prior.signs[0], plain_score(span.frames.size)
    if not always and peak_values(residual(span, prior, states, 1) * sign).max() < least:
        return tracks
    both = _with_more(
        tracks._replace(prior=prior.changed({"signal.sign": 0})), Paths.none(prior.rank), sign
    )
    states, lengths = both.states, both.states.track_sums()
    plain = both.evidence() / lengths > least**2 / 2
    # A bright spot that is fitted badly, or lost some light to the scene, has dips beside it.
    events = np.column_stack([20 * _WIDEST * states.frame, span.cells(prior, states)])
    apart = KDTree(events[states.sign != sign]).query(events)[0]
    alone = 2 * states.track_sums(apart > _APART * prior.width) > lengths
    count = np.sum((states.sign == sign) & plain & alone & (lengths > 4))
    return both if always or count > max(0.05 * len(plain), 10) else tracks


def prepare_to_learn(rank: int, known: Known) -> None:
    """Start to compile the smoother, which does not depend on what will be found."""
    ones = np.ones((1, *[32] * rank), np.float32)
    span = Span(ones, ones, {"noise.sigma": ones}, None, np.zeros((1, rank)))
    guess = Guess(merit=0.0, width=1.5, sign=1, score=5.0, paths=Paths.none(rank))
    prepare(wide_open(span, guess, known), ["noise.sigma"])


def wide_open(span: Span, guess: Guess, known: Known) -> Prior:
    """A model in general form that rules out little, around a guess. It counts in periods."""
    shape, spacing = span.frames.shape[1:], known.proportions
    mean = traits_of(1, guess.width**2 * np.eye(len(shape)))
    mean[BRIGHTNESS] = brightness_of(guess.score, np.median(span.deviation[::3]), len(shape))
    spot = FreeSpot(
        mean=mean,
        spread=np.pad(np.square([0.7, 0.25]), (0, len(mean) - 2)),
        drift=np.pad(np.square([0.05, 0.03]), (0, len(mean) - 2)),
        flicker=np.where(np.arange(len(mean)) == FLATNESS, 0.03, 0.1) ** 2,
        halo=np.zeros(len(HALO_RADII)),
        pitch=spacing,
        sign=guess.sign,
    )
    model = Model(
        geometry=Grid(spacing=spacing, first_centre=0 * spacing),
        signal=spot,
        noise=CameraNoise(sigma=1.0, mismatch=0.3, shot=0.0),
        motion=Switching(intensity=0.0, dimensions=len(shape)),
        birth=DataBirth(rate=1.0),
    )
    prior, cells = Prior.of_spots(model, shape), math.prod(shape)
    prior = prior.changed({"motion": any_motion(prior, _STEP * guess.width)})
    return life(prior, (0.1, 0.12), 0.02, 8 / cells, 0.1 / cells)


def states_on(span: Span, prior: Prior, paths: Paths, sign: int, first: int) -> States:
    """States along rough paths, whose tracks are numbered from `first`."""
    track, frame, cells, scores = first + paths.path, *paths[1:3], np.maximum(paths.scores, 1.5)
    traits, noise = np.tile(prior.traits.mean, (len(frame), 1)), span.deviation
    traits[:, BRIGHTNESS] = brightness_of(scores, noise[span.nearest(frame, cells)], prior.rank)
    motion = span.at_cells(prior, frame, cells)
    return States.guessed(prior, frame, track, np.full(len(frame), sign), motion, traits)


def _refitted(tracks: Smoothed) -> Smoothed:
    """The M-step: the same tracks, under the model that they show."""
    if not len(tracks.states.frame):
        return tracks
    for refit in (refitted_traits, refitted_light, refitted_life):
        tracks = tracks._replace(prior=refit(tracks))
    for _ in range(2):
        tracks = with_motion(tracks, refitted_motion(tracks))
    return tracks


def _refreshed(span: Span, prior: Prior, states: States) -> Smoothed:
    """Rough tracks, updated with their links as they are."""
    for steps in (4, 3):
        tracks = smoothed(span, prior, updated(span, prior, states, steps, afresh=steps == 4))
        states = tracks.states
    return tracks


def _rounds(tracks: Smoothed, rounds: int) -> Smoothed:
    """Some rounds of smoothing the tracks and refitting the model."""
    for number in range(rounds):
        tracks = improved(tracks)
        tracks = _refitted(merged(tracks) if number == rounds - 1 else tracks)
    return tracks
