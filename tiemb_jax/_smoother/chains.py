"""Messages along many tracks at once. The tracks lie end to end in lanes, as [steps, lanes]."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import FOR_LANES, program
from tiemb_jax._maths.threads import in_parallel
from tiemb_jax._models.model import position_entries
from tiemb_jax._smoother import messages
from tiemb_jax._smoother.blocks import (
    LANES,
    calls,
    columns,
    lanes_last,
    listed,
    packed,
    scanned,
    unpacked,
)
from tiemb_jax._smoother.dynamics import Dynamics
from tiemb_jax._smoother.laps import whole_laps
from tiemb_jax._smoother.messages import Belief, Message, Posterior, Step, given, newborn, with_site
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.states import States

NEGLIGIBLE = 0.3
"""In deviations: a change of a state, or an error of its linearisation, that calls for no work."""
# The blocks in one call, and the states that are worth a thread.
_BLOCKS, _SHARE = 16, 2000


def _steps(dynamics: Dynamics) -> Callable[..., Step]:
    """`step_over`, which for a linear motion is worked out once for the usual single period."""
    if not (dynamics.motion.linear or dynamics.motion.mode_names):
        return functools.partial(messages.step_over, dynamics)
    anywhere = newborn(dynamics, jnp.zeros((1, 1, 1, LANES)))[2:4]
    over = jax.jit(lambda periods: messages.step_over(dynamics, periods, *anywhere), inline=True)
    usual = over(jnp.ones(LANES))
    return lambda periods, *_: jax.lax.cond((periods == 1).all(), lambda _: usual, over, periods)


def _unpacking(dynamics: Dynamics, kind: Any) -> Callable[[Any], Any]:
    shapes = messages.shapes_of(dynamics)[kind]
    return functools.partial(unpacked, Message if kind == "site" else kind, shapes)


@program(options=FOR_LANES)
def _backwards(dynamics: Dynamics, carry: Array, items: Any, count: Array) -> Any:
    """For each state: the later frames' message, with its site too, and a newborn's belief."""
    usual, step_over = dynamics.traits, _steps(dynamics)

    def step(following: Array, item: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        item = lanes_last(item)
        (last, periods), site = item[0], _unpacking(dynamics, "site")(item[1])
        born, message = newborn(dynamics, site.centre), _unpacking(dynamics, Message)(following)
        own = step_over(periods, site.centre + 0 * born.mean, 1e-4 * born.covariance)
        later = messages.before(dynamics, message, site, own, last > 0)
        both = with_site(usual, later, site)
        first, apart = (given(usual, born, known)[0] for known in (site, both))
        return packed(both), (packed(later), packed(both), packed(first), apart.score)

    return scanned(step, carry, items, count)


@program(options=FOR_LANES)
def _forwards(dynamics: Dynamics, carry: Array, items: Any, count: Array) -> Any:
    """For each state: its score and modes given its track so far, and its `Posterior`."""
    usual, step_over = dynamics.traits, _steps(dynamics)

    def step(earlier: Array, item: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        item = lanes_last(item)
        (first, periods), site = item[0], _unpacking(dynamics, "site")(item[1])
        belief = _unpacking(dynamics, Belief)(earlier)
        moved = messages.predicted(dynamics, belief, step_over(periods, *belief[2:4]))
        born = newborn(dynamics, site.centre)
        prior = jax.tree.map(functools.partial(jnp.where, first > 0), born, moved)
        whole = messages.posterior(dynamics, prior, *map(_unpacking(dynamics, Message), item[2:]))
        belief = given(usual, prior, site)[0]
        return packed(belief), (belief.score, belief.modes, packed(whole))

    return scanned(step, carry, items, count)


@program(options=FOR_LANES)
def _joined(dynamics: Dynamics, carry: None, items: Any, count: Array) -> Any:
    """For each link: the belief at its later end, and the score of the track that it makes."""
    usual, step_over = dynamics.traits, _steps(dynamics)

    def step(_: None, item: tuple[Array, ...]) -> tuple[None, tuple[Array, Array]]:
        kinds, item = (Belief, "site", Message), lanes_last(item)
        belief, site, both = (_unpacking(dynamics, k)(a) for k, a in zip(kinds, item, strict=False))
        prior = messages.predicted(dynamics, belief, step_over(item[3], *belief[2:4]))
        return None, (packed(given(usual, prior, site)[0]), given(usual, prior, both)[0].score)

    return scanned(step, carry, items, count)


class Futures(NamedTuple):
    """Packed tables [states, numbers] from `_backwards`, and the scores of tracks born there."""

    later: np.ndarray
    both: np.ndarray
    newborn: np.ndarray
    apart: np.ndarray


class Passes:
    """The compiled messages over some states.

    They are in float64, since a bright state's place is known 10⁴ times as well as a newborn's.
    """

    def __init__(self, span: Span, prior: Prior, states: States) -> None:
        self.times, self.sites = span.times[states.frame], _sites(prior, states)
        self.prior, self.states = prior, states
        self.shapes = messages.shapes_of(prior.dynamics)
        with jax.enable_x64(True):
            self.dynamics = jax.device_put(prior.dynamics)
        self._programs: dict[Any, Callable[..., Any]] = {}

    def _call(self, function: Any, *arguments: Any) -> Any:
        with jax.enable_x64(True):
            if function not in self._programs:
                self._programs[function] = function.compiled(self.dynamics, *arguments)
            return self._programs[function](self.dynamics, *arguments)

    def _along(
        self, function: Any, kind: Any, order: np.ndarray, tracks: np.ndarray, *tables: np.ndarray
    ) -> list[np.ndarray]:
        """Scan the states in an order that keeps their tracks together, carrying some `kind`."""
        starts = np.append(np.flatnonzero(np.diff(tracks[order], prepend=-1)), len(order))
        cuts = np.unique(
            starts[np.searchsorted(starts, np.linspace(0, len(order), 2 + len(order) // _SHARE))]
        )
        found: dict[int, np.ndarray] = {}

        def scan(order: np.ndarray) -> None:
            for rows, real, results in self._lanes(function, kind, order, tracks, tables):
                for index, own in enumerate(map(np.asarray, results)):
                    whole = found.setdefault(index, np.empty((len(tracks), *own.shape[2:])))
                    whole[rows[real]] = own[real]

        in_parallel(scan, np.split(order, cuts[1:-1]))
        return [found[index] for index in range(len(found))]

    def _lanes(
        self, function: Any, kind: Any, order: np.ndarray, tracks: np.ndarray, tables: Any
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """For each call: its rows, which of them are no padding, and its results."""
        count, first = len(order), np.diff(tracks[order], prepend=-1) != 0
        cuts = np.searchsorted(starts := np.flatnonzero(first), np.linspace(0, count, LANES + 1))
        cuts, periods = np.append(starts, count)[cuts], np.diff(self.times[order], prepend=0)
        steps = np.column_stack([first, np.where(first, 1, np.abs(periods))])
        carry = np.zeros((sum(map(math.prod, self.shapes[kind])), LANES))
        for start in range(0, length := np.diff(cuts).max(), _BLOCKS):
            places = cuts[:-1] + start + np.arange(_BLOCKS)[:, None]
            real, rows = places < cuts[1:], order.take(places, mode="clip")
            own = np.where(real[..., None], steps.take(places, 0, mode="clip"), 1)
            items = own, *(table.take(rows, 0) for table in (self.sites, *tables))
            carry, results = self._call(
                function, carry, items, np.int32(min(length - start, _BLOCKS))
            )
            yield rows, real, results

    def futures(self, states: States) -> Futures:
        """What the later frames of its track say of each state."""
        order = np.lexsort((-states.frame, states.track))
        return Futures._make(self._along(_backwards, Message, order, states.track))

    def along(self, states: States, futures: Futures) -> tuple[np.ndarray, np.ndarray, Posterior]:
        """`_forwards` for states that are in order. The results have a row for each."""
        order = np.arange(len(states.track))
        score, modes, whole = self._along(_forwards, Belief, order, states.track, *futures[:2])
        return score, modes, columns(Posterior, self.shapes[Posterior], whole)

    def joined(
        self, tails: np.ndarray, heads: np.ndarray, beliefs: np.ndarray, futures: Futures
    ) -> list[np.ndarray]:
        """`_joined` for links from some states, whose beliefs are in a table, to some others."""
        periods, beliefs = self.times[heads] - self.times[tails], beliefs.take(tails, 0)
        if (prior := self.prior).laps.any():
            steps = (self.states.values[heads] - self.states.values[tails])[:, prior.positions]
            mean = columns(Belief, self.shapes[Belief], beliefs).mean
            group, entry = np.divmod(position_entries(prior.model), mean.shape[1])
            mean[:, entry, group] += whole_laps(steps, prior.laps)[..., None]

        def one(call: tuple[np.ndarray, int, Any]) -> list[np.ndarray]:
            places, real, used = call
            ends = (table.take(heads[places], 0) for table in (self.sites, futures.both))
            items = beliefs.take(places, 0), *ends, periods[places]
            return [listed(own, real) for own in self._call(_joined, None, items, used)[1]]

        found = in_parallel(one, calls(np.arange(len(heads)), _BLOCKS))
        return [np.concatenate(own) for own in zip(*found, strict=True)]


def _sites(prior: Prior, states: States) -> np.ndarray:
    """Each state's site as a packed `Message`. A trait's flicker is part of its error."""
    (groups, size), count = prior.dynamics.mean.shape, len(states.frame)
    centre = states.motion.reshape(count, groups, size).swapaxes(1, 2).copy()
    slope, curvature = np.zeros((count, size, groups)), np.zeros((count, size, size, groups))
    group, entry = np.divmod(prior.entries, size)
    centre[:, entry, group], slope[:, entry, group] = states.values[:, : len(entry)], states.slope
    i, j = np.nonzero(group[:, None] == group)
    curvature[:, entry[i], entry[j], group[i]] = states.curvature[:, i, j]
    volumes = (states.measured - states.traits) ** 2 / states.error
    log = states.ratio + (volumes + np.log(2 * np.pi * states.error)).sum(axis=1) / 2
    parts = centre, log, slope, curvature, states.measured, states.error + prior.traits.flicker
    return np.column_stack([own.reshape(count, -1) for own in parts])


class Smoothed(NamedTuple):
    """States in order, with the messages along their tracks."""

    span: Span
    prior: Prior
    states: States
    score: np.ndarray
    modes: np.ndarray
    """The log likelihood ratio and the chances of the modes, given the track so far."""
    posterior: Posterior

    def rows(self, kept: np.ndarray) -> "Smoothed":
        """Some whole tracks."""
        if kept.all():
            return self
        rest = jax.tree.map(lambda field: field[kept], self[3:])
        return Smoothed(self.span, self.prior, self.states.rows(kept), *rest)

    def replaced(self, old: np.ndarray, new: States) -> "Smoothed":
        """With `new` states in the place of some whole tracks. Only those are smoothed again."""
        if not old.any():
            return self
        kept, again = np.flatnonzero(~old), smoothed(self.span, self.prior, new)
        track = np.r_[self.states.track[kept], new.track]
        order = np.r_[kept, len(old) + np.arange(len(new.track))][np.argsort(track, kind="stable")]
        fields = jax.tree.map(lambda *a: np.concatenate(a).take(order, 0), self[2:], again[2:])
        return Smoothed(self.span, self.prior, *fields)

    def noise(self) -> np.ndarray:
        """The deviation of an empty frame at each state."""
        return self.span.noise_at(self.prior, self.states)

    def so_far(self) -> np.ndarray:
        """For each state, the log likelihood ratio of its track up to it, if born in that cell."""
        gaps = self.states.gaps
        lasting = self.states.running_sums(np.where(gaps > 0, self.prior.log_gap(gaps), 0))
        return self.score + lasting + self.prior.log_cells

    def if_ended(self) -> np.ndarray:
        """For each state, the log odds of its track if that ended there, less a constant."""
        return self.so_far() + self.prior.log_unlit(self.span.after[self.states.frame])

    def evidence(self) -> np.ndarray:
        """For each state, that of its whole track."""
        return self.states.track_sums(self.so_far() * self.states.last)

    def odds(self) -> np.ndarray:
        """For each state, the log odds of its track against noise. Every move raises their sum."""
        states, prior = self.states, self.prior
        first, last = states.first, states.last
        edges = first * prior.log_unlit(self.span.before[states.frame], earlier=True)
        edges += last * prior.log_unlit(self.span.after[states.frame])
        return self.evidence() + prior.log_birth(states.track_sums(edges), first & last)

    def total_odds(self) -> float:
        """The objective: the log odds against none of all tracks that are more likely than not."""
        return float(np.maximum(self.odds()[self.states.last], 0).sum())


def nonlinear(squares: Any, ratio: Any, xp: Any) -> Any:
    """Whether a step of √`squares` deviations leaves the linearisation of a state's signal.

    A signal of s deviations then changes by the share √`squares` / s, and errs by its square.
    """
    return squares > NEGLIGIBLE * xp.sqrt(xp.maximum(2 * ratio, 1))


def smoothed(span: Span, prior: Prior, states: States) -> Smoothed:
    """Some states that are in order, with the cavities that their tracks give them."""
    if not len(states.frame):
        shapes = messages.shapes_of(prior.dynamics)[Posterior]
        nothing = Posterior._make(np.zeros((0, *own)) for own in shapes)
        return Smoothed(span, prior, states, nothing.score, nothing.modes, nothing)
    passes = Passes(span, prior, states)
    score, modes, posterior = passes.along(states, passes.futures(states))
    cavity = np.concatenate([posterior.cavity[..., prior.entries], posterior.cavity_traits], axis=2)
    mean, variance = cavity[:, 0], np.maximum(cavity[:, 1], 1e-12)
    known = np.column_stack([np.diagonal(states.curvature, 0, 1, 2), 1 / states.error])
    after = 1 / (known + 1 / variance)
    slope = np.column_stack([states.slope, (states.measured - states.traits) / states.error])
    step = after * (slope + (mean - states.values) / variance)
    stale = nonlinear(np.max(step**2 * known, axis=1), states.ratio, np)
    # What a state borrows from its neighbours depends on how firmly their tracks hold them.
    trust = after * np.abs(1 / variance - 1 / states.cavity_variance)
    stale |= (states.crowd > 0) & (trust > NEGLIGIBLE).any(axis=1)
    states = states._replace(
        motion=posterior.mean,
        cavity_mean=mean,
        cavity_variance=variance,
        support=posterior.support,
        crowd=np.where(stale, -1, states.crowd),
    )
    return Smoothed(span, prior, states, score, modes, posterior)
