"""Monte Carlo studies, in blocks of runs that are shared out and saved as they finish."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import loky
import numpy as np
from tqdm import tqdm

from tiemb_jax._errors import InputError
from tiemb_jax._files.fingerprint import fingerprint
from tiemb_jax._files.text import PathLike, replacing
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.score import PARTS, Score
from tiemb_jax._models.model import Model
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._studies.cluster import on_cluster
from tiemb_jax._studies.contest import Contest
from tiemb_jax._studies.simulate import steps_of
from tiemb_jax._studies.study import Study

FORMAT = 1
_BLOCK = 16


def montecarlo(
    model: Model,
    truth: Tracks | None = None,
    *,
    runs: int,
    steps: int | None = None,
    seed: int = 0,
    world: Model | None = None,
    checkpoint: PathLike | None = None,
    cluster: str | None = None,
    progress: bool = False,
) -> Score:
    """The paper's online RMS T-GOSPA of the model's filter, over simulated runs.

    Without `truth`, each run draws its own. Frames come from `world`, by default the model itself.
    A run's noise depends only on `seed` and its number, so studies with one seed compare filters on
    the same noise. Finished runs are kept in the folder `checkpoint`, and are not repeated.
    `cluster` is the address of a Dask scheduler.
    """
    model = checked(model)
    world = model if world is None else checked(world)
    check_count("runs", runs, 1)
    check_count("seed", seed, 0)
    if model.background.method not in ("none", "constant"):
        raise InputError('Simulated frames have no background. Set background.method = "none".')
    if "background.level" in (model.per_frame or {}):
        raise InputError(
            "Simulated frames have no background. Take background.level out of per_frame."
        )
    study = Study(model, world, truth, steps_of(truth, steps), seed)
    costs = costs_of(study, runs, checkpoint, cluster, progress)
    return Score(costs, float(model.score.order), True)


def costs_of(
    study: Study | Contest,
    runs: int,
    checkpoint: PathLike | None,
    cluster: str | None,
    progress: bool,
) -> np.ndarray:
    """The costs [runs, steps, 4] of a study's first runs."""
    store, work = _Store(study, checkpoint), functools.partial(_block, study)
    blocks = [range(first, min(first + _BLOCK, runs)) for first in range(0, runs, _BLOCK)]
    done = {block: costs for block in blocks if (costs := store.load(block)) is not None}
    missing = [block for block in blocks if block not in done]
    finished = sum(map(len, done))
    with tqdm(total=runs, initial=finished, unit="run", desc="Runs", disable=not progress) as bar:
        local = cluster is None or not missing
        results = _locally(study, missing) if local else on_cluster(work, missing, str(cluster))
        for block, costs in results:
            store.save(block, costs)
            done[block] = costs
            bar.update(len(block))
    return np.concatenate([done[block] for block in blocks])


def _block(study: Study | Contest, runs: range) -> np.ndarray:
    return np.stack(list(study.costs(runs)))


def _locally(study: Study | Contest, blocks: list[range]) -> Iterator[tuple[range, np.ndarray]]:
    if not blocks:
        return
    # Scoring holds Python's lock, so it needs processes; they take a second or so to start.
    cores = min(loky.cpu_count(), len(blocks)) if isinstance(study, Study) else 1
    scorers = loky.get_reusable_executor(cores) if cores > 1 and len(blocks) > 2 else None
    costs = study.costs([run for block in blocks for run in block], scorers)
    for block in blocks:
        yield block, np.stack(list(itertools.islice(costs, len(block))))


class _Store:
    """One .npy file for each block, named after the study so that no other can pick it up."""

    def __init__(self, study: Study | Contest, folder: PathLike | None) -> None:
        self.folder, self.steps = None if folder is None else Path(folder), study.steps
        if self.folder is None:
            return
        self.name = fingerprint(study.identity())
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None

    def _path(self, folder: Path, block: range) -> Path:
        return folder / f"runs-v{FORMAT}-{self.name}-{block.start}-{block.stop}.npy"

    def load(self, block: range) -> np.ndarray | None:
        if self.folder is None:
            return None
        try:
            costs = np.load(self._path(self.folder, block), allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None
        return costs if costs.shape == (len(block), self.steps, len(PARTS)) else None

    def save(self, block: range, costs: np.ndarray) -> None:
        if self.folder is not None:
            with replacing(self._path(self.folder, block)) as path:
                np.save(path, costs)
