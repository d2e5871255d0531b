"""T-GOSPA of track tables, and its summary over frames and runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.challenge import Tally, tally
from tiemb_jax._metrics.checks import check_frame_limit, check_settings
from tiemb_jax._metrics.online import online_tgospa
from tiemb_jax._metrics.rows import Costs, Rows
from tiemb_jax._metrics.tgospa import tgospa

PARTS = Costs._fields


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """T-GOSPA and its four parts. Each figure is a p-th root of a mean over runs.

    `costs` [runs, frames, 4] holds the p-th powers of localisation, missed, false and switch. They
    are summed over frames, or, for `online` estimates, averaged as in the paper's RMS figures.
    """

    costs: np.ndarray
    order: float
    online: bool = False

    def _by_run(self) -> np.ndarray:
        return self.costs.mean(axis=1) if self.online else self.costs.sum(axis=1)

    def _root(self, costs: np.ndarray) -> dict[str, np.ndarray]:
        columns = {"total": costs.sum(axis=-1)} | {p: costs[..., i] for i, p in enumerate(PARTS)}
        return {name: values ** (1 / self.order) for name, values in columns.items()}

    @property
    def total(self) -> float:
        """The metric."""
        return self.summary()["total"]

    def summary(self) -> dict[str, float]:
        """`total`, its parts and, with several runs, the `standard_error` of the total."""
        costs = self._by_run()
        summary = {name: float(value) for name, value in self._root(costs.mean(axis=0)).items()}
        if len(costs) > 1:
            slope = self.order * summary["total"] ** (self.order - 1)
            error = costs.sum(axis=1).std(ddof=1) / len(costs) ** 0.5
            summary["standard_error"] = float(error / slope) if slope else 0.0
        return summary

    def by_frame(self) -> dict[str, np.ndarray]:
        """`total` and its parts in each frame."""
        return self._root(self.costs.mean(axis=0))

    def by_run(self) -> dict[str, np.ndarray]:
        """`total` and its parts for each run."""
        return self._root(self._by_run())

    def __repr__(self) -> str:
        return f"<Score: {', '.join(f'{k} {v:.4g}' for k, v in self.summary().items())}>"


def score(
    truth: Tracks,
    tracks: Tracks,
    *,
    cutoff: float,
    order: float = 2,
    switch_penalty: float = 1,
    steps: int | None = None,
    runs: int | None = None,
    time_weights: ArrayLike | None = None,
    trajectories: str = "all",
    columns: tuple[str, ...] | None = None,
    with_dark: bool = False,
) -> Score:
    """The T-GOSPA metric with parameters c, p and γ. With no switch penalty it is GOSPA.

    Distances are over `columns`, by default those of x, y and z that both tables have. `steps` is
    the number of frames, by default up to the last in either table. A column `run` gives a mean
    over the runs from the first to the last in either table, or over `runs` of them from 0. A
    column `at` gives the paper's online form, for "all" or "alive" `trajectories`. Rows that are
    marked `dark` are left out of both tables, unless they are scored `with_dark`.
    """
    online = "at" in tracks.columns
    if trajectories not in ("all", "alive") or (trajectories == "alive" and not online):
        raise InputError('trajectories must be "all", or "alive" for a table with a column `at`.')
    if online and time_weights is not None:
        raise InputError("The online form has no time weights. Score the final tracks instead.")
    weights = None if time_weights is None else np.asarray(time_weights)
    columns = columns or shared_axes(truth, tracks)
    if steps is None:
        last = [truth["frame"], tracks["at" if online else "frame"]]
        steps = int(np.concatenate(last).max(initial=0)) + 1 if weights is None else weights.size
        check_frame_limit(steps)
    metric: dict[str, Any] = {"cutoff": cutoff, "order": order, "switch_penalty": switch_penalty}
    costs = []
    for own_truth, own in split_runs(lit_rows(truth, with_dark), lit_rows(tracks, with_dark), runs):
        sets = rows_of(own_truth, columns), rows_of(own, columns)
        if online:
            alive = trajectories == "alive"
            costs.append(online_tgospa(*sets, own["at"], frames=steps, alive=alive, **metric))
        else:
            costs.append(tgospa(*sets, frames=steps, time_weights=weights, **metric))
    return Score(np.array(costs).transpose(0, 2, 1), float(order), online)


def challenge_scores(
    truth: Tracks,
    tracks: Tracks,
    *,
    gate: float = 5.0,
    columns: tuple[str, ...] | None = None,
    with_dark: bool = False,
) -> dict[str, float]:
    """The particle tracking challenge's `alpha`, `beta`, `jaccard`, `jaccard_tracks` and `rmse`.

    Positions match if they are within the `gate`. Runs are pooled, and the rest is as for `score`.
    """
    if "at" in tracks.columns:
        raise InputError("The challenge has no online form. Score the final tracks instead.")
    check_settings(gate, 1, 0)
    columns = columns or shared_axes(truth, tracks)
    runs = split_runs(lit_rows(truth, with_dark), lit_rows(tracks, with_dark), None)
    tallies = [tally(rows_of(true, columns), rows_of(own, columns), gate) for true, own in runs]
    return Tally._make(map(sum, zip(*tallies, strict=True))).measures(gate)


def shared_axes(truth: Tracks, tracks: Tracks) -> tuple[str, ...]:
    """Those of x, y and z that both tables have."""
    return tuple(a for a in "xyz" if a in truth.columns and a in tracks.columns) or ("x",)


def lit_rows(table: Tracks, with_dark: bool) -> Tracks:
    """The rows that are scored."""
    marked = not with_dark and "dark" in table.columns and table["dark"].dtype.kind in "biuf"
    return table[~(table["dark"] >= 0.5)] if marked else table


def rows_of(tracks: Tracks, columns: tuple[str, ...]) -> Rows:
    """A table as the metrics take it."""
    for name in columns:
        if name not in tracks.columns:
            raise InputError(f"A table has no column '{name}', only {', '.join(tracks.columns)}.")
    return Rows(tracks["track"], tracks["frame"], np.stack([tracks[n] for n in columns], axis=1))


def split_runs(truth: Tracks, tracks: Tracks, count: int | None) -> list[tuple[Tracks, Tracks]]:
    """Each run's tables. A run between the first and the last is scored even if it has no rows."""
    numbered = [table["run"] for table in (truth, tracks) if "run" in table.columns]
    numbers = np.unique(np.concatenate([*numbered, np.zeros(0, int)]))
    if count is not None:
        least = numbers.max(initial=0) + 1
        if not isinstance(count, int | np.integer) or count < least or numbers.min(initial=0) < 0:
            raise InputError(f"Runs count from 0, so there are at least {least}, not {count!r}.")
        numbers = np.arange(count)
    if len(numbers) > 1 and "run" not in tracks.columns:
        raise InputError("There are several runs, but the tracks have no column `run`.")
    if len(numbers) < 2:
        return [(truth, tracks)]
    numbers = np.arange(numbers[0], numbers[-1] + 1) if np.ptp(numbers) < 1e6 else numbers

    def split(table: Tracks) -> list[Tracks]:
        if "run" not in table.columns:
            return [table] * len(numbers)
        order = np.argsort(table["run"], kind="stable")
        return [
            table[i] for i in np.split(order, np.searchsorted(table["run"][order], numbers[1:]))
        ]

    return list(zip(split(truth), split(tracks), strict=True))


def online_costs(
    truth: Rows,
    parts: list[tuple[range, Rows, np.ndarray]],
    settings: dict[str, float],
    alive: bool,
) -> np.ndarray:
    """The online costs [frames, 4] of estimates that come in parts, each for a range of `at`."""
    costs = []
    for span, rows, at in parts:
        part = online_tgospa(truth, rows, at, frames=span.stop, alive=alive, **settings)
        costs.append(np.array(part).T[span.start :])
    return np.concatenate(costs)
