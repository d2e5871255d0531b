"""The frames of a job in the order in which the filter takes them, each with its model and time."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiemb_jax._background.coordinates import with_scene_columns
from tiemb_jax._background.level import follower_of, frame_changes, levelled
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.fingerprint import fingerprint, recording_digest
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks, in_order
from tiemb_jax._filter.plan import Plan
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, resolved
from tiemb_jax._models.newborn import initial_count
from tiemb_jax._models.per_frame import at_frame, check_frame_count, with_values
from tiemb_jax._models.settings import unsettled
from tiemb_jax._models.signal import PointSignal
from tiemb_jax._models.usable import can_smooth
from tiemb_jax._pipeline.assemble import folded_table
from tiemb_jax._pipeline.camera import as_camera, is_gaussian
from tiemb_jax._pipeline.engine import Chunk, frames_per_chunk
from tiemb_jax._pipeline.frames import chunks_of, followed_chunks, gaps_of
from tiemb_jax._pipeline.memory import check_memory
from tiemb_jax._pipeline.planning import make_plan, on_frames, with_bank
from tiemb_jax._pipeline.rounding import padded_shape
from tiemb_jax._pipeline.sketch import plain_plan, sketched
from tiemb_jax._pipeline.spool import Spool
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.tile_filter import Tiling, tiling_for
from tiemb_jax._pipeline.whole import check_whole, on_part
from tiemb_jax._smoother.spot import has_general_form

# Frames less than this many periods apart are of the same moment.
_SAME_MOMENT = 1e-6
# In frames: the depth of the shallowest bank. A deeper one needs the spot's exact shape.
_SHALLOW = 4
# The values in a stretch for decoys, its least and most frames, and the most in one recording.
_DECOY_VALUES, _DECOY_FRAMES, _DECOYS = 1 << 21, (16, 128), 3
# The frames of an iterator that are kept for decoys, at least.
_OPENING = 32
_SHARED_SETTINGS = ("method", "trajectories", "lscan", "precision", "particles")


class Timeline:
    """The frames of one sensor."""

    def __init__(self, model: Model, recording: Recording, *, shared: bool = False) -> None:
        self.given, model = model, on_part(model, recording.part)
        check_frame_count(model, recording.frames or 0, recording.name)
        check_memory(recording, model)
        model = on_frames(model, recording.frame_shape)
        alone = model.filter.false_share is not None or model.filter.settle
        if shared and (model.background.carried or alone):
            log.info(
                "Several sensors have no background.carried, filter.false_share or filter.settle."
            )
            background = dataclasses.replace(model.background, carried=False)
            settings = dataclasses.replace(unsettled(model.filter), false_share=None)
            model = dataclasses.replace(model, background=background, filter=settings)
        self.gaps = None if shared else gaps_of(model, recording)
        if model.filter.settle and not _has_spots(model, recording.frame_shape):
            log.info(
                "filter.settle has no effect: the signal is no compact spot around its target."
            )
            model = dataclasses.replace(model, filter=unsettled(model.filter))
        self.inspected = recording.runs is None
        """Whether the user is told what the smoother's tracks leave in the residual."""
        self.lacking: list[str] = []
        """The columns that the release which began a resumed job did not write."""
        self.whole = model
        """With all its detail."""
        self.source = recording
        self._choose_filter(recording.frame_shape, shared)
        self.single = recording.runs is None
        shape = padded_shape(model, self.plan) if self.single else recording.frame_shape
        self.recording = levelled(model, recording)
        self.frames, self.chunk_size = recording.frames, frames_per_chunk(shape)
        self.follower = follower_of(model, recording)
        self.blank: set[int] = set()
        """The frames in which every value was missing."""
        self._spool, self._kept = Spool(), set[int]()
        """The frames that decoys will be made of."""

    def _choose_filter(self, shape: tuple[int, ...], shared: bool) -> None:
        """Set the filter's model, plan and bank, and whether it runs on tiles."""
        self.model, self.bank, self.tiling = self.whole, None, None
        """With a tiling, the smoother starts from the filter on tiles, and not on whole frames."""
        settles = self.whole.filter.settle
        self.camera = as_camera(self.whole, shape) if settles else None
        """What the tiles take the model for."""
        self.sketched = settles and has_general_form(self.whole)
        """Whether the filter has only a sketch of the model, and the smoother its general form."""
        if self.camera is not None:
            sketch, self.bank = sketched(self.camera, shape, self.gaps)
            self.tiling = tiling_for(sketch, len(shape), self.bank)
            self.model = sketch if self.sketched else self.whole
            if self.tiling is None and self._sums_plain_spots(_SHALLOW):
                self.model, self.sketched = self.whole, False
        if self.tiling is not None:
            self.plan = plain_plan(self.model, shape)
        else:
            plan = make_plan(self.model, shape, shared=shared)
            self.plan = with_bank(self.model, plan, self.gaps)
            self.bank = self.plan.bank

    def whole_plan(self, model: Model) -> Plan:
        """The plan of the filter on whole frames, for its model with any number of lags."""
        if self.tiling is None:
            return self.plan
        plan = make_plan(model, self.plan.frame_shape)
        if self.sketched:
            return dataclasses.replace(plan, bank=self.bank)
        return with_bank(model, plan, self.gaps)

    def without_bank(self) -> None:
        """Have the filter look in single frames only."""
        self.bank, self.plan = None, dataclasses.replace(self.plan, bank=None)
        self.tiling = self.tiling and Tiling(self.tiling.rank)

    @property
    def depth(self) -> int:
        """About how many frames the filter adds up, or 0 if it has no bank."""
        return 0 if self.bank is None else self.bank.depth

    def _sums_plain_spots(self, frames: int) -> bool:
        """Whether the filter adds up over so many frames of spots with no blinking or modes."""
        model = self.model
        plain = model.signal.blinking is None and not model.motion.mode_names
        return plain and self.depth > frames and _has_spots(model, self.source.frame_shape)

    @property
    def revised(self) -> bool:
        """Whether the smoother settles the filter's tracks. For dim ones it need not be asked."""
        model = self.model
        dim = self._sums_plain_spots(1) and bool(resolved(model).smooth) and can_smooth(model)
        return model.filter.settle or dim

    def identity(self) -> dict[str, str]:
        """A digest of each thing that must not change while a job is stopped."""
        if not self.source.repeatable:
            raise InputError("A checkpoint needs frames that can be read again, not an iterator.")
        return {"input": recording_digest(self.source), "model": fingerprint(self.whole)}

    def at(self, number: int) -> tuple[Model, Plan]:
        """The model and the plan of a frame."""
        return at_frame(self.model, number), self.plan

    def chunks(self, runs: Sequence[int], start: int = 0) -> Iterator[Chunk]:
        """The frames of some runs from `start` on."""
        model, gaps, size = self.model, self.gaps, self.chunk_size
        if self.follower is None or len(runs) > 1:
            chunks = chunks_of(model, self.recording, gaps, runs, start, size)
        else:
            chunks = followed_chunks(model, self.follower, gaps, runs[0], start, size)
        wanted = set[int]()
        if self.single and model.filter.false_share is not None:
            wanted = wanted.union(*self.places_for_decoys(self.frames or sys.maxsize))
        for chunk in chunks:
            if self.recording.runs is None:
                values = chunk.frames[0, : chunk.real].reshape(chunk.real, -1)
                suspects = np.flatnonzero(np.isnan(values[:, 0]))
                self.blank.update(chunk.start + suspects[np.isnan(values[suspects]).all(axis=1)])
            for number in wanted.intersection(range(chunk.start, chunk.start + chunk.real)):
                index = number - chunk.start
                self._spool.add((chunk.frames[0, index], chunk.changes_at(index)), number)
                self._kept.add(number)
            yield chunk

    def blank_chunk(self) -> Chunk:
        """A chunk of one run with no frames, but the shapes of those that will come."""
        size, shape, dtype = self.chunk_size, self.plan.frame_shape, self.model.filter.precision
        frames, changes = np.zeros((size, *shape), dtype), None
        if self.follower is not None:
            changes = frame_changes(self.model, frames, np.zeros((size, len(shape) + 1)))
        gaps = None if self.gaps is None else np.ones(size, dtype)
        return Chunk(frames[None], 0, 0, gaps, None, changes)

    def places_for_decoys(self, frames: int) -> list[range]:
        """Stretches that are spread over a run of so many frames, and whose size is bounded."""
        usual = _DECOY_VALUES // math.prod(self.plan.frame_shape)
        length = int(np.clip(usual, *_DECOY_FRAMES))
        if not self.source.repeatable:
            return [range(min(frames, max(length, _OPENING)))]
        # Stretches of large frames exceed their values, and have as much clutter in fewer frames.
        count = int(np.clip(frames // (length if usual >= length else 4 * length), 1, _DECOYS))
        starts = ((2 * index + 1) * frames // (2 * count) - length // 2 for index in range(count))
        return [range(max(start, 0), min(start + length, frames)) for start in starts]

    def stretch(self, place: range, run: int) -> Stretch:
        """Some frames of a run, which are read again only if they were not kept."""
        if self._kept.issuperset(place):
            return Stretch.of(place.start, (next(self._spool.values(k)) for k in place))
        rows = (
            (chunk.frames[0, index], chunk.changes_at(index))
            for chunk in self.chunks([run], place.start)
            for index in range(chunk.real)
        )
        return Stretch.of(place.start, itertools.islice(rows, len(place)))

    def labelled(self, table: Tracks) -> Tracks:
        """A table as the user gets it, from one whose frames are the filter's."""
        model, grid = self.model, self.model.geometry
        if self.follower is not None and model.background.register and isinstance(grid, Grid):
            poses, carried = self.follower.poses, model.background.carried
            table = with_scene_columns(grid, self.plan.sensor_shape, table, poses, carried)
        return folded_table(model, self.plan.footprint, table)


class SharedTimeline(Timeline):
    """The frames of several sensors that see the same targets, merged by time.

    The filter takes them one after another, with no time between those of one moment. A table's
    frames count the moments. One period is the median interval of the first sensor.
    """

    def __init__(self, models: Sequence[Model], recordings: Sequence[Recording]) -> None:
        check_together(models)
        for recording in recordings:
            check_whole(recording, "Each of several sensors")
        times = _times_of(recordings)
        self.sensors = [
            Timeline(m, r, shared=True) for m, r in zip(models, recordings, strict=True)
        ]
        vars(self).update(vars(self.sensors[0]), follower=None, blank=set())
        merged = np.concatenate(times)
        order = np.argsort(merged, kind="stable")
        period = np.median(np.diff(times[0])) if len(times[0]) > 1 else 1
        self.sensor = np.repeat(np.arange(len(times)), list(map(len, times)))[order]
        self.own_number = np.concatenate([np.arange(len(own)) for own in times])[order]
        self.own_gap = (
            np.concatenate([np.diff(own, prepend=np.nan) for own in times])[order] / period
        )
        gaps = np.diff(merged[order], prepend=merged.min() - period) / period
        gaps[gaps < _SAME_MOMENT] = 0
        self.moment, self.times = np.cumsum(gaps > 0) - 1, merged[order][gaps > 0]
        self.gaps = gaps.astype(self.model.filter.precision)
        self.model.motion.check_times(gaps * self.model.motion.period)
        self.frames, self.chunk_size = len(merged), 1

    def identity(self) -> dict[str, str]:
        own = [sensor.identity() for sensor in self.sensors]
        return {name: fingerprint([sensor[name] for sensor in own]) for name in own[0]}

    def at(self, number: int) -> tuple[Model, Plan]:
        model, plan = self.sensors[self.sensor[number]].at(self.own_number[number])
        if number and isinstance(birth := model.birth, DataBirth):
            # A sensor meets all that were born since its own last frame, or before its first.
            assert self.gaps is not None
            first = max(float(initial_count(model, birth)), float(birth.rate))
            expected = birth.rate * self.own_gap[number] if self.own_number[number] else first
            rate = np.asarray(expected / (self.gaps[number] or 1), model.filter.precision)
            model = with_values(model, {"birth.rate": rate})
        return model, plan

    def chunks(self, runs: Sequence[int], start: int = 0) -> Iterator[Chunk]:
        assert self.gaps is not None
        done = np.bincount(self.sensor[:start], minlength=len(self.sensors)).tolist()
        readers = [
            ((chunk, index) for chunk in own.chunks(runs, first) for index in range(chunk.real))
            for own, first in zip(self.sensors, done, strict=True)
        ]
        for number in range(start, len(self.sensor)):
            chunk, index = next(readers[self.sensor[number]])
            frames, gaps = chunk.frames[:1, index : index + 1], self.gaps[number][None]
            changes = {key: value[None] for key, value in chunk.changes_at(index).items()}
            yield Chunk(frames, 1, number, gaps, self.at(number), changes)

    def labelled(self, table: Tracks) -> Tracks:
        """One row for each moment: the last, with the most that any sensor observed."""
        table = in_order(super().labelled(table))
        if "at" in table.columns:
            table = table[np.append(np.diff(self.moment) > 0, True)[table["at"]]]
        columns = table.to_dict()
        columns |= {name: self.moment[columns[name]] for name in ("at", "frame") if name in columns}
        keys = np.stack([columns[name] for name in ("at", "track", "frame") if name in columns])
        firsts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        merged = Tracks(columns)[np.append(firsts, len(table))[1:] - 1].to_dict()
        for name, combine in (("observed", np.maximum), ("probability", np.add)):
            if name in columns:
                merged[name] = combine.reduceat(columns[name], firsts)
        return Tracks(merged | {"time": self.times[merged["frame"]]})


def _has_spots(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether the smoother can draw the signal on any list of cells around a target."""
    if is_gaussian(model):
        return True
    plan = make_plan(model, shape, quiet=True)
    echo = bool(model.geometry.measured) and isinstance(model.signal, PointSignal)
    placed = echo or plan.footprint.placed_by == "position"
    return plan.solver == "fast" and placed and bool(plan.template)


def _times_of(recordings: Sequence[Recording]) -> list[np.ndarray]:
    """Each recording's times. If none has any, their frames are taken to be simultaneous."""
    timed, times = any(recording.times is not None for recording in recordings), []
    for recording in recordings:
        if recording.runs is not None:
            raise InputError(f"{recording.name} holds runs. Give several sensors one run each.")
        if recording.times is None and (timed or recording.frames is None):
            raise InputError(
                f"{recording.name} has no time stamps, so its frames cannot be placed among the "
                "other sensors'. Give every sensor its times, on one clock."
            )
        times.append(
            np.arange(float(recording.frames or 0))
            if recording.times is None
            else recording.times + (recording.epoch - recordings[0].epoch)
        )
    if not timed and len({len(own) for own in times}) > 1:
        raise InputError(
            f"The sensors have {' and '.join(str(len(own)) for own in times)} frames and no time "
            "stamps, so they cannot be simultaneous. Give every sensor its times, on one clock."
        )
    return times


def check_together(models: Sequence[Model]) -> None:
    """Raise unless the models of several sensors describe the same targets."""
    if not models:
        raise InputError("The list of models is empty. Give one for each sensor.")

    def shared_parts(model: Model) -> dict[str, Any]:
        settings = {name: getattr(model.filter, name) for name in _SHARED_SETTINGS}
        changing = any(key.startswith("motion.") for key in model.per_frame or ())
        if changing and len(models) > 1:
            raise InputError("With several sensors, the motion cannot be in per_frame.")
        own = {"amplitude in the state": model.signal.own_entries()}
        return {"motion": model.motion} | own | {f"filter.{k}": v for k, v in settings.items()}

    first, *others = map(shared_parts, models)
    for number, parts in enumerate(others, 2):
        for name, value in parts.items():
            if fingerprint(value) != fingerprint(first[name]):
                raise InputError(
                    f"The models of sensors 1 and {number} differ in their {name}. They describe "
                    "the same targets, so make that the same."
                )
