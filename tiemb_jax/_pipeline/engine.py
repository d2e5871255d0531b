"""Runs the compiled filter over chunks of frames, with as many slots as they turn out to need."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tiemb_jax._filter.plan import Plan
from tiemb_jax._models.background import Background
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import for_frames
from tiemb_jax._models.settings import unsettled
from tiemb_jax._pipeline.drivers import first_state, pooled, scan_runs, with_capacity
from tiemb_jax._pipeline.guards import larger_capacity, nearly_full, precision_of, warn_of_failures
from tiemb_jax._pipeline.planning import first_capacity
from tiemb_jax._pipeline.records import Records, records_of, together
from tiemb_jax._pipeline.rounding import on_padded_frames, padded_shape

# The most values of frames that one call holds on one device: a CPU core, and an accelerator.
_VALUES_PER_CALL = 1 << 21, 1 << 26
# The most runs in one call, on the same two.
_RUNS_PER_DEVICE = 8, 512
# On a CPU, so many runs that share their lists keep its blocks full.
_POOLED_RUNS = 64
# The most frames in one call, so that a job of small ones still pauses for its checkpoint.
_FRAMES_PER_CHUNK = 128


class Chunk(NamedTuple):
    """Frames [runs, size, ...] of which the first `real` count, from number `start` on."""

    frames: Any
    real: int
    start: int
    gaps: np.ndarray | None = None
    """The periods before each frame."""
    sensor: tuple[Model, Plan] | None = None
    """The model and the plan of these frames, if they are not the engine's."""
    changes: dict[str, np.ndarray] | None = None
    """Numbers of the model that were measured for each of these frames."""

    def changes_at(self, index: int) -> dict[str, np.ndarray]:
        """Those of one frame."""
        return {key: values[index] for key, values in (self.changes or {}).items()}


