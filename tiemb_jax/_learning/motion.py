"""How targets move, blink, come and go, from their tracks.

Every kind of motion is learnt as a `Switching` in which only some modes have a share, so that all
of them take the same programs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.motion import ConstantVelocity
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.prior import NO_FLASHES, RARE_BLINKING, Prior

STILL, DIFFUSING, CARRIED, TURNING = range(4)
MODES = {
    "brownian": [[DIFFUSING]],
    "constant-velocity": [[TURNING]],
    "switching": [[STILL, DIFFUSING], [STILL, DIFFUSING, CARRIED, TURNING]],
}
"""The sets of modes that each kind of motion is tried with."""

# The log likelihood that a mode must earn.
_COST = 12.0
# The most steps of scoring, and the least share of a run of links that counts as news, which
# bounds a step where the walk is far below the errors.
_STEPS, _LEAST_SHARE = 8, 0.03
# In widths. Random steps that are longer than this could join any two spots.
_LONGEST = 4.0
# In cells² a period: a hundredth of a cell, which no registration is surer than.
_LEAST_STEP = 1e-4


def any_motion(prior: Prior, step: float, modes: Sequence[int] = range(4)) -> Switching:
    """Some modes, around a guess at the step."""
    shares = np.array([0.3, 0.4, 0.2, 0.1]) * np.isin(range(4), modes)
    walks = step**2 * np.array([0.02, 1, 0.02, 0.05 * (len(modes) > 1)])
    acceleration = step**2 * np.array([0.002, 0.1 if len(modes) > 1 else 0.02])
    return _with(prior, walks, shares=shares, acceleration=acceleration, speed=step, switching=0.04)


def _with(prior: Prior, walks: np.ndarray, **numbers: Any) -> Switching:
    motion: Any = prior.model.motion
    return dataclasses.replace(
        motion, still=walks[STILL], intensity=walks[DIFFUSING], jitter=walks[CARRIED:], **numbers
    )


def refitted_motion(tracks: Smoothed) -> Switching:
    """One step of Fisher's scoring for the variances, and of expectation for the rest."""
    (span, prior, states), whole = tracks[:3], tracks.posterior
    motion: Any = prior.model.motion
    if not len(links := np.flatnonzero(~states.first)):
        return motion
    time = span.times[states.frame[links]] - span.times[states.frame[links - 1]]
    shares, used = motion.mode_shares(), motion.shares > 0
    weights = whole.modes[links] + 1e-12

    def scored(values: np.ndarray, entries: slice, least: float) -> np.ndarray:
        slope = (weights * time[:, None] * whole.excess[links, :, entries].sum(axis=2)).sum(axis=0)
        information = whole.information[links, :, entries] * time[:, None, None] ** 2
        # Where steps are small beside the errors, a run of links all tell of the same stretch.
        share = np.clip(values[:, None] * np.sqrt(2 * information), _LEAST_SHARE, 1)
        curve = (weights * (information * (1 + share**2) / (2 * share)).sum(axis=2)).sum(axis=0)
        new = values + slope / (curve + 1e-300)
        return np.where(
            used, np.clip(new, np.maximum(values / 4, least), 6 * values + least), values
        )

    speed, modes = motion.speed, weights.sum(axis=0)
    if used[CARRIED:].any():
        # Rounding can make the square of a mode that is ruled out negative.
        squares = (weights * whole.squares[links, :, 1::2].clip(0).mean(axis=2))[:, CARRIED:]
        speed = max(math.sqrt(squares.sum() / modes[CARRIED:].sum()), 0.03)
    # The chance that a link's mode was drawn again is its prior's share of what was predicted.
    entering = (1 - (1 - motion.switching) ** time[:, None]) * shares
    staying = (1 - entering.sum(axis=1, keepdims=True)) * tracks.modes[links - 1]
    redrawn = np.sum(weights * entering / (entering + staying + 1e-30))
    # A target is not carried if its random steps outrun its velocity.
    most = np.repeat([_LONGEST * prior.width, speed], 2) ** 2
    walks = np.r_[motion.still, motion.intensity, motion.jitter]
    acceleration = scored(np.r_[0, 0, motion.acceleration], slice(1, None, 2), 1e-6)[CARRIED:]
    return _with(
        prior,
        np.minimum(scored(walks, slice(0, None, 2), _LEAST_STEP), most) * (walks > 0),
        shares=used * (modes + 1) / (used * (modes + 1)).sum(),
        acceleration=np.minimum(acceleration, speed**2 / 2),
        speed=speed,
        switching=float(np.clip((redrawn + 0.5) / (time.sum() + 1), 0.005, 0.3)),
    )


def with_motion(tracks: Smoothed, motion: Switching) -> Smoothed:
    """The same tracks under another motion."""
    return smoothed(tracks.span, tracks.prior.changed({"motion": motion}), tracks.states)


def log_likelihood(tracks: Smoothed) -> float:
    """Of all the tracks' frames."""
    return float(tracks.so_far()[tracks.states.last].sum())


