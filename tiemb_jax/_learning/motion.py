"""How targets move, blink, come and go, from their tracks."""

import math
from collections.abc import Sequence

import numpy as np

from tiemb_jax._settling.link import Chains, chained
from tiemb_jax._settling.population import (
    CARRIED,
    DIFFUSING,
    LEAST,
    STILL,
    TURNING,
    Movement,
    Population,
)

MODES = {
    "brownian": [[DIFFUSING]],
    "constant-velocity": [[TURNING]],
    "switching": [[STILL, DIFFUSING], [STILL, DIFFUSING, CARRIED, TURNING]],
}
"""The sets of modes that each kind of motion is tried with."""

# The log likelihood that a mode must earn.
_COST = 12.0
_STEPS, _LEAST_SHARE = 8, 0.03
# In widths. Random steps that are longer than this could join any two spots.
_LONGEST = 4.0


def any_movement(step: float) -> Movement:
    """Every mode, around a guess at the step."""
    intensity = step**2 * np.array([0.02, 1, 0.02, 0.05])
    acceleration = step**2 * np.array([np.nan, np.nan, 0.002, 0.1])
    return Movement(np.array([0.3, 0.4, 0.2, 0.1]), intensity, acceleration, step, 0.04)


def refitted_movement(chains: Chains) -> Movement:
    """One step of Fisher's scoring for the variances, and of expectation for the rest."""
    movement, (time, meeting) = chains.population.movement, chains.joints()
    if not len(time):
        return movement
    weights, carried = meeting.modes + 1e-12, np.isfinite(movement.acceleration)

    def scored(values: np.ndarray, which: int, least: float) -> np.ndarray:
        slope = (weights * time[:, None] * meeting.slopes[:, which].sum(axis=2)).sum(axis=0)
        information = meeting.information[:, which] * time[:, None, None] ** 2
        # Where steps are small beside the errors, a run of links all tell of the same stretch.
        share = np.clip(values[:, None] * np.sqrt(2 * information), _LEAST_SHARE, 1)
        curve = (weights * (information * (1 + share**2) / (2 * share)).sum(axis=2)).sum(axis=0)
        return np.clip(values + slope / curve, np.maximum(values / 4, least), 6 * values + least)

    longest = _LONGEST * chains.population.width
    speed, modes = movement.speed, weights.sum(axis=0)
    if carried.any():
        squares = (meeting.means[:, 1] ** 2 + meeting.variances[:, 1]).mean(axis=2)
        speed = max(math.sqrt((weights * squares)[:, carried].sum() / modes[carried].sum()), 0.03)
    # The chance that a link's mode was drawn again is its prior's share of what was predicted.
    earlier = chains.forward.modes.T[chains.before[chains.before >= 0]]
    entering = (1 - (1 - movement.switching) ** time[:, None]) * movement.shares
    staying = (1 - entering.sum(axis=1, keepdims=True)) * earlier
    redrawn = np.sum(weights * entering / (entering + staying + 1e-30))
    # A target is not carried if its random steps outrun its velocity.
    most = np.where(carried, speed**2, longest**2)
    return Movement(
        (modes + 1) / (modes + 1).sum(),
        np.minimum(scored(movement.intensity, 0, LEAST.intensity), most) * (movement.intensity > 0),
        np.minimum(scored(movement.acceleration, 1, 1e-6), speed**2 / 2),
        speed,
        float(np.clip((redrawn + 0.5) / (time.sum() + 1), 0.005, 0.3)),
    )


def with_movement(chains: Chains, movement: Movement) -> Chains:
    """The same tracks under another motion."""
    return chained(chains.footage, chains.population._replace(movement=movement), chains.spots)


def log_likelihood(chains: Chains) -> float:
    """Of all the tracks' sightings."""
    return float(chains.forward.score[chains.after < 0].sum())


def simplest_motion(chains: Chains, kinds: Sequence[str]) -> tuple[Chains, str]:
    """The tracks under that one of some kinds of motion which explains them best for its size."""
    footage, spots, after = chains.footage, chains.spots, chains.after
    places = (spots.places - footage.origins[spots.frame]) / footage.scale
    steps = np.square(places[after] - places).mean(axis=1)[after >= 0]
    step = max(math.sqrt(np.quantile(steps, 0.85)), 0.05) if len(steps) else chains.population.width
    whole, trials = any_movement(step), []
    for kind in kinds:
        for modes in MODES[kind]:
            movement = whole.only(modes)
            if kind == "constant-velocity":
                movement = movement._replace(
                    intensity=np.zeros(1), acceleration=np.full(1, 0.02 * step**2)
                )
            own = _converged(with_movement(chains, movement))
            cost = _COST * len(modes) + 3 * (max(modes) >= CARRIED)
            trials.append((log_likelihood(own) - cost, own, kind))
    return max(trials, key=lambda trial: trial[0])[1:]


def _converged(chains: Chains) -> Chains:
    before = -math.inf
    for _ in range(_STEPS):
        if abs((now := log_likelihood(chains)) - before) < 0.5 + 3e-4 * len(chains.after):
            break
        chains, before = with_movement(chains, refitted_movement(chains)), now
    return chains


def refitted_life(chains: Chains) -> Population:
    """The blinking, the chance of ending, and the density."""
    (footage, population, spots), after = chains[:3], chains.after
    gaps = (spots.frame[after] - spots.frame)[after >= 0]
    lit = np.isfinite(footage.variance[:, *[slice(None, None, 4)] * footage.rank])
    frames = max(lit.reshape(len(lit), -1).any(axis=1).sum(), 1)
    flashing = population.flashes > LEAST.flashes
    single, values = (after < 0) & (chains.before < 0) & flashing, frames * footage.frames[0].size
    left = (len(lit) - 1 - spots.frame)[(after < 0) & ~single]
    (off, on), ending = population.blinking, population.ending
    # A track that stops may have ended, or be dark for the frames that are left.
    unseen = off * (1 - on) ** (left[left > 0] - 1.0)
    hidden = unseen / (unseen + ending)
    blinks, dark = np.sum(gaps > 1), np.sum(gaps - 1) + hidden @ left[left > 0]
    steps = len(gaps) + np.sum(left > 0)
    off = np.clip((blinks + hidden.sum()) / (steps + 1), LEAST.blinking[0], 0.9)
    on = np.clip((blinks + 2 * LEAST.blinking[1]) / (dark + 2), 0.02, 0.9)
    return population._replace(
        blinking=(float(off), float(on)),
        ending=float(np.clip((np.sum(1 - hidden) + 1) / (steps + dark + 50), 0.005, 0.5)),
        density=max(np.sum(~single), 1) / values,
        flashes=(np.sum(single) + 0.01) / values if flashing else LEAST.flashes,
    )
