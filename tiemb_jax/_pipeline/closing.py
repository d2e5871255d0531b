"""The end of a job: leaving out the ghosts, and telling the user what to make of the rest."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from tiemb_jax._errors import log
from tiemb_jax._files.tracks import Parts, Tracks, in_order, joined
from tiemb_jax._maths.pages import free_spare_pages
from tiemb_jax._models.model import Model
from tiemb_jax._pipeline.ghosts import TAIL, Verdict, judged
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.tables import CAUSAL
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._pipeline.whole import adds_columns, in_whole

# The runs of frames that a message names, which fill about a line.
_MOST_NAMED = 12
# The model fits if no more than this share of the residual is in its tail.
_MOST_TAIL = 0.002


def filter_tables(timeline: Timeline, wanted: Collection[str]) -> list[str]:
    """The tables that a job must write, for those that are wanted. Ends are judged by tracks."""
    return list(dict.fromkeys([*["tracks"] * (timeline.revised and "ends" in wanted), *wanted]))


def closed(job: Tracking, tables: dict[str, Parts]) -> dict[str, Parts]:
    """The tables of a finished job as the user gets them, from those that it wrote."""
    timeline = job.timeline
    frames = (timeline.frames or 0) if job.recording.runs is not None else job.done
    if (verdict := _verdict(job, tables.get("tracks"), frames)) is not None:
        tables = {
            name: own if name in CAUSAL else verdict.over(own) for name, own in tables.items()
        }
    free_spare_pages()
    if adds_columns(timeline.given, timeline.source) and not timeline.plan.footprint.shared:
        placed = functools.partial(in_whole, timeline.given, timeline.source)
        tables = {name: functools.partial(_each, placed, own) for name, own in tables.items()}
    return tables


def _each(change: Callable[[Tracks], Tracks], parts: Parts) -> Iterator[Tracks]:
    return map(change, parts())


def _verdict(job: Tracking, parts: Parts | None, frames: int) -> Verdict | None:
    """Which tracks of a finished job to report, or None for all of them."""
    timeline, batch = job.timeline, job.recording.runs is not None
    if timeline.blank:
        log.info(f"Left out {named_frames(timeline.blank)}: blank, missing or a flash.")
    if timeline.follower is not None and not batch:
        if spoilt := timeline.follower.spoilt - timeline.blank:
            log.info(f"Gave little weight to {named_frames(spoilt)}: noisy, or unlike the scene.")
        if unsure := set(timeline.follower.unregistered) - timeline.blank:
            log.info(f"Could not register {named_frames(unsure)}: too little of the scene shows.")
    for fault, numbers in (job.tables.spans.faults if job.tables.spans else {}).items():
        if numbers:
            first = 0 if job.recording.part is None else job.recording.part.first
            log.info(f"{fault} in {named_frames(first + k for k in numbers)}: see `tiemb report`.")
    if (share := job.model.filter.false_share) is None or parts is None:
        return None
    verdict = judged(timeline, parts, frames, float(share), job.progress)
    _count(verdict)
    _warn(job.model, verdict)
    return verdict


def whole_table(job: Tracking, table: str, written: Mapping[str, list[Tracks]]) -> Tracks:
    """One table of a finished job, from the parts of those that it wrote."""
    tables = closed(job, {name: parts.copy for name, parts in written.items()})
    return in_order(joined(list(tables[table]())))


def _count(verdict: Verdict) -> None:
    kept, moving = verdict.kept, verdict.moving
    words = f"Expected false tracks: {verdict.false[kept].sum():.2f} of {kept.sum():,}."
    if weak := np.sum(moving & ~kept):
        words += f" Left out {weak:,} more that clutter could have made (see --false-share)."
    if still := np.sum(~moving):
        words += f" Left out {still:,} that hardly moved."
    log.info(words)


def _warn(model: Model, verdict: Verdict) -> None:
    decoys, moving = verdict.decoys, verdict.moving
    remedy = "If only what moves is a target, give --moving-only."
    if model.background.method == "static":
        remedy = "Mask the cause, or give signal.width and signal.polarity with --set."
    if moving.sum() > 1 and verdict.false[moving].mean() > 0.5:
        log.warning(
            "Decoys with no targets give about as many tracks as the recording, so most of its "
            f"{moving.sum():,} are clutter. {remedy}"
        )
    elif decoys.tail > _MOST_TAIL:
        log.warning(
            f"The model does not fit: away from the tracks, {decoys.tail:.1%} of the frame is over "
            f"{TAIL:.0f} deviations out, where noise has 0.006%. Look at the residual in "
            f"`tiemb report`. {remedy}"
        )
    if decoys.opposite:
        other = "dark" if getattr(model.signal, "sign", 1) > 0 else "bright"
        log.warning(
            f"There are plain {other} spots too, which were not tracked. If they are targets, run "
            "again with --set signal.polarity=both."
        )
    if len(moving) and not verdict.kept.any():
        log.warning(
            "Found no targets that clutter could not have made. --false-share 1 reports all that "
            "move."
        )
    elif not len(moving):
        log.warning(
            "Found no targets: nothing with the model's width, amplitude and motion lasted long "
            "enough to tell it from noise. Check those in the model file."
        )


def named_frames(frames: Iterable[int]) -> str:
    """As in "frames 3, 7 to 9"."""
    numbers = np.array(sorted(frames))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    more = sum(map(len, runs[_MOST_NAMED:]))
    listed = ", ".join(words[:_MOST_NAMED]) + f" and {more:,} more" * bool(more)
    return f"frame{'s' * (len(numbers) > 1)} {listed}"
