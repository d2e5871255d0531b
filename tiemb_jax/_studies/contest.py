"""The runs of a study whose filter or scenario may be any function."""

import dataclasses
import inspect
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError, TrackingWarning
from tiemb_jax._files.tracks import Tracks, from_positions
from tiemb_jax._metrics.score import score
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import AXES
from tiemb_jax._models.settings import Metric
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._studies.simulate import simulate, steps_of
from tiemb_jax._studies.truth import draw_truth
from tiemb_jax._track import track

# A filter is timed on up to so many runs, and on no more once these seconds are spent.
_TIMED_RUNS, _TIMED_SECONDS = 5, 2.0


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Where the frames and the truth of each run come from."""

    source: Model | Callable[[int], tuple[Any, Any]]
    truth: Tracks | None
    steps: int
    seed: int

    def draw(self, run: int) -> tuple[Any, Tracks]:
        """The frames and the truth of a run."""
        source, truth = self.source, self.truth
        if isinstance(source, Model):
            if truth is None:
                truth = draw_truth(source, self.steps, seed=self.seed, run=run)
            return simulate(source, truth, steps=self.steps, seed=self.seed, run=run), truth
        drawn = source(int(np.random.SeedSequence([self.seed, run]).generate_state(1)[0] >> 1))
        if not isinstance(drawn, tuple | list) or len(drawn) != 2:
            raise InputError("A scenario must return two things: the frames, and the truth.")
        if self.steps and len(drawn[0]) != self.steps:
            raise InputError(
                f"Run {run} of the scenario has {len(drawn[0])} frames, but the study has "
                f"{self.steps}. Give all runs as many."
            )
        return drawn[0], as_tracks(drawn[1], "The scenario's truth", len(drawn[0]))


def scenario_of(source: Any, truth: Tracks | None, steps: int | None, seed: int) -> Scenario:
    """A checked scenario, from a model or from a function of a seed."""
    check_count("seed", seed, 0)
    if isinstance(source, Model):
        return Scenario(source, truth, steps_of(truth, steps), seed)
    if not callable(source):
        raise InputError(f"A scenario is a Model or a function, not a {type(source).__name__}.")
    if truth is not None:
        raise InputError("A scenario that is a function returns its own truth. Give no other.")
    scenario = Scenario(source, None, steps or 0, seed)
    first, again, second = (np.array(scenario.draw(run)[0]) for run in (0, 0, 1))
    if not np.array_equal(first, again, equal_nan=first.dtype.kind in "fc"):
        raise InputError(
            "The scenario gave other frames for the same seed, so the filters would not see the "
            "same noise. Draw all its random numbers from the seed that it is given."
        )
    if np.array_equal(first, second):
        message = "The scenario gave the same frames for two seeds, so its runs are no sample."
        warnings.warn(message, TrackingWarning, stacklevel=3)
    return dataclasses.replace(scenario, steps=len(first))


def as_tracks(result: Any, name: str, steps: int) -> Tracks:
    """A table, from columns or from positions [frames, targets, axes] with NaN where absent."""
    if isinstance(result, Tracks):
        return result
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        return Tracks({"track" if key == "particle" else key: result[key] for key in result})
    shape = getattr(result, "shape", None)
    if shape is not None and len(shape) == 3 and shape[0] == steps and shape[2] <= len(AXES):
        return from_positions(np.asarray(result))
    found = f"is a {type(result).__name__}" if shape is None else f"has shape {shape}"
    raise InputError(
        f"{name} {found}. It must be Tracks, a table with the columns track, frame, x and y, or an "
        f"array [{steps} frames, targets, axes] with NaN where a target is absent."
    )


@dataclasses.dataclass(frozen=True)
class Contest:
    """One filter in a scenario. It has the same methods as a `Study`."""

    name: str
    filter: Model | Callable[[Any], Any]
    scenario: Scenario
    table: str
    metric: Metric

    @property
    def steps(self) -> int:
        return self.scenario.steps

    def identity(self) -> Any:
        """All that the results depend on."""
        source, truth, steps, seed = vars(self.scenario).values()
        parts = (inspect.unwrap(own) if callable(own) else own for own in (self.filter, source))
        return self.name, *parts, truth and truth.to_dict(), steps, seed, self.table, self.metric

    def costs(self, runs: Sequence[int], scorers: Any = None) -> Iterator[np.ndarray]:
        """The costs [steps, 4] of each run, in order."""
        metric: dict[str, Any] = {name: float(value) for name, value in vars(self.metric).items()}
        if self.table == "online" and isinstance(self.filter, Model):
            metric["trajectories"] = self.filter.filter.trajectories
        for run in runs:
            frames, truth = self.scenario.draw(run)
            axes = tuple(axis for axis in AXES if axis in truth.columns)
            truth, tracks = truth[truth["frame"] < self.steps], self._tracks(frames)
            yield score(truth, tracks, steps=self.steps, columns=axes, **metric).costs[0]

    def seconds(self, runs: int) -> float:
        """The median time of a run, after one that may have to compile."""
        self._tracks(self.scenario.draw(0)[0])
        times: list[float] = []
        while len(times) < min(runs, _TIMED_RUNS) and sum(times) < _TIMED_SECONDS:
            frames, began = self.scenario.draw(len(times))[0], time.perf_counter()
            self._tracks(frames)
            times.append(time.perf_counter() - began)
        return float(np.median(times))

    def _tracks(self, frames: Any) -> Tracks:
        if isinstance(self.filter, Model):
            return track(np.asarray(frames), self.filter, table=self.table)
        tracks = as_tracks(self.filter(frames), f"The result of {self.name!r}", self.steps)
        if tracks["frame"].max(initial=0) >= self.steps:
            raise InputError(
                f"The result of {self.name!r} has a frame {tracks['frame'].max()}, but the frames "
                f"count from 0 to {self.steps - 1}."
            )
        if ("at" in tracks.columns) != (self.table == "online"):
            raise InputError(
                f"The study scores the {self.table!r} table, and only an online one has a column "
                f"`at`. Change what {self.name!r} returns, or choose another table."
            )
        return tracks
