"""Linking states again.

A sweep passes through the frames. At each it cuts every track, and joins the pasts to the futures
in the way that gives the greatest odds. A piece may also end, start, or be noise.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tiemb_jax._smoother.chains import Passes, Smoothed, smoothed
from tiemb_jax._smoother.laps import on_rings, unwrapped, whole_laps
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.states import States

# In frames: the longest gap, and a short one, beyond which the search for a link widens no more.
_LONGEST_GAP, _SHORT_GAP = 64, 4
# Links are tried out to this many deviations of the longest step.
_GATE = 4.5
# A track with this much support pays for a birth among 10⁹ values several times over.
_SURE = 100.0
# Up to so many pairs, trying all is quicker than building trees.
_ALL_PAIRS = 30_000

Choice = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Which to take of the pairs of a tail and a head at one cut, given what each gains."""


def relinked(span: Span, prior: Prior, states: States) -> Smoothed:
    """Some states that are in order, with better links and new numbers for their tracks."""
    states = _ended(span, prior, states)
    # Short links are made first, since one change of a link cannot put a piece into a gap. A gap
    # lasts six times its mean once in 400.
    longest = int(min(6 / prior.blinking[1], _LONGEST_GAP))
    likeliest = 1 + int(prior.log_gap(np.array([1, 2])).argmax())
    for gap in sorted({1, likeliest, _SHORT_GAP, max(longest, _SHORT_GAP)}):
        wanted = np.ones(len(states.frame), bool)
        if gap > 1 and wanted.any():
            # After the first sweep, only the tracks with an end near another's start are cut.
            ends = map(np.flatnonzero, (states.last, states.first))
            rows = np.concatenate(_Gate(span, prior, states, gap).pairs(*ends))
            wanted = np.isin(states.track, states.track[rows])
        if wanted.any():
            track = states.track.copy()
            new = swept(span, prior, states.rows(wanted), gap, _best_pairs)
            track[wanted] = new + (0 if wanted.all() else track.max() + 1)
            states = unwrapped(prior, states._replace(track=track).in_order())
    return smoothed(span, prior, states)


def _ended(span: Span, prior: Prior, states: States) -> States:
    """The tracks, with the weak ones cut in two at their best ends.

    A sweep judges a past by the whole future of its track, which a tail of noise may outweigh.
    """
    weak = (states.track_sums(states.support) < _SURE) & ~(states.first & states.last)
    if not weak.any():
        return states
    own, track = states.rows(weak), 2 * np.cumsum(states.first)
    odds, rows = smoothed(span, prior, own).if_ended(), np.cumsum(own.first) - 1
    best = odds == np.maximum.reduceat(odds, np.flatnonzero(own.first))[rows]
    track[weak] += own.running_sums(1.0 * best) > best
    return states._replace(track=track)


def swept(span: Span, prior: Prior, states: States, longest: int, choose: Choice) -> np.ndarray:
    """The track of each state, after one sweep with links over up to so many frames."""
    frame, count = states.frame, len(states.frame)
    starts = prior.log_unlit(span.before[frame], earlier=True)
    ends = prior.log_unlit(span.after[frame])
    # What each state's track gains from its gaps and its end, from that state on.
    terms = np.where(states.last, ends, prior.log_gap(np.roll(states.gaps, -1)))
    future = states.track_sums(terms) - states.running_sums(terms) + terms
    since, passes = np.where(states.first, np.inf, states.gaps), Passes(span, prior, states)
    futures = passes.futures(states)
    beliefs, apart = futures[2:]
    apart = np.maximum(apart + prior.log_cells + prior.log_birth(starts + future, states.last), 0)
    past, track, taken = starts.copy(), np.arange(count), np.zeros(count, bool)
    order, near = np.argsort(frame, kind="stable"), _Gate(span, prior, states, longest)
    frames, tried, scores = frame[order], np.array([count**2]), np.zeros(1)
    for now in np.unique(frame):
        low, middle, high = np.searchsorted(frames, [now - longest, now, now + longest])
        tails, heads = order[low:middle], order[middle:high]
        tails, heads = near.pairs(tails[~taken[tails]], heads[frame[heads] - now < since[heads]])
        if not np.any(frame[heads] == now):
            continue
        # A link over a gap competes at every frame of that, with the same score.
        keys = tails * count + heads
        rows = np.searchsorted(tried, keys)
        joined, due = scores[rows], frame[heads] == now
        fresh = np.flatnonzero((tried[rows] != keys) | due)
        updated, joined[fresh] = passes.joined(tails[fresh], heads[fresh], beliefs, futures)
        order_of_keys = np.argsort(keys)
        tried, scores = (
            np.append(keys[order_of_keys], count**2),
            np.append(joined[order_of_keys], 0),
        )
        lasted = past[tails] + prior.log_gap(frame[heads] - frame[tails])
        joined += prior.log_cells + np.log(prior.density) + lasted + future[heads]
        ended = prior.log_birth(past[tails] + ends[tails], track[tails] == tails)
        ended = np.maximum(ended + beliefs[tails, 0] + prior.log_cells, 0)
        chosen = choose(tails, heads, joined - ended - apart[heads])
        chosen = chosen[due[chosen]]
        tails, heads = tails[chosen], heads[chosen]
        beliefs[heads], past[heads] = updated[np.searchsorted(fresh, chosen)], lasted[chosen]
        track[heads], taken[tails] = track[tails], True
    return track


