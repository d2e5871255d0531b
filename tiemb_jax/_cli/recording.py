"""`tiemb track` for one recording."""

import argparse
import itertools
from pathlib import Path
from typing import Any

from tiemb_jax._cli.common import check_outputs, reading_options, save_table
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.fingerprint import content_digest, fingerprint
from tiemb_jax._files.model_file import load_model, parse_change, save_beside
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.text import is_stream
from tiemb_jax._files.tracks import Tracks, joined
from tiemb_jax._learning.known import Known
from tiemb_jax._models.model import Model
from tiemb_jax._models.usable import ignored_keys
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.checkpoint import Checkpoint, as_begun, as_saved
from tiemb_jax._pipeline.closing import filter_tables
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._pipeline.kept_model import KeptModel
from tiemb_jax._pipeline.timeline import SharedTimeline, Timeline
from tiemb_jax._pipeline.to_files import track_to_files
from tiemb_jax._summary.tables import mean_squared_displacement, summarise
from tiemb_jax._track import model_for, no_rows

_LIMITS = "max_gap", "max_jump"


def track_one(arguments: argparse.Namespace) -> tuple[int | None, int]:
    """Track the input, with the given model or one estimated from it.

    Returns the number of its frames, if that is known, and of the tracks.
    """
    named = {"tracks": arguments.output, "online": arguments.online, "ends": arguments.ends}
    named["filtered"] = arguments.filtered
    paths = {name: Path(path) for name, path in named.items() if path is not None}
    inputs = (
        arguments.input,
        arguments.config,
        arguments.times,
        arguments.mask,
        *itertools.chain(*arguments.sensor),
    )
    check_outputs([*map(str, paths.values()), arguments.summary, arguments.msd], inputs)
    changes = changes_of(arguments)
    model = load_model(arguments.config, changes) if arguments.config else None
    recording = opened(arguments, model)
    others = _other_sensors(arguments, changes)
    configure(all_cores=recording.runs is not None)
    identity = _identity(arguments, recording) if arguments.checkpoint else {}
    if model is None:
        model = _estimated(arguments, recording, identity)
    kept: list[Tracks] | None = [] if arguments.summary or arguments.msd else None
    if model is None:
        for name, path in paths.items():
            no_rows(name, recording).save(path)
        count = 0
    else:
        given, model, checkpoint = model, checked(model), None
        if arguments.config and (ignored := ignored_keys(given, model)):
            log.info(ignored)
        model = model if others else as_begun(model, arguments.checkpoint)
        if arguments.false_share is not None and model.filter.false_share is None:
            raise InputError(
                "--false-share needs spots on a [grid], births from birth.rate, and "
                'filter.method = "t-iemb" or "t-imb".'
            )
        limited = any(getattr(arguments, key) is not None for key in _LIMITS)
        if limited and (others or not model.filter.settle):
            raise InputError("--max-gap and --max-jump need one sensor, and filter.settle = true.")
        models, recordings = zip((model, recording), *others, strict=True)
        timeline = SharedTimeline(models, recordings) if others else Timeline(model, recording)
        if arguments.checkpoint:
            as_saved(timeline, arguments.checkpoint)
            identity["model"] = fingerprint(model)
            for number, (own, other) in enumerate(others, 2):
                source = content_digest(arguments.sensor[number - 2][0])
                identity[f"sensor {number}"] = fingerprint((own, source, other.times))
            checkpoint = Checkpoint(
                arguments.checkpoint, identity, filter_tables(timeline, paths), timeline.revised
            )
        count = track_to_files(timeline, paths, checkpoint, not arguments.quiet, kept)
    log.info(f"Wrote {count:,} track{'s' * (count != 1)} to {arguments.output}.")
    if kept is not None:
        tracks = joined(kept or [no_rows("tracks", recording)])
        times = None if others else (recording.part.whole if recording.part else recording).times
        for path, columns_of in (
            (arguments.summary, summarise),
            (arguments.msd, mean_squared_displacement),
        ):
            if path:
                save_table(path, columns_of(tracks, model, times=times))
    return recording.frames, count


def changes_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keys of the model that the flags set."""
    changes = dict(map(parse_change, arguments.set))
    if arguments.moving_only:
        changes["background.method"] = "static"
    flags = {f"filter.{key}": getattr(arguments, key) for key in ("false_share", *_LIMITS)}
    flags["birth.depth"] = arguments.depth
    return changes | {key: value for key, value in flags.items() if value is not None}


def opened(arguments: argparse.Namespace, model: Model | None) -> Recording:
    """The input, read as the flags and any model say."""
    if model is not None:
        return recording_for(checked(model), arguments.input, **reading_options(arguments))
    given, options = Known(changes_of(arguments)), reading_options(arguments)
    return recording_for(given.model, arguments.input, ranked=given.rank is not None, **options)


def _other_sensors(
    arguments: argparse.Namespace, changes: dict[str, Any]
) -> list[tuple[Model, Recording]]:
    """Those of `--sensor`. They take the changes to what all sensors share."""
    if arguments.sensor and not arguments.config:
        raise InputError("With --sensor, the first input needs a model file too. Give it with -c.")
    shared = {k: v for k, v in changes.items() if k.lower().startswith(("motion.", "filter."))}
    sensors = []
    for words in arguments.sensor:
        if len(words) not in (2, 3):
            raise InputError("Write --sensor INPUT MODEL.toml, and then any file of its times.")
        model = checked(load_model(words[1], shared))
        sensors.append((model, recording_for(model, words[0], times=(*words, None)[2])))
    return sensors


def _identity(arguments: argparse.Namespace, recording: Recording) -> dict[str, str]:
    """A digest of each thing about the input that must not change while a job is stopped."""
    reading = (reading_options(arguments) | {"times": recording.times}, recording.frames)
    identity = {"input": content_digest(arguments.input)}
    identity |= {"way of reading the input": fingerprint(reading)}
    return identity | ({"mask": content_digest(arguments.mask)} if arguments.mask else {})


def _estimated(
    arguments: argparse.Namespace, recording: Recording, identity: dict[str, str]
) -> Model | None:
    changes, table, store = changes_of(arguments), Path(arguments.output), None
    path = None if is_stream(table) else table.with_suffix(".model.toml")
    if arguments.checkpoint:
        store = KeptModel(arguments.checkpoint, identity["input"], (identity, changes), path)
    model, _ = model_for(recording, changes, not arguments.quiet, store)
    if model is not None and path is not None:
        if (kept := save_beside(model, path)) is not None:
            log.info(f"The earlier {path} is now {kept}.")
        log.info(f"Saved the model as {path}. To reuse or change it, give it with -c.")
    return model
