"""Dim tracks, given all frames of a stretch, by expectation propagation.

One frame says little of a dim target, and the filter linearised it around a poor guess. Here each
frame is taken again with what all the others say. Sweeps in both directions also find where each
track starts and ends, and which are pieces of one.
"""

import math
from typing import Any, TypeVar

import jax
import numpy as np
from scipy import special
from scipy.spatial import KDTree

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import width_in_cells
from tiemb_jax._files.tracks import Tracks, in_order
from tiemb_jax._filter.plan import DEEP
from tiemb_jax._models.model import position_entries, position_names
from tiemb_jax._models.newborn import initial_count, newborn_moments
from tiemb_jax._pipeline.assemble import estimate_columns, measured_columns
from tiemb_jax._pipeline.extend import looked_at
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.messages import Belief, Site
from tiemb_jax._pipeline.records import summary_of
from tiemb_jax._pipeline.smooth import frame_alone
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.tables import END_ODDS
from tiemb_jax._summary.walks import track_of, unwrapped

Parts = TypeVar("Parts", Belief, Site)
# An end this far below the best so far, in log probability, stops a track from growing.
_HOPELESS = 5.0
# The filter's states are about this many times less precise than independent ones would be.
_SHARED = 4.0
# The log probability of the impossible, and the presence of a track that claims no light.
_NEVER, _ASIDE = -1e6, 1e-3
# The sweeps each way: one for each track alone, two that join pieces, and one for the result.
_SWEEPS = 4


def refined(timeline: Timeline, stretch: Stretch, seeds: Tracks) -> Tracks:
    """The tracks of a stretch, from the filter's table of it."""
    paths = _Paths(timeline, stretch, in_order(seeds))
    # A very dim track can stray from its target, which another then takes over. Neither can claim
    # the whole of it while the other is there, so at first each is judged alone.
    alone = timeline.plan.bank is not None and timeline.plan.bank.depth >= DEEP
    paths.claims[:] = _ASIDE if alone else 1
    # A seed knows its velocity from frames before its start, so it is kept until it reaches them.
    paths.backward(seeding=True)
    for sweep in range(_SWEEPS):
        paths.forward()
        paths.backward()
        if sweep < _SWEEPS - 1:
            paths.weigh(alone=alone and not sweep)
            paths.join()
    return paths.table()


def _at(parts: Parts, *index: Any) -> Parts:
    return type(parts)(*(own[index] for own in parts))


def _put(parts: Parts, values: Parts, *index: Any) -> None:
    for own, value in zip(parts, values, strict=True):
        own[index] = value


def _median(logs: np.ndarray) -> np.ndarray:
    """For each column of log weights, the first row at which half of the weight is reached."""
    return np.argmax(np.cumsum(special.softmax(logs, axis=0), axis=0) >= 0.5, axis=0)


