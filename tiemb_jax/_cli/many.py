"""`tiemb track` for several recordings."""

import argparse
import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path
from typing import Any

import loky
from tqdm import tqdm

from tiemb_jax._cli.batch import SHARED_MODEL, SUMMARY, Job, Outcome, jobs_of
from tiemb_jax._cli.channels import FURTHER_TABLES
from tiemb_jax._cli.common import check_outputs, save_joined, save_rows
from tiemb_jax._cli.recording import changes_of, opened
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.model_file import load_model, save_model
from tiemb_jax._files.tracks import as_text
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._studies.cluster import on_cluster
from tiemb_jax._track import model_for


def track_many(arguments: argparse.Namespace) -> None:
    """Track each input that is not yet done, and write a table of what became of all."""
    folder, jobs = Path(arguments.output), _checked_jobs(arguments)
    if arguments.shared_model and not arguments.config:
        if isinstance(arguments.channel, list | str):
            raise InputError("--shared-model estimates one model. Give it one channel at a time.")
        path = str(_shared_model(jobs, folder.resolve() / SHARED_MODEL))
        for job in jobs:
            job.arguments.config = path
    outcomes = {job.name: found for job in jobs if (found := job.earlier()) is not None}
    if outcomes:
        log.info(f"{len(outcomes):,} of {len(jobs):,} recordings are done already.")
    waiting = [job for job in jobs if job.name not in outcomes]
    if arguments.cluster is None or not waiting:
        results = _locally(waiting, arguments.jobs or loky.cpu_count())
    else:
        results = on_cluster(Job.run, waiting, arguments.cluster, _killed)
    bar = tqdm(results, "Tracking", len(waiting), unit="recording", disable=arguments.quiet)
    try:
        for job, outcome in bar:
            outcomes[job.name] = outcome
            for level, note in outcome.notes:
                log.log(level, f"{job.name}: {note}")
            if outcome.error:
                log.warning(f"{job.name} failed: {outcome.error}")
    finally:
        _save_summary(folder / SUMMARY, jobs, outcomes)
    done = [job for job in jobs if not outcomes[job.name].error]
    for name in FURTHER_TABLES:
        if path := getattr(arguments, name):
            save_joined(path, "recording", {job.name: getattr(job.arguments, name) for job in done})
    words = f"Tracked {len(done):,} of {len(jobs):,} recordings. See {folder / SUMMARY}."
    if len(done) < len(jobs):
        raise InputError(f"{words} The same command tries only the others again.")
    log.info(words)


def _checked_jobs(arguments: argparse.Namespace) -> list[Job]:
    folder, jobs = Path(arguments.output), list(jobs_of(arguments))
    if arguments.sensor:
        raise InputError("--sensor adds to one recording. Give one input, and a table for -o.")
    if folder.is_file() or (folder.suffix.lower() == ".csv" and not folder.is_dir()):
        raise InputError(
            f"Each input gets a table of its own, so -o must name a folder, not {folder}. If the "
            "files are the frames of one recording, give the folder that holds them."
        )
    if arguments.jobs is not None:
        check_count("--jobs", arguments.jobs, 1)
    if arguments.config:
        load_model(arguments.config, changes_of(arguments))
    try:
        (folder / "finished").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    outputs = [str(folder / SUMMARY), *(getattr(arguments, name) for name in FURTHER_TABLES)]
    outputs += [getattr(job.arguments, n) for job in jobs for n in ("output", *FURTHER_TABLES)]
    check_outputs(outputs, [*arguments.input, arguments.config, arguments.times, arguments.mask])
    return jobs


def _shared_model(jobs: list[Job], path: Path) -> Path:
    """The model of the first recording that shows targets. One from an earlier command is kept."""
    if path.exists():
        log.info(f"Using {path}. Delete it to estimate the model again.")
        return path
    configure()
    for job in jobs:
        try:
            model, _ = model_for(opened(job.arguments, None), changes_of(job.arguments))
        except InputError as error:
            log.info(f"{job.name} gives no model: {error}")
            continue
        if model is not None:
            save_model(model, path)
            log.info(f"Saved the model of {job.name} as {path}.")
            return path
    raise InputError("No recording gives a model to share. Give one with -c.")


def _locally(jobs: list[Job], count: int) -> Iterator[tuple[Job, Outcome]]:
    """Each job in a process that is not this one, so that even a crash stops no other."""
    count = min(count, len(jobs))
    if not count:
        return
    cores = str(max(loky.cpu_count() // count, 1))
    settings = dict.fromkeys(("LOKY_MAX_CPU_COUNT", "PJRT_NPROC"), cores)
    with contextlib.ExitStack() as stack:
        if os.environ.get("TIEMB_CACHE") == "":  # The workers share what one has compiled.
            settings["TIEMB_CACHE"] = stack.enter_context(tempfile.TemporaryDirectory())
        while jobs:
            finished = set()
            for job, outcome in _in_processes(jobs, count, settings):
                finished.add(job.name)
                yield job, outcome
            # A crash ends them all. Those that were running are tried again one by one.
            jobs = [job for job in jobs if job.name not in finished]
            for job in jobs[:count]:
                alone = list(_in_processes([job], 1, settings))
                yield from alone or [(job, _killed(job))]
            jobs = jobs[count:]


def _in_processes(
    jobs: list[Job], count: int, settings: dict[str, str]
) -> Iterator[tuple[Job, Outcome]]:
    workers = loky.ProcessPoolExecutor(count, env=settings)
    try:
        futures = {workers.submit(Job.run, job): job for job in jobs}
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenExecutor):
                yield futures[future], future.result()
    finally:
        workers.shutdown(kill_workers=True)


def _killed(_: Job) -> Outcome:
    return Outcome(error="Its process died, probably for lack of memory. Try --jobs 1.")


def _save_summary(path: Path, jobs: list[Job], outcomes: dict[str, Outcome]) -> None:
    def row(job: Job) -> list[Any]:
        if (outcome := outcomes.get(job.name)) is None:
            return [as_text(job.name), "not run", *[None] * 5]
        warned = " ".join(note for level, note in outcome.notes if level >= logging.WARNING)
        status, table = ("failed", "") if outcome.error else ("done", job.arguments.output)
        message = as_text(outcome.error or warned)
        return [as_text(job.name), status, *outcome[:3], as_text(Path(table).name), message]

    names = ["recording", "status", "frames", "tracks", "seconds", "table", "message"]
    save_rows(path, names, map(row, jobs))
