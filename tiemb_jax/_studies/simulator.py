"""Drawing chunks of frames on the device, for many runs at a time."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.level import constant_level
from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._filter.plan import Plan, round_capacity
from tiemb_jax._filter.windows import render
from tiemb_jax._maths.programs import program
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._metrics.checks import check_one_row_per_frame
from tiemb_jax._metrics.score import rows_of
from tiemb_jax._models.model import Hidden, Model
from tiemb_jax._models.per_frame import at_frame, check_frame_count, for_frames
from tiemb_jax._models.signal import PointSignal
from tiemb_jax._pipeline.assemble import ragged
from tiemb_jax._pipeline.drawing import drawing_plan
from tiemb_jax._pipeline.drivers import across, map_runs
from tiemb_jax._pipeline.engine import Chunk, frames_per_chunk
from tiemb_jax._pipeline.guards import check_count, precision_of, sensors_of
from tiemb_jax._studies.habits import fluctuations


class Simulator:
    """Draws chunks of frames on the device, from a checked model."""

    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, key_of(seed)
        self.plan = drawing_plan(model, sensors_of(model))

    def frames(self, truth: Tracks, run: int, steps: int) -> Iterator[np.ndarray]:
        """One run's frames as a sensor would give them, with the model's constant background."""
        for chunk in self.chunks([truth], [run], steps):
            frames = np.asarray(chunk.frames)[0, : chunk.real]
            yield frames + constant_level(self.model, chunk.start, frames)

    def chunks(
        self, truths: Sequence[Tracks], runs: Sequence[int], steps: int, devices: Any = None
    ) -> Iterator[Chunk]:
        """The frames of each run, given its truth. The runs are shared among the devices."""
        model, size = self.model, frames_per_chunk(self.plan.frame_shape)
        check_frame_count(model, steps, "the simulation")
        plan = self.plan
        truths = [self._fluctuating(*pair) for pair in zip(truths, runs, strict=True)]
        if (
            "amplitude" in truths[0].columns
            and (model := reading_amplitudes(model)) is not self.model
        ):
            plan = drawing_plan(model, plan.sensor_shape)
        rows = {id(truth): observed(model, plan, truth) for truth in dict.fromkeys(truths)}
        most = max(int(place.max(initial=0)) + 1 for _, place, _ in rows.values())
        devices = devices or tuple(jax.local_devices()[:1])
        shape = (len(runs), size, round_capacity(max(most, 8)))
        for start in range(0, steps, size):
            states = np.zeros((*shape, len(plan.footprint.entries)), model.filter.precision)
            present = np.zeros(shape, bool)
            for index, truth in enumerate(truths):
                frame, place, state = rows[id(truth)]
                own = slice(*np.searchsorted(frame, [start, start + size]))
                states[index, frame[own] - start, place[own]] = state[own]
                present[index, frame[own] - start, place[own]] = True
            numbers = np.arange(start, start + size, dtype=np.uint32)
            with precision_of(model):
                by_run = (np.array(runs, np.uint32), states, present)
                frames = draw_frames(
                    for_frames(model, numbers), (self.seed, numbers), by_run, plan, devices
                )
            yield Chunk(frames, min(size, steps - start), start)

    def _fluctuating(self, truth: Tracks, run: int) -> Tracks:
        """The truth with amplitudes, if the model draws them for each frame and it has none."""
        if not (swerling := swerling_of(self.model, truth)):
            return truth
        truth = truth[np.lexsort((truth["track"], truth["frame"]))]
        factors, signal = factors_of(swerling, len(truth), self.seed, run), self.model.signal
        return Tracks(
            truth.to_dict() | {"amplitude": cast(PointSignal, signal).amplitude * factors}
        )


def observed(model: Model, plan: Plan, truth: Tracks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In order of time: each row's frame, its place in the frame, and what the signal reads."""
    truth = truth[~(truth["dark"] >= 0.5)] if "dark" in truth.columns else truth
    columns = truth.to_dict()
    usual = {k: v.mean for k, v in model.signal.own_entries().items() if k not in columns}
    names = tuple(model.state_names[entry] for entry in plan.footprint.entries)
    for name in (name for name in names if name not in usual):
        values = columns.get(name)
        if values is None or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InputError(f"The truth needs a column '{name}' with a number in every row.")
    for name in ("run", "at"):
        if name in columns and len(np.unique(columns[name])) > 1:
            raise InputError(f"The truth has several values of '{name}'. Keep the rows of one.")
    if truth["frame"].min(initial=0) < 0:
        raise InputError("The truth has a negative frame. Frames count from 0.")
    track = np.unique(truth["track"], return_inverse=True)[1]
    check_one_row_per_frame(rows_of(truth, names[:1]), track, "truth")
    order = np.lexsort((truth["track"], truth["frame"]))
    columns |= {name: mean * np.ones(len(truth), "f4") for name, mean in usual.items()}
    stack: Any = jnp.stack if traced(usual) else np.stack
    frame, states = truth["frame"][order], stack([columns[name] for name in names], axis=1)
    return frame, ragged(np.unique(frame, return_counts=True)[1])[1], states[order]


@program("plan", "devices")
def draw_frames(
    model: Model, clock: tuple[Array, Array], by_run: Any, plan: Plan, devices: tuple[Any, ...]
) -> Array:
    """Frames [runs, frames, ...] from the seed, frame numbers, and runs' numbers and targets."""

    def on_one_device(model: Model, clock: tuple[Array, Array], by_run: Any) -> Array:
        key, numbers = jax.random.wrap_key_data(clock[0], impl="threefry2x32"), clock[1]

        rows = jnp.arange(len(numbers), dtype=jnp.int32)

        def sample(row: Array, key: Array, totals: Hidden) -> Array:
            return at_frame(model, row).noise.sample(key, totals.signal, totals.spread)

        def one_run(run: Array, states: Array, present: Array) -> Array:
            totals = jax.lax.map(
                lambda a: render(at_frame(model, a[0]), plan, *a[1:]), (rows, states, present)
            )
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, run), numbers)
            return jax.vmap(sample)(rows, keys, totals)

        return map_runs(lambda run: one_run(*run), by_run, devices[0].platform)

    frames = across(devices, on_one_device)(model, clock, by_run)
    return frames.astype(model.filter.precision)


def key_of(seed: Any) -> np.ndarray:
    """The data of the random key of a seed."""
    check_count("seed", seed, 0)
    return np.random.SeedSequence(seed).generate_state(2)


def swerling_of(model: Model, truth: Tracks) -> int:
    """The case by which amplitudes are drawn for each frame, or 0 if they are not."""
    drawn = isinstance(model.signal, PointSignal) and "amplitude" not in truth.columns
    return cast(PointSignal, model.signal).swerling if drawn else 0


def factors_of(swerling: int, count: int, key: np.ndarray, run: int) -> np.ndarray:
    """A run's factors on the amplitudes of so many states."""
    return fluctuations(swerling, count, np.random.default_rng([*key, run]))


def reading_amplitudes(model: Model) -> Model:
    """The model with the amplitude in its state, so that each target can have its own."""
    if not isinstance(signal := model.signal, PointSignal) or "amplitude" in model.state_names:
        return model
    signal = dataclasses.replace(signal, amplitude_spread=signal.amplitude)
    return dataclasses.replace(model, signal=signal)