class _Paths:
    """Arrays are [frames, tracks]. A track that is gone has its `first` frame past the last."""

    def __init__(self, timeline: Timeline, stretch: Stretch, seeds: Tracks) -> None:
        self.timeline, self.stretch, self.steps = (
            timeline,
            stretch,
            Steps(timeline.model, timeline.gaps),
        )
        self.model, plan = model, _ = timeline.at(stretch.first)
        self.entries, self.places = list(plan.footprint.entries), list(position_entries(model))
        track, frame, count = track_of(seeds), seeds["frame"] - stretch.first, len(stretch.frames)
        shape, size = (count, track.max(initial=-1) + 1), len(model.state_names)
        self.first, self.last = np.full(shape[1], count), np.zeros(shape[1], int)
        np.minimum.at(self.first, track, frame)
        np.maximum.at(self.last, track, frame)
        with precision_of(model):
            self.newborn = [
                np.array(a, float)
                for a in jax.device_get(newborn_moments(model, plan.sensor_shape))
            ]
        birth, span = model.birth.poisson(), slice(stretch.first, stretch.first + count)
        assert birth is not None
        gaps = np.ones(count) if timeline.gaps is None else timeline.gaps[span]
        self.births = np.log(
            np.r_[max(initial_count(model, birth), birth.rate), birth.rate * gaps[1:]]
        )
        lasting = gaps * math.log(min(max(float(model.motion.survival), 1e-30), 1 - 1e-9))
        self.ages, self.deaths = np.cumsum(lasting), np.append(np.log(-np.expm1(lasting[1:])), 0)
        self.sites, self.later = Site.flat(shape, size), Site.flat(shape, size)
        """What each frame says of the state, and what all later ones do."""
        self.earlier = Belief(np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1)))
        self.evidence, self.observed, self.ends = np.zeros((3, *shape))
        self.odds, self.around = np.zeros(shape[1]), np.tile(self.newborn[0], (*shape, 1))
        self._seed(seeds, (frame, track))
        self.claims = np.ones(shape[1])
        """How much of its light each keeps from the others."""

    def _seed(self, seeds: Tracks, rows: tuple[np.ndarray, np.ndarray]) -> None:
        model = self.model
        states = np.stack([seeds[name] for name in model.state_names], axis=1).astype(float)
        states[:, self.places] = unwrapped(states[:, self.places], model)
        variances = np.tile(self.newborn[1] / 10, (len(seeds), 1))
        variances[:, self.places] = np.stack(
            [seeds[f"sigma_{n}"] ** 2 for n in position_names(model)], 1
        )
        precisions = 1 / (_SHARED * variances + 1e-30)
        self.around[rows], self.sites.slope[rows] = states, precisions * states
        self.sites.curvature[rows] = precisions[..., None] * np.eye(states.shape[1])

    def _prior(self, states: np.ndarray) -> Belief:
        """A newborn's, with the uniform density of its position around some states."""
        mean = np.tile(self.newborn[0], (len(states), 1))
        mean[:, self.places] = states[:, self.places]
        return Belief(mean, np.tile(np.diag(self.newborn[1]), (len(states), 1, 1)))

    def _look(self, k: int, own: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Take frame k again for some tracks. Returns whether each could be there."""
        prior = _at(self.later, k, own).on(_at(self.earlier, k, own))[0]
        frame = self.stretch.frames[k], {key: v[k] for key, v in self.stretch.changes.items()}
        targets = np.where(inside, 1, 0.5) * self.claims[own], *prior
        results = looked_at(self.timeline, self.stretch.first + k, frame, targets, len(own))
        mean, covariance, observed, evidence = (a.astype(float) for a in results)
        possible = (evidence > _NEVER) & np.isfinite(covariance).all(axis=(1, 2))
        posterior = Belief(
            np.where(possible[:, None], mean, prior.mean),
            np.where(possible[:, None, None], covariance, prior.covariance),
        )
        self.evidence[k, own], self.observed[k, own] = np.where(possible, evidence, 0), observed
        _put(
            self.sites, Site.between(prior, posterior, self.evidence[k, own], self.entries), k, own
        )
        self.around[k, own] = posterior.mean
        return possible | (inside & (k != self.first[own]) & (k != self.last[own]))

    def _forget(self, outside: np.ndarray) -> None:
        for part in (*self.sites, self.evidence):
            part[outside] = 0

    def forward(self, *, looking: bool = True) -> None:
        """A sweep from each start. If `looking`, it takes each frame again and moves the ends."""
        count, tracks = self.evidence.shape
        ends, logs, going = (
            np.full((count, tracks), _NEVER),
            np.zeros(tracks),
            np.zeros(tracks, bool),
        )
        now, best = _at(self.earlier, 0, np.arange(tracks)), np.full(tracks, _NEVER)
        for k in range(count):
            old, new = np.flatnonzero(going), np.flatnonzero(self.first == k)
            step = self.steps.forward(np.full(len(old), self.stretch.first + k), *_at(now, old))
            _put(self.earlier, _at(now, old).moved(step), k, old)
            _put(self.earlier, self._prior(self.around[k, new]), k, new)
            going[new] = True
            if not len(own := np.flatnonzero(going)):
                continue
            possible = (
                self._look(k, own, k <= self.last[own]) if looking else np.ones(len(own), bool)
            )
            belief, log = _at(self.sites, k, own).on(_at(self.earlier, k, own))
            _put(now, belief, own)
            logs[own] += log
            # To leave the view is to end, at no cost.
            ends[max(k - 1, 0), own[~possible & (k > self.first[own])]] -= self.deaths[k - 1]
            ends[k, own] = np.where(
                possible | (k == self.first[own]), logs[own] + self.ages[k] + self.deaths[k], _NEVER
            )
            best = np.maximum(best, ends[k])
            hopeful = logs[own] + self.ages[k] > best[own] - _HOPELESS
            going[own] = (k < self.last[own]) | (possible & hopeful) | (not looking)
        if looking:
            self.ends, self.last = ends, _median(ends)
            self._forget(np.arange(count)[:, None] > self.last)

    def backward(self, *, looking: bool = True, seeding: bool = False) -> None:
        """A sweep from each end. If `looking`, it takes each frame again and moves the starts.

        If `seeding`, it does so only before each start.
        """
        (count, tracks), size = self.evidence.shape, self.around.shape[2]
        starts, going = np.full((count, tracks), _NEVER), np.zeros(tracks, bool)
        self.later, best = Site.flat((count, tracks), size), np.full(tracks, _NEVER)
        for k in reversed(range(count)):
            going |= (self.last == k) & (self.first < count)
            if not len(own := np.flatnonzero(going)):
                continue
            possible, inside = np.ones(len(own), bool), k >= self.first[own]
            _put(self.earlier, self._prior(self.around[k, own[~inside]]), k, own[~inside])
            if looking and not (seeding and inside.all()):
                seeds = _at(self.sites, k, own[inside])
                possible = self._look(k, own, inside)
                if seeding:
                    _put(self.sites, seeds, k, own[inside])
                    possible |= inside
            both = _at(self.sites, k, own).plus(_at(self.later, k, own))
            belief, log = both.on(self._prior(self.around[k, own]))
            log += self.ages[self.last[own]] - self.ages[k]
            starts[k, own] = np.where(possible, log + self.births[k], _NEVER)
            starts[k, own[seeding & (k > self.first[own])]] = _NEVER
            best = np.maximum(best, starts[k])
            hopeful = log + self.births.max() > best[own] - _HOPELESS
            going[own] = (k > self.first[own]) | (possible & hopeful & looking)
            if k:
                numbers, outside = np.full(len(own), self.stretch.first + k), k <= self.first[own]
                reached = self.steps.backward(numbers, *belief).mean
                self.around[k - 1, own[outside]] = reached[outside]
                around = self.around[k - 1, own]
                step = self.steps.forward(numbers, around, belief.covariance)
                _put(self.later, both.before(step, around), k - 1, own)
        if looking:
            ends = special.logsumexp(self.ends, axis=0) - self.ends[self.last, np.arange(tracks)]
            self.odds = special.logsumexp(starts, axis=0) + self.deaths[self.last] + ends
            self.first = np.where(best > _NEVER, count - 1 - _median(starts[::-1]), count)
            self._forget(np.arange(count)[:, None] < self.first)

    def weigh(self, *, alone: bool) -> None:
        """Let the likely tracks claim their light. Judged `alone`, some have shared it."""
        odds = self.odds - (self._borrowed() if alone else 0)
        self.claims = np.maximum(special.expit(odds), _ASIDE)

    def _borrowed(self) -> np.ndarray:
        """The evidence that each track has from the light of stronger ones."""
        numbers, evidence = np.arange(len(self.ages))[:, None], self.evidence.sum(axis=0)
        frame, track = np.nonzero((numbers >= self.first) & (numbers <= self.last))
        states = dict(zip(self.model.state_names, self.around[frame, track].T, strict=True))
        places = cells_of(grid_of(self.model, self.stretch.first + frame), states) / width_in_cells(
            self.model
        )
        pairs = KDTree(np.c_[4 * frame, places]).query_pairs(3, output_type="ndarray").T
        weak, strong = np.where(np.less(*evidence[track[pairs]]), pairs, pairs[::-1])
        shared = np.exp(-np.square(places[weak] - places[strong]).sum(axis=1) / 4)
        each = np.maximum(evidence, 0) / np.maximum(self.last - self.first + 1, 1)
        return 2 * np.bincount(track[weak], shared * each[track[strong]], len(each))

    def join(self) -> None:
        """Make one of two tracks where the first more likely goes on than ends."""
        self.forward(looking=False)
        count, bank = len(self.ages), self.timeline.plan.bank
        assert bank is not None
        waits = np.where(self.first < count, self.first - self.last[:, None], 0)
        old, new = np.nonzero((waits > 0) & (waits <= bank.depth) & (self.first < count)[:, None])
        at = self.first[new]
        both = _at(self.sites, at, new).plus(_at(self.later, at, new))
        gains = (
            both.on(_at(self.earlier, at, old))[1] - both.on(self._prior(self.around[at, new]))[1]
        )
        gains += (
            self.ages[at]
            - self.ages[self.last[old]]
            - self.deaths[self.last[old]]
            - self.births[at]
        )
        heads, used = np.arange(len(self.first)), (set[int](), set[int]())
        for index in np.argsort(-gains)[: np.sum(gains > 0)]:
            if old[index] not in used[0] and new[index] not in used[1]:
                used[0].add(old[index])
                used[1].add(tail := new[index])
                head, rest = heads[old[index]], slice(self.last[heads[old[index]]] + 1, None)
                self.around[rest, tail][: self.first[tail] - rest.start] = self.around[
                    self.first[tail], tail
                ]
                for part in (*self.sites, self.around):
                    part[rest, head] = part[rest, tail]
                self.last[head], self.first[tail] = self.last[tail], count
                heads[heads == tail] = head
        if used[0]:
            self.backward(looking=False)

    def table(self) -> Tracks:
        """The tracks that are likely enough, in the coordinates of the filter."""
        self.forward(looking=False)
        model, frames, existence = (
            self.model,
            np.arange(len(self.ages))[:, None],
            special.expit(self.odds),
        )
        kept = (
            (frames >= self.first)
            & (frames <= self.last)
            & (existence > model.filter.report_threshold)
        )
        track, frame = np.nonzero(kept.T)
        others = _at(self.later, frame, track).on(_at(self.earlier, frame, track))[0]
        whole = _at(self.sites, frame, track).on(others)[0]
        columns = estimate_columns(
            model,
            whole.mean,
            summary_of(model, whole.covariance),
            existence[track],
            self.observed[frame, track],
        )
        places = [
            (b.mean[:, self.places], b.covariance[:, self.places, self.places])
            for b in (whole, others)
        ]
        columns |= measured_columns(model, *frame_alone(*places[0], *places[1]))
        columns |= {
            "evidence": self.evidence.sum(axis=0)[track],
            END_ODDS: (self.ends - self.ends.max(axis=0))[frame, track],
        }
        columns = {name: own.astype(model.filter.precision) for name, own in columns.items()}
        return Tracks({"track": track, "frame": frame + self.stretch.first} | columns)