class Engine:
    """A checked model, and the fixed sizes that keep its filter from compiling again."""

    def __init__(
        self, model: Model, plan: Plan, *, single: bool = False, quiet: bool = False
    ) -> None:
        """For a `single` recording, sizes are rounded further. If `quiet`, it warns of nothing."""
        self.quiet = quiet
        self.model, self.plan, self.single, frame_shape = model, plan, single, plan.frame_shape
        self.capacity = first_capacity(model, plan, padded_shape(model, plan) if single else None)
        self.backend, self.devices = jax.default_backend(), tuple(jax.local_devices())
        accelerated = self.backend != "cpu"
        runs = _VALUES_PER_CALL[accelerated] // (
            frames_per_chunk(frame_shape) * math.prod(frame_shape)
        )
        if plan.bank is not None:
            runs = min(runs, _VALUES_PER_CALL[accelerated] // math.prod(plan.bank.shape))
        shared = pooled(model, plan, self.capacity, self.backend)
        most = max(_RUNS_PER_DEVICE[accelerated], shared * _POOLED_RUNS)
        runs = 1 if model.filter.uses_particles else min(runs, most)
        if model.background.measure_noise or model.background.register:
            # Runs that share a call share their model, and each of these has its own.
            runs, self.devices = 1, self.devices[:1]
        self.group_size = len(self.devices) * max(runs, 1)

    def start(self) -> Any:
        """The state before a single run."""
        return first_state(self.model, self.plan, self.capacity)

    def prepare(self, state: Any, chunk: Chunk) -> None:
        """Start to compile for one run with a state and chunks like these."""
        with precision_of(self.model):
            counts = np.zeros(1, np.int32)
            scan_runs.prepare(*self._arguments(_stacked([state]), chunk, counts, self.devices[:1]))

    def one_run(self, state: Any, chunks: Iterator[Chunk]) -> Iterator[tuple[Any, Records, Chunk]]:
        """After each chunk: the state, its records, and the chunk.

        The device works on the next chunk meanwhile.
        """

        def launch(state: Any, chunk: Chunk | None) -> Any:
            if chunk is None:
                return None
            counts = np.array([chunk.real], np.int32)
            return self._launch(_stacked([state]), chunk, counts, self.devices[:1])

        result = launch(state, chunk := next(chunks, None))
        while chunk is not None:
            following = next(chunks, None)
            while (shortage := _shortage(infos := _infos_of(_fetched(result[1]), 0))) is not None:
                state = with_capacity(self.model, state, larger_capacity(state.capacity, *shortage))
                result = launch(state, chunk)
            state = _run_of(_fetched(result[0]), 0)
            result = launch(state, following)
            if following is not None and (more := nearly_full(infos)):
                self.prepare(with_capacity(self.model, state, more), following)
            if not self.quiet:
                warn_of_failures(infos)
            yield state, records_of(self.model, infos), chunk
            chunk = following

    def many_runs(
        self, runs: Sequence[int], chunks_of: Callable[[Sequence[int]], Iterator[Chunk]]
    ) -> Iterator[tuple[int, Records]]:
        """The records of each run, in order. `chunks_of` gives the frames of a group of runs.

        A run that is short of slots starts again with more, and the others keep theirs. So its
        result does not depend on which runs share its group.
        """
        for first in range(0, len(runs), self.group_size):
            group = runs[first : first + self.group_size]
            done: dict[int, Records] = {}
            waiting = {self.capacity: list(group)}
            while waiting:
                capacity = min(waiting)
                for run, outcome in self._group(waiting.pop(capacity), capacity, chunks_of):
                    if isinstance(outcome, Records):
                        done[run] = outcome
                    else:
                        waiting.setdefault(larger_capacity(capacity, *outcome), []).append(run)
            yield from ((run, done[run]) for run in group)

    def _group(
        self, runs: list[int], capacity: int, chunks_of: Callable[[Sequence[int]], Iterator[Chunk]]
    ) -> Iterator[tuple[int, Records | tuple[int, int]]]:
        # Deal the runs to the devices in turn, so that a short group still uses all of them.
        places = np.arange(self.group_size).reshape(len(self.devices), -1).T.ravel()[: len(runs)]
        padded = np.full(self.group_size, runs[0])
        padded[places] = runs
        states = _stacked([first_state(self.model, self.plan, capacity, run) for run in padded])
        parts: dict[int, list[Records]] = {place: [] for place in places}
        for chunk in chunks_of(padded.tolist()):
            counts = np.isin(np.arange(self.group_size), list(parts)).astype(np.int32) * chunk.real
            states, infos = _fetched(self._launch(states, chunk, counts, self.devices))
            for place in list(parts):
                own = _infos_of(infos, place)
                if (shortage := _shortage(own)) is not None:
                    del parts[place]
                    yield int(padded[place]), shortage
                else:
                    warn_of_failures(own, f" of run {padded[place]}")
                    parts[place].append(records_of(self.model, own))
            if not parts:
                return
        yield from ((int(padded[place]), together(own)) for place, own in parts.items())

    def _launch(self, states: Any, chunk: Chunk, counts: np.ndarray, devices: Any) -> Any:
        with precision_of(self.model):
            after, infos = scan_runs(*self._arguments(states, chunk, counts, devices))
        return dataclasses.replace(after, plan=states.plan), infos

    def _arguments(self, states: Any, chunk: Chunk, counts: np.ndarray, devices: Any) -> Any:
        numbers, frames = chunk.start + np.arange(chunk.frames.shape[1]), chunk.frames
        model, plan = chunk.sensor or (for_frames(self.model, numbers), self.plan)
        if chunk.changes:
            model = dataclasses.replace(model, per_frame=(model.per_frame or {}) | chunk.changes)
        model = for_filter(model, self.model.filter.lscan)
        if self.single:
            model, plan, frames = on_padded_frames(model, plan, frames)
        states = dataclasses.replace(states, plan=plan)
        return model, states, frames, counts, chunk.gaps, devices, self.backend


def for_filter(model: Model, lscan: int) -> Model:
    """The model less what the step does not read, so that a change of that compiles nothing."""
    series = {k: v for k, v in (model.per_frame or {}).items() if not k.startswith("background.")}
    settings = dataclasses.replace(
        unsettled(model.filter), false_share=None, capacity=None, lscan=lscan
    )
    return dataclasses.replace(
        model, background=Background(), filter=settings, per_frame=series or None
    )


def frames_per_chunk(frame_shape: tuple[int, ...]) -> int:
    """How many frames of a run one call takes."""
    values = _VALUES_PER_CALL[jax.default_backend() != "cpu"]
    return min(max(values // math.prod(frame_shape), 1), _FRAMES_PER_CHUNK)


def padded_to(size: int, values: np.ndarray, fill: float = 0) -> np.ndarray:
    """The array with its first axis filled up to `size`."""
    if len(values) == size:
        return values
    return np.concatenate(
        [values, np.full((size - len(values), *values.shape[1:]), fill, values.dtype)]
    )


def _stacked(states: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *states)


def _fetched(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _run_of(tree: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], tree)


def _infos_of(infos: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:, place], infos)


def _shortage(infos: Any) -> tuple[int, int] | None:
    """The slots that a run needed and the frame at which it lacked them, if it did."""
    worst = infos.slots_needed.argmax()
    needed = int(infos.slots_needed[worst])
    return (needed, int(infos.frame[worst])) if needed > infos.valid.shape[-1] else None
