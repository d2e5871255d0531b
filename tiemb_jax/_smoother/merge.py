"""Making one track of two that share a spot.

A state's evidence assumes its neighbours, so each of the two vouches for the other. Here one is
taken away, and the other is fitted again on the cells. What that loses is all that the first
adds, and the linking weighs that as it weighs any evidence.
"""

import numpy as np

from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.laps import shortest, whole_laps
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.residuals import residual_at
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, SIZE
from tiemb_jax._smoother.states import States
from tiemb_jax._smoother.update import neighbours, updated

CLOSE = 2.5
"""In widths: two spots that are nearer than this have one peak, or nearly."""
# In deviations of a matched filter. The linearised update says well enough what two spots that
# are dimmer together owe each other, and their tracks say more of them than one frame does.
_BRIGHT = 14.0
# The states for which two tracks may stray further, and still be meeting.
_BRIEF = 3
# A spot may have been shared by up to two to this power.
_PASSES = 3
# In log probability: what it costs for a trait to be anything at all.
_OUTLIER = 5.0


def merged(tracks: Smoothed) -> Smoothed:
    """The tracks, without those states that do not pay once their neighbours take their light."""
    (span, prior, states), refused = tracks[:3], set[tuple[int, int]]()
    for _ in range(_PASSES):
        kept, gone = _candidates(span, prior, states, refused)
        if not len(kept):
            break
        spare = ~np.isin(np.arange(len(states.frame)), gone)
        trial = _as_one(prior, states, kept, gone).rows(spare)
        rows = np.cumsum(spare)[kept] - 1
        trial = updated(span, prior, trial, 5, among=np.isin(np.arange(spare.sum()), rows))
        ones = trial.rows(rows)
        lost = _oddness(prior, ones) - _oddness(prior, states.rows(kept))
        lost -= _frame_gains(span, prior, states, trial, kept, gone)
        weaker = states.rows(gone)._replace(ratio=lost)
        pairs = np.isin(trial.track, states.track[np.r_[kept, gone]])
        judged = relinked(span, prior, trial.rows(pairs).plus(weaker))
        dropped = ~np.isin(_keys(weaker), _keys(judged.states)[judged.odds() > 0])
        if not dropped.any():
            break
        refused.update(zip(*states.track[np.stack([kept, gone])[:, ~dropped]], strict=True))
        changed = np.r_[kept[dropped], gone[dropped]]
        touched, rest = states.track[changed], ~np.isin(np.arange(len(spare)), changed)
        states = states.rows(rest).plus(ones.rows(dropped))
        again = relinked(span, prior, states.rows(touched := np.isin(states.track, touched)))
        new = again.states.rows(again.odds() > 0)
        new = new._replace(track=new.track + (first := states.track.max() + 1))
        states = states.rows(~touched).plus(new)
        states = updated(
            span, prior, states, 2, afresh=False, among=(fresh := states.track >= first)
        )
        states = states.rows(~fresh).plus(smoothed(span, prior, states.rows(fresh)).states)
    return tracks if states is tracks.states else smoothed(span, prior, states)


def with_orphans(before: States, tracks: Smoothed) -> Smoothed:
    """The tracks, with one state for each bright spot that linking lost because two were on it.

    Neither pays beside the other, so both went at once. Only a spot in general form can take the
    light of both.
    """
    if tracks.prior.spot is None:
        return tracks
    (span, prior, states), keys = tracks[:3], _keys(before)
    bright = 2 * np.sqrt(before.energy) / span.noise_at(prior, before) > _BRIGHT
    weak = before.support < -np.log(prior.density)
    if len((lost := before.rows(bright & weak & ~np.isin(keys, _keys(states)))).frame) < 2:
        return tracks
    other, cells = neighbours(span, prior, lost)[:, 0], span.cells(prior, lost)
    apart = np.linalg.norm(shortest(prior, cells - cells[other]) / prior.widths, axis=1)
    rows = np.flatnonzero((other >= 0) & (apart < CLOSE) & (lost.energy > lost.energy[other]))
    if not len(rows := rows[other[other[rows]] == rows]):
        return tracks
    kin = np.isin(before.track, lost.track[np.r_[rows, other[rows]]])
    kin = states.track[np.isin(_keys(states), keys[kin])]
    ones, first = _as_one(prior, lost, rows, other[rows]), states.track.max(initial=-1) + 1
    states = states.plus(ones.rows(rows)._replace(track=first + np.arange(len(rows))))
    states = updated(span, prior, states, 5, among=states.track >= first)
    touched = np.isin(states.track, kin) | (states.track >= first)
    again = relinked(span, prior, states.rows(touched))
    new = again.states.rows(again.odds() > 0)
    return smoothed(span, prior, states.rows(~touched).plus(new._replace(track=new.track + first)))


def _oddness(prior: Prior, states: States) -> np.ndarray:
    """What each state's traits cost in log probability, as a wide spot's do that covers two."""
    usual = prior.traits
    squares = (states.measured - usual.mean) ** 2 / (usual.spread + usual.flicker + states.error)
    return np.minimum(squares / 2, _OUTLIER).sum(axis=1)