class _Gate:
    """Finds the states that are near enough to be linked."""

    def __init__(self, span: Span, prior: Prior, states: States, longest: int) -> None:
        blur = prior.lengths**2 / 2
        unit = blur + sum(prior.strays)
        self.variances = [float(np.max(own / unit)) for own in (blur, *prior.strays)]
        self.places = on_rings(
            states.values[:, prior.positions] / unit**0.5, prior.laps / unit**0.5
        )
        self.states, self.times, self.longest = (
            states,
            span.times[states.frame],
            np.minimum(span.after[states.frame], longest),
        )
        self.prior = prior
        pace = np.diff(span.times).max(initial=0)
        self.reach = float(self._radius(pace * min(longest, _SHORT_GAP)))

    def _radius(self, time: np.ndarray | float) -> np.ndarray:
        blur, chance, velocity = self.variances
        return _GATE * np.sqrt(blur + time * (chance + time * velocity))

    def pairs(self, tails: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        these, those, states = self.places[tails], self.places[heads], self.states
        if len(these) * len(those) < _ALL_PAIRS:
            i, j = np.nonzero((distance := cdist(these, those)) <= self.reach)
            distance = distance[i, j]
        else:
            first, second = (KDTree(own, balanced_tree=False) for own in (these, those))
            found = first.sparse_distance_matrix(second, self.reach, output_type="ndarray")
            i, j, distance = found["i"], found["j"], found["v"]
        tails, heads = tails[i], heads[j]
        gaps = states.frame[heads] - states.frame[tails]
        near = distance < self._radius(np.abs(self.times[heads] - self.times[tails]))
        near &= (gaps > 0) & (gaps <= self.longest[tails])
        near &= states.sign[heads] == states.sign[tails]
        # A limit on gaps is left to the end, or links would step across them on spots of no light.
        if self.prior.model.filter.max_jump is not None:
            steps = (states.values[heads] - states.values[tails])[:, self.prior.positions]
            near &= within_limits(self.prior, np.ones_like(gaps), steps)
        # Links of one frame come first, since their step is worked out only once.
        order = np.argsort(gaps[near], kind="stable")
        return tails[near][order], heads[near][order]


def within_limits(prior: Prior, gaps: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether links over so many frames, with some steps, keep to the limits that the user set."""
    settings, lengths = prior.model.filter, steps - whole_laps(steps, prior.laps)
    dark, far = (np.inf if own is None else own for own in (settings.max_gap, settings.max_jump))
    return (gaps - 1 <= dark) & (np.linalg.norm(lengths, axis=1) <= far)


def _best_pairs(tails: np.ndarray, heads: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Which pairs to take for the greatest gain, with no tail or head in two."""
    useful = np.flatnonzero(gains > 0)
    rows, columns = tails[useful], heads[useful]
    contested = (np.bincount(rows)[rows] > 1) | (np.bincount(columns)[columns] > 1)
    if not contested.any():
        return useful
    rows, columns = (np.unique(a[contested], return_inverse=True)[1] for a in (rows, columns))
    pairs = np.full((rows.max() + 1, columns.max() + 1), -1)
    pairs[rows, columns] = useful[contested]
    best = pairs[optimize.linear_sum_assignment(np.append(gains, 0)[pairs], maximize=True)]
    return np.concatenate([useful[~contested], best[best >= 0]])
