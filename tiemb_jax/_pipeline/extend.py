"""Extending tracks backwards, over the frames in which their targets were not yet noticed.

Births are taken in fixed blocks of frames, so the result does not depend on how frames are read.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._filter.plan import Plan, round_capacity
from tiemb_jax._models.model import Model, position_entries
from tiemb_jax._models.newborn import initial_count
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._pipeline.chains import Chains, smoothed
from tiemb_jax._pipeline.drivers import one_frame_back
from tiemb_jax._pipeline.engine import Chunk, for_filter
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.records import Records, together
from tiemb_jax._pipeline.rounding import on_padded_frames
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._pipeline.timeline import Timeline

# The frames in a block, unless a bank is deeper, and the values that bound its memory.
_BLOCK = 16
_VALUES_PER_BLOCK = 1 << 24
# A start this far below the best so far, in log probability, ends the search.
_HOPELESS = 6.0

Targets = tuple[np.ndarray, ...]


class Extender:
    """Holds back a few blocks of frames and records: two to go back over, and one of the future."""

    def __init__(self, timeline: Timeline, steps: Steps) -> None:
        self.model, self.timeline, self.steps = timeline.model, timeline, steps
        (model, plan), birth = timeline.at(0), timeline.at(0)[0].birth.poisson()
        assert birth is not None
        self.first_bonus = math.log(max(initial_count(model, birth) / birth.rate, 1))
        longest = _BLOCK if plan.bank is None else max(_BLOCK, plan.bank.depth // 2)
        self.block = min(max(_VALUES_PER_BLOCK // math.prod(plan.frame_shape), 2), longest)
        self.frames: dict[int, tuple[np.ndarray, dict[str, np.ndarray]]] = {}
        self.recent: list[Records] = []
        self.passed = 0
        """The frames whose records have been passed on."""

    @property
    def oldest(self) -> int:
        """The first frame that is still needed."""
        return max(self.passed - 2 * self.block, 0)

    def prepare(self, chunk: Chunk) -> None:
        """Start to compile for frames like those of a chunk."""
        view, size = (
            _view(self.timeline, 0, (chunk.frames[0, 0], chunk.changes_at(0))),
            len(self.model.state_names),
        )
        with precision_of(self.model):
            nobody = np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size))
            one_frame_back.prepare(*_arguments(*view, nobody, 0))

    def remember(self, chunk: Chunk) -> None:
        """Keep the frames of a chunk, and what was measured of them."""
        for index, frame in enumerate(chunk.frames[0, : chunk.real]):
            self.frames[chunk.start + index] = frame, chunk.changes_at(index)

    def release(self, frames: int, *, final: bool) -> Iterator[tuple[Records, int]]:
        """The records of each block that is ready, after its births' pasts, and where it stops."""
        while self.passed + (1 if final else 2 * self.block) <= frames:
            stop, known = min(self.passed + self.block, frames), together(self.recent)
            horizon = min(stop + self.block, frames)
            pasts = self._pasts(known.rows(known.at < horizon), stop, horizon)
            yield (
                together([*pasts, known.rows((known.at >= self.passed) & (known.at < stop))]),
                stop,
            )
            self.passed = stop
            self.recent = [*pasts, known.rows(known.at >= self.oldest)]
            self.frames = {k: frame for k, frame in self.frames.items() if k >= self.oldest}

    def _pasts(self, known: Records, stop: int, horizon: int) -> list[Records]:
        hopeful = (known.track >= 0) | ((known.at == horizon - 1) & (known.alive > 0))
        known = known.rows(np.isin(known.component, known.component[hopeful]))
        born = known.rows(
            (known.start >= max(self.passed, 1)) & (known.start < stop)
        ).by_component()
        # States after a target has probably gone would only blur its start.
        born = born.rows(born.at <= Chains(born.component).reduce(np.maximum, born.end))
        if not len(born.at):
            return []
        chains = Chains(born.component)
        state = born.mean[:, 0], born.covariance
        mean, covariance = smoothed(chains, *state, self.steps.forward(born.at + 1, *state))
        first = chains.first
        return self._follow(known, born.rows(first), mean[first], covariance[first])

    def _follow(
        self, known: Records, births: Records, mean: np.ndarray, covariance: np.ndarray
    ) -> list[Records]:
        """Filter backwards, and keep each past as far as the median of its start."""
        weight, best = np.zeros(len(mean)), np.zeros(len(mean))
        parts, weights = [births], [weight.copy()]
        for number in range(births.start.max() - 1, self.oldest - 1, -1):
            active = np.flatnonzero((births.start > number) & (weight > best - _HOPELESS))
            if not len(active):
                continue
            later = np.full(len(active), number + 1)
            earlier, transition, noise = self.steps.backward(
                later, mean[active], covariance[active]
            )
            mean[active], covariance[active], observed, evidence = self._update(
                number,
                known.rows(known.at == number),
                earlier,
                transition @ covariance[active] @ transition.mT + noise,
            )
            gap = 1 if self.steps.gaps is None else self.steps.gaps[number + 1]
            lasting = gap * math.log(max(float(self.model.motion.survival), 1e-30))
            weight[active] += np.maximum(evidence, -1e3) + lasting
            best = np.maximum(best, weight)
            part = births.rows(active)
            part.at[:], part.alive[:], part.evidence[:] = number, 1, evidence
            part.observed[:] = observed
            part.mean[:, 0], part.covariance[:] = mean[active], covariance[active]
            parts.append(part)
            weights.append(weight[active] + (number == 0) * self.first_bonus)
        rows = together(parts)
        order = np.argsort(rows.component, kind="stable")
        chains, rows = Chains(rows.component[order]), rows.rows(order)
        kept = chains.reached(chains.normalised(np.concatenate(weights)[order]))
        rows = rows.rows(kept & (rows.at < rows.start))
        return [rows.rows(np.argsort(rows.at, kind="stable"))]

    def _update(
        self, number: int, others: Records, mean: np.ndarray, covariance: np.ndarray
    ) -> list[np.ndarray]:
        count = len(mean)
        pairs = (
            (np.full(count, 0.5), others.alive),
            (mean, others.mean[:, 0]),
            (covariance, others.covariance),
        )
        targets = tuple(map(np.concatenate, pairs))
        return _looked_at(self.timeline, number, self.frames[number], targets, count)