def simplest_motion(tracks: Smoothed, kinds: Sequence[str]) -> tuple[Smoothed, str]:
    """The tracks under that one of some kinds of motion which explains them best for its size."""
    _, prior, states = tracks[:3]
    steps = np.square(np.diff(states.values[:, prior.positions], axis=0)).mean(axis=1)
    steps, trials = steps[~states.first[1:]], list[tuple[float, Smoothed, str]]()
    step = max(math.sqrt(np.quantile(steps, 0.85)), 0.05) if len(steps) else prior.width
    for kind in kinds:
        for modes in MODES[kind]:
            own = _converged(with_motion(tracks, any_motion(prior, step, modes)))
            cost = _COST * len(modes) + 3 * (max(modes) >= CARRIED)
            score = log_likelihood(own) - cost
            if kind == "constant-velocity" and trials and score > max(t[0] for t in trials):
                score = log_likelihood(_unfading(own)) - cost
            trials.append((score, own, kind))
    return max(trials, key=lambda trial: trial[0])[1:]


def without_rare_modes(tracks: Smoothed, kind: str, kinds: Sequence[str]) -> tuple[Smoothed, str]:
    """The tracks under their commonest mode, if the others only pay for links that are wrong."""
    span, prior, states = tracks[:3]
    motion: Any = prior.model.motion
    common, count = int(np.argmax(motion.shares)), np.count_nonzero(motion.shares)
    plain = "constant-velocity" if common >= CARRIED else "brownian"
    if count == 1 or plain not in kinds or motion.shares[common] < 0.5:
        return tracks, kind
    alone = dataclasses.replace(
        motion,
        shares=np.eye(4)[MODES[plain][0][0]],
        intensity=motion.still if common == STILL else motion.intensity,
        jitter=0 * motion.jitter,
        acceleration=np.full(2, motion.acceleration[common % 2]),
    )
    rival = _converged(relinked(span, prior.changed({"motion": alone}), states))
    gain = relinked(span, prior, states).total_odds() - rival.total_odds()
    return (tracks, kind) if gain > _COST * (count - 1) else (rival, plain)


def _unfading(tracks: Smoothed) -> Smoothed:
    """The tracks under the constant velocity that a turning mode, whose own fades, is saved as."""
    span, prior, states = tracks[:3]
    own: Any = prior.model.motion
    motion = ConstantVelocity(
        intensity=own.acceleration[-1], survival=own.survival, dimensions=prior.rank
    )
    return smoothed(span, prior.changed({"motion": motion, "birth.speed": own.speed}), states)


def _converged(tracks: Smoothed) -> Smoothed:
    before = -math.inf
    for _ in range(_STEPS):
        if abs((now := log_likelihood(tracks)) - before) < 0.5 + 3e-4 * len(tracks.states.frame):
            break
        tracks, before = with_motion(tracks, refitted_motion(tracks)), now
    return tracks


def life(
    prior: Prior, blinking: tuple[float, float], ending: float, density: float, flashes: float
) -> Prior:
    """The prior with those values of its properties."""
    return prior.changed(_life(prior, blinking, ending, density, flashes))


def _life(
    prior: Prior, blinking: tuple[float, float], ending: float, density: float, flashes: float
) -> dict[str, Any]:
    cells = math.prod(prior.shape)
    count = density * cells * sum(blinking) / blinking[1]
    births = {"initial": count, "rate": ending * count, "flashes": flashes * cells}
    lasting = {"signal.blinking": np.array(blinking), "motion.survival": 1 - ending}
    return {f"birth.{key}": own for key, own in births.items()} | lasting


def refitted_life(tracks: Smoothed) -> Prior:
    """The prior with the `life_shown`."""
    return tracks.prior.changed(life_shown(tracks))


def life_shown(tracks: Smoothed) -> dict[str, Any]:
    """The keys of the blinking, the chance of ending, and the density."""
    span, prior, states = tracks[:3]
    gaps, seen = states.gaps[~states.first], span.frames[:, *[slice(None, None, 4)] * prior.rank]
    frames = max((~np.isnan(seen)).reshape(len(seen), -1).any(axis=1).sum(), 1)
    flashing = prior.flashes > 2 * NO_FLASHES
    single, values = states.first & states.last & flashing, frames * math.prod(prior.shape)
    left = span.after[states.frame][states.last & ~single]
    (off, on), ending = prior.blinking, prior.ending
    # If any track came back, one that stops may also be dark for the frames that are left.
    unseen = np.any(gaps > 1) * off * (1 - on) ** (left[left > 0] - 1.0)
    hidden = unseen / (unseen + ending)
    blinks, dark = np.sum(gaps > 1), np.sum(gaps - 1) + hidden @ left[left > 0]
    steps = len(gaps) + np.sum(left > 0)
    off = np.clip((blinks + hidden.sum()) / (steps + 1), RARE_BLINKING[0], 0.9)
    on = np.clip((blinks + 2 * RARE_BLINKING[1]) / (dark + 2), 0.02, 0.9)
    ending = float(np.clip((np.sum(1 - hidden) + 1) / (steps + dark + 50), 0.005, 0.5))
    flashes = (np.sum(single) + 0.01) / values if flashing else NO_FLASHES
    return _life(prior, (off, on), ending, max(np.sum(~single), 1) / values, flashes)