def _keys(states: States) -> np.ndarray:
    """What tells a state from all others, whatever its track."""
    return states.frame + 1j * states.values.sum(axis=1)


def _candidates(
    span: Span, prior: Prior, states: States, refused: set[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The close rows of pairs of tracks, of which one starts or ends there.

    No track is in two pairs. The stronger state comes first.
    """
    near, cells = neighbours(span, prior, states), span.cells(prior, states)
    one, column = np.nonzero(near > np.arange(len(near))[:, None])
    other, scales = near[one, column], prior.scales(states.traits)[0]
    squares = np.square(shortest(prior, cells[one] - cells[other]) / prior.widths).sum(axis=1)
    close = squares < CLOSE**2 * (scales[one] ** 2 + scales[other] ** 2) / 2
    scores = np.sqrt(states.energy) / span.noise_at(prior, states)
    close &= (states.sign[one] == states.sign[other]) & (scores[one] + scores[other] > _BRIGHT)
    one, other = (
        own[close][np.lexsort((one[close], states.track[other[close]]))] for own in (one, other)
    )
    # Tracks that come close and part again are two targets, however alike one would look.
    apart = (np.diff(states.track[np.stack([one, other])], prepend=-1) != 0).any(axis=0)
    meeting = np.cumsum(apart | (np.diff(one, prepend=0) > _BRIEF)) - 1
    ends = states.first | states.last
    ending = np.bincount(meeting, ends[one] | ends[other])[meeting] > 0
    one, other = one[ending], other[ending]
    pairs, index, counts = np.unique(
        np.column_stack([states.track[one], states.track[other]]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    numbers, taken = np.full(len(pairs), -1), set[int]()
    for own in np.argsort(-counts):
        both = tuple(pairs[own].tolist())
        if taken.isdisjoint(both) and refused.isdisjoint({both, both[::-1]}):
            numbers[own] = len(taken) // 2
            taken.update(both)
    one, other, pair = (own[numbers[index] >= 0] for own in (one, other, numbers[index]))
    stronger = np.bincount(pair, states.energy[one] - states.energy[other])[pair] > 0
    return np.where(stronger, one, other), np.where(stronger, other, one)


def _as_one(prior: Prior, states: States, kept: np.ndarray, gone: np.ndarray) -> States:
    """The states, with the light of those that will be `gone` added to those that are `kept`."""
    states, rank = States._make(map(np.array, states)), prior.rank
    rows, places = np.stack([kept, gone]), prior.positions
    light = np.sqrt(states.energy[rows] * prior.scales(states.traits)[0][rows] ** rank)
    shares = light / light.sum(axis=0)
    apart = states.values[gone][:, places] - states.values[kept][:, places]
    apart -= whole_laps(apart, prior.laps)
    states.values[kept[:, None], places] += shares[1, :, None] * apart
    if prior.spot is not None:
        sizes = states.traits[rows, SIZE]
        spread = shares.prod(axis=0) * np.square(apart / prior.grid.spacing).mean(axis=1)
        size = np.log((shares * np.exp(2 * sizes)).sum(axis=0) + spread) / 2
        states.traits[kept, BRIGHTNESS] += rank / 2 * (sizes[0] - size) - np.log(shares[0])
        states.traits[kept, SIZE] = size
    let_go(prior, states, kept)
    return states


def let_go(prior: Prior, states: States, rows: np.ndarray) -> None:
    """Give some states the cavities of newborns, since what their tracks said no longer holds."""
    known = (own[rows] for own in (*states[:3], states.motion, states.traits))
    loose, size = States.guessed(prior, *known), len(prior.entries)
    states.cavity_mean[rows] = np.c_[states.values[rows, :size], loose.cavity_mean[:, size:]]
    states.cavity_variance[rows], states.crowd[rows] = loose.cavity_variance, -1


def _frame_gains(
    span: Span, prior: Prior, states: States, trial: States, kept: np.ndarray, gone: np.ndarray
) -> np.ndarray:
    """The log likelihood that the trial gains on the cells around each pair of rows.

    A wrong shape favours two spots, so the gain is weakened as their own sites are.
    """
    cells, scales = span.cells(prior, states), prior.scales(states.traits)[1]
    reach = (prior.reach + 0.5) * np.maximum(scales[kept], scales[gone])
    radii = np.ceil(min(reach.max(), 3 * prior.reach) * prior.widths).astype(int)
    offsets = np.indices(2 * radii + 1).reshape(prior.rank, -1).T - radii
    around = (
        np.rint(cells[kept] + shortest(prior, cells[gone] - cells[kept]) / 2) + offsets[:, None]
    )
    inside = np.linalg.norm(offsets / prior.widths, axis=1)[:, None] < reach
    after, before = (
        np.sum(inside * residual_at(span, prior, own, 0, states.frame[kept], around) ** 2, axis=0)
        for own in (trial, states)
    )
    return (before - after) / (states.misfit[kept] + states.misfit[gone])