def _looked_at(
    timeline: Timeline,
    number: int,
    frame: tuple[np.ndarray, dict[str, np.ndarray]],
    targets: Targets,
    count: int,
) -> list[np.ndarray]:
    """`look_back` for the first `count` targets, from presences, means and covariances."""
    model, plan, values = _view(timeline, number, frame)
    groups = list(_groups(model, plan, targets[1], np.arange(count)))
    calls = (
        _arguments(model, plan, values, tuple(a[rows] for a in targets), len(own))
        for own, rows in groups
    )
    with precision_of(model):
        parts = [one_frame_back(*arguments) for arguments in calls]
    order = np.argsort(np.concatenate([own for own, _ in groups]))
    return [
        np.concatenate(
            [np.asarray(a)[: len(own)] for a, (own, _) in zip(arrays, groups, strict=True)]
        )[order]
        for arrays in zip(*parts, strict=True)
    ]


def _view(
    timeline: Timeline, number: int, frame: tuple[np.ndarray, dict[str, np.ndarray]]
) -> tuple[Model, Plan, np.ndarray]:
    model, plan = timeline.at(number)
    return on_padded_frames(for_filter(with_values(model, frame[1]), 1), plan, frame[0])


def _usual_slots(plan: Plan) -> int:
    """Each size is compiled again. Empty slots cost the fast solver little."""
    return 8 if plan.solver == "dense" else 256 if plan.wide else 64


def _groups(
    model: Model, plan: Plan, means: np.ndarray, own: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of the `own` rows, each with all rows that it needs. They fit the usual slots."""
    geometry, others = model.geometry, np.setdiff1d(np.arange(len(means)), own)
    plain = plan.footprint.placed_by == "position" and not any(geometry.periodic)
    if not (plan.windowed and plain and geometry.pitch is not None):
        yield own, np.concatenate([own, others])
        return
    entries = list(position_entries(model)[: geometry.rank])
    places = np.nan_to_num(means[:, entries] / (np.abs(geometry.pitch) * plan.window[::-1]))
    near = KDTree(places[own]).query(places[others], p=np.inf, distance_upper_bound=1)[0] < 1
    if len(own) + near.sum() <= _usual_slots(plan) or len(own) == 1:
        yield own, np.concatenate([own, others[near]])
        return
    along = places[own, np.ptp(places[own], axis=0).argmax()]
    for half in np.array_split(own[np.argsort(along, kind="stable")], 2):
        yield from _groups(model, plan, means, half)


def _arguments(
    model: Model, plan: Plan, frame: np.ndarray, targets: Targets, count: int
) -> tuple[Any, ...]:
    slots, size = round_capacity(max(len(targets[0]), _usual_slots(plan))), targets[1].shape[1]
    units = np.broadcast_to(np.eye(size), (slots - len(targets[0]), size, size))
    spare = zip(targets, (0 * units[:, 0, 0], 0 * units[:, 0], units), strict=True)
    padded = (
        np.arange(slots) < count,
        *(np.concatenate(pair, dtype=model.filter.precision) for pair in spare),
    )
    return model, frame, padded, plan, jax.default_backend()
