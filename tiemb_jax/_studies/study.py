"""The runs of a Monte Carlo study: simulate, filter, and score the estimate after every frame."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.score import online_costs, rows_of
from tiemb_jax._models.footprint import Footprint
from tiemb_jax._models.model import Model, position_names
from tiemb_jax._models.per_frame import check_frame_count
from tiemb_jax._pipeline.assemble import folded_table, online_estimates
from tiemb_jax._pipeline.engine import Chunk, Engine
from tiemb_jax._pipeline.planning import make_plan, with_bank
from tiemb_jax._pipeline.records import Records
from tiemb_jax._studies.simulator import Simulator
from tiemb_jax._studies.truth import draw_truth


@dataclasses.dataclass(frozen=True)
class Study:
    """All that the result of a run depends on, apart from its number. The models are checked."""

    model: Model
    world: Model
    """The model that the truth and the frames are drawn from."""
    truth: Tracks | None
    steps: int
    seed: int

    def costs(self, runs: Sequence[int], scorers: Executor | None = None) -> Iterator[np.ndarray]:
        """The costs [steps, 4] of each run, in order. `scorers` work while the devices filter."""
        simulator = Simulator(self.world, self.seed)
        check_frame_count(self.model, self.steps, "the study")
        # Simulated noise is the model's own, so nothing is measured.
        background = dataclasses.replace(self.model.background, measure_noise=False)
        model = dataclasses.replace(self.model, background=background)
        plan = make_plan(self.model, simulator.plan.frame_shape)
        engine = Engine(model, with_bank(self.model, plan))
        truths: dict[int, Tracks] = {}

        def chunks_of(group: Sequence[int]) -> Iterator[Chunk]:
            truths.update((run, self._truth_of(run)) for run in set(group) - truths.keys())
            return simulator.chunks([truths[r] for r in group], group, self.steps, engine.devices)

        waiting: collections.deque[Future[np.ndarray]] = collections.deque()
        for run, records in engine.many_runs(runs, chunks_of):
            task = self._scoring(engine.plan.footprint, truths.pop(run), records)
            if scorers is None:
                yield online_costs(*task)
                continue
            waiting.append(scorers.submit(online_costs, *task))
            while waiting and (waiting[0].done() or len(waiting) > 4 * engine.group_size):
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)

    def identity(self) -> Any:
        """What names its checkpoints."""
        truth = None if self.truth is None else self.truth.to_dict()
        return self.model, self.world, truth, self.steps, self.seed

    def _truth_of(self, run: int) -> Tracks:
        if self.truth is not None:
            return self.truth
        return draw_truth(self.world, self.steps, seed=self.seed, run=run)

    def _scoring(self, footprint: Footprint, truth: Tracks, records: Records) -> tuple[Any, ...]:
        model = self.model
        axes = position_names(model)
        parts = [
            (span, rows_of(folded_table(model, footprint, table), axes), table["at"])
            for span, table in online_estimates(model, records, self.steps)
        ]
        settings = {name: float(value) for name, value in vars(model.score).items()}
        return (
            rows_of(folded_table(model, footprint, truth), axes),
            parts,
            settings,
            model.filter.trajectories == "alive",
        )
