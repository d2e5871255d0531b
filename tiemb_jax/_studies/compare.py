"""Several filters on the same runs."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.text import PathLike
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.comparison import Comparison
from tiemb_jax._metrics.score import Score
from tiemb_jax._models.fields import check_choice
from tiemb_jax._models.model import Model
from tiemb_jax._models.settings import Metric
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._studies.contest import Contest, scenario_of
from tiemb_jax._studies.montecarlo import costs_of, montecarlo

TABLES = ("tracks", "filtered", "online")


def compare(
    filters: Mapping[str, Model | Callable[[Any], Any]],
    scenario: Model | Callable[[int], tuple[Any, Any]],
    truth: Tracks | None = None,
    *,
    runs: int,
    steps: int | None = None,
    seed: int = 0,
    table: str = "tracks",
    metric: Metric | None = None,
    checkpoint: PathLike | None = None,
    cluster: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Score some named filters by T-GOSPA on the same runs, and time them.

    A filter is a `Model`, or any function from the frames of a run to its tracks. It may return
    `Tracks`, a mapping or pandas table of columns, or an array [frames, targets, axes] with NaN
    where a target is absent.

    The `scenario` is a `Model`, whose frames are drawn as in `montecarlo`, or any function from a
    whole number, its seed, to a run's frames and truth.

    `table` is the one that `track` gives for a `Model`: "tracks", "filtered" or "online". A
    function should return the like. The `metric` is by default the `score` of the scenario, or else
    of the first `Model` among the filters. The other arguments are those of `montecarlo`.
    """
    if not isinstance(filters, Mapping) or not filters:
        raise InputError('Give one or more named filters, as in {"ours": model, "mine": function}.')
    for name, own in filters.items():
        if not (isinstance(own, Model) or callable(own)):
            raise InputError(f"The filter {name!r} must be a Model or a function of the frames.")
    models = [own for own in (scenario, *filters.values()) if isinstance(own, Model)]
    if metric is None and not models:
        raise InputError("Give the cutoff of the score, as in metric=Metric(cutoff=3).")
    source, metric = scenario_of(scenario, truth, steps, seed), metric or models[0].score
    contests = [Contest(str(name), own, source, table, metric) for name, own in filters.items()]
    return compared(contests, runs, checkpoint, cluster, progress)


def compared(
    contests: Sequence[Contest],
    runs: int,
    checkpoint: PathLike | None,
    cluster: str | None,
    progress: bool,
    *,
    timed: bool = True,
) -> Comparison:
    """The result of some contests. They are timed one after another on this machine."""
    check_count("runs", runs, 1)
    options: dict[str, Any] = {"checkpoint": checkpoint, "cluster": cluster, "progress": progress}
    scores = {}
    for contest in contests:
        check_choice("table", contest.table, TABLES)
        if len(contests) > 1:
            log.info(contest.name)
        scores[contest.name] = _score(contest, runs, options)
    return Comparison(scores, {own.name: own.seconds(runs) for own in contests if timed})


def _score(contest: Contest, runs: int, options: dict[str, Any]) -> Score:
    model, scenario, online = contest.filter, contest.scenario, contest.table == "online"
    if online and isinstance(model, Model) and isinstance(world := scenario.source, Model):
        # These runs can be drawn and filtered as a batch.
        model = dataclasses.replace(model, score=contest.metric)
        options = options | {"steps": scenario.steps, "seed": scenario.seed, "world": world}
        return montecarlo(model, scenario.truth, runs=runs, **options)
    return Score(costs_of(contest, runs, **options), float(contest.metric.order), online)
