"""Putting a report's data, style and scripts into one file."""

import base64
import hashlib
import html
import json
import string
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax import __version__
from tiemb_jax._background.level import follower_of
from tiemb_jax._errors import Caution, InputError, log
from tiemb_jax._files.model_file import model_text
from tiemb_jax._files.selection import states_of
from tiemb_jax._files.text import PathLike, replacing
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.checks import check_settings
from tiemb_jax._views.plots import COLOURS
from tiemb_jax._views.radar import in_own_axes
from tiemb_jax._views.report import scenery, tables
from tiemb_jax._views.report.film import Film, film_of, sensor_shape
from tiemb_jax._views.report.layout import layout_of
from tiemb_jax._views.report.residual import residual_for
from tiemb_jax._views.report.stamps import Stamps
from tiemb_jax._views.report.subject import Subject
from tiemb_jax._views.scores import PART_COLOURS

ROOM = 23_500_000
"""The bytes that pictures and tables may take, which leaves the whole page under 25 MB."""

_SCRIPTS = ("data.js", "scene.js", "charts.js", "text.js", "player.js")
_STRANGE = (
    "The frames fit better without these tracks than with them. Are the tracks and the model those "
    "of this recording?"
)
_LONGEST_LINE = 300
_LONGEST_MODEL = 50_000


def write_page(
    subject: Subject, path: PathLike, names: Mapping[str, str], cutoff: float | None, progress: bool
) -> int:
    """Write the report, and return its size in bytes. `names` are those of its other files."""
    data = _data(subject, cutoff, progress)
    title = Path(subject.recording.name).name or subject.recording.name
    data |= {"files": dict(names), "version": __version__}
    for note in data["notes"]:
        (log.warning if isinstance(note, Caution) else log.info)(note)
    assets = resources.files(__package__) / "assets"
    script = "\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS)
    page = string.Template((assets / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title),
        style=(assets / "page.css").read_text("utf-8"),
        # With no "<" in it, no text can end the element that holds the data.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with replacing(path) as temporary:
        return temporary.write_bytes(page.encode(errors="replace"))


def _data(subject: Subject, cutoff: float | None, progress: bool) -> dict[str, Any]:
    model, notes = subject.model, list(subject.notes)
    metric = tables.metric_of(subject, cutoff)
    check_settings(**metric)
    given = {"tracks": subject.tracks, "truth": subject.truth}
    sets = {name: states_of(table) for name, table in given.items() if table is not None}
    if "at" in subject.tracks.columns:
        notes.append("The table is online, so these are its filtered states, where at = frame.")
    end = subject.recording.frames
    if stray := np.sum(
        (sets["tracks"]["frame"] < 0) | (sets["tracks"]["frame"] >= (end or np.inf))
    ):
        words = f"{stray:,} states are in frames that the recording lacks. They count from 0."
        notes.append(Caution(words))
    sets = _between(sets, subject.start, subject.stop)
    residual = residual_for(model, subject.recording.frame_shape, sets["tracks"], notes)

    size = sum(len(states) * tables.bytes_per_row(states) for states in sets.values())
    whole = size <= ROOM // 3
    room, extra = (ROOM - size, lambda _: 0) if whole else (ROOM, _row_bytes(sets))
    follower = None if model is None else follower_of(model, subject.recording)
    shape = subject.recording.frame_shape
    stamps = Stamps(model, shape, sets["tracks"])
    film = film_of(
        subject, follower, residual, stamps, room - min(scenery.BYTES, room // 8), extra, progress
    )
    span = range(subject.start, film.stop)
    if residual is not None and residual.explained < 0:
        notes.append(Caution(_STRANGE))
    sets = {
        n: in_own_axes(model, shape, own)
        for n, own in _between(sets, span.start, span.stop).items()
    }
    layout = layout_of(subject, film.side, sets, notes)
    notes += _thinning(subject, film, len(span))
    shown = sets if whole else _only_shown(sets, film, notes)
    counts = {name: tables.counts_of(states, span) for name, states in sets.items()}
    if "existence" in sets["tracks"].columns:
        counts["expected"] = tables.counts_of(sets["tracks"], span, "existence")
    faults = None if residual is None else residual.faults
    return {
        "span": [span.start, span.stop],
        "stills": film.stills,
        "range": _range(film),
        "levelled": model is not None and model.background.method != "none",
        "scenery": scenery.pictures(subject, follower, stamps, faults, span, notes),
        "layout": layout,
        "units": subject.recording.units._asdict() | {"words": str(subject.recording.units)},
        "tables": {name: tables.packed_table(t, layout["origin"]) for name, t in shown.items()},
        "totals": {"tracks": sets["tracks"].count, "states": len(sets["tracks"])},
        "framesPerPoint": tables.frames_per_point(len(span)),
        "counts": counts,
        "score": None if subject.truth is None else tables.scored(subject, metric, span),
        "model": _model_text(subject),
        "colours": {"tracks": COLOURS, "parts": PART_COLOURS},
        "notes": notes,
    }


def _between(sets: dict[str, Tracks], start: int, stop: int | None) -> dict[str, Tracks]:
    return {n: t[(t["frame"] >= start) & (t["frame"] < (stop or np.inf))] for n, t in sets.items()}


def _row_bytes(sets: dict[str, Tracks]) -> Callable[[int], int]:
    """What the rows of one frame add to the page. Thinning may leave each track with one."""
    own = [(np.sort(t["frame"]), tables.bytes_per_row(t[:1])) for t in sets.values()]
    return lambda k: sum(size * int(np.ptp(np.searchsorted(f, [k, k + 1]))) for f, size in own)


def _only_shown(sets: dict[str, Tracks], film: Film, notes: list[str]) -> dict[str, Tracks]:
    """The states in the frames that are shown, and only so many if one frame has too many."""
    if film.stride > 1:
        notes.append("The tables are large, so only the shown frames' states are drawn and listed.")
    numbers = [still["number"] for still in film.stills]
    sets = {name: t[np.isin(t["frame"], numbers)] for name, t in sets.items()}
    most = ROOM // 160
    if len(numbers) == 1 and max(map(len, sets.values())) > most:
        notes.append(f"Only the first {most:,} tracks are drawn.")
        return {name: states[:most] for name, states in sets.items()}
    return sets


def _thinning(subject: Subject, film: Film, frames: int) -> list[str]:
    notes, small = [], "To keep the page small,"
    if film.stride > 1:
        notes.append(
            f"{small} one frame in {film.stride:,} is shown ({len(film.stills):,} of {frames:,}). "
            "Choose a shorter stretch with --start and --stop to see every frame."
        )
    if film.side > 1:
        notes.append(f"{small} each square of {film.side} × {film.side} cells is shown as one.")
    if (merged := tables.frames_per_point(frames)) > 1:
        notes.append(f"Each point of the counts and the score is the mean of {merged:,} frames.")
    if sensor_shape(subject) != subject.recording.frame_shape:
        notes.append("Each sensor gives several values. The pictures show the first.")
    return notes


def _range(film: Film) -> list[float]:
    """The black, the usual value and the white of one grey scale for all the frames."""
    ranges = [own for still in film.stills if (own := still["frame"]["range"])] or [[0, 0, 1]]
    darks, usuals, brights = np.transpose(ranges)
    low, high = np.percentile(darks, 35), np.percentile(brights, 65)
    if high == low:
        low, high = darks.min(), brights.max()
    return [low, np.median(usuals), high if high > low else low + (abs(low) or 1)]


def _model_text(subject: Subject) -> str | None:
    if subject.model is None:
        return None
    try:
        text = model_text(subject.model)
    except InputError:  # A part of it is code.
        parts = vars(subject.model).items()
        text = "\n\n".join(f"{name} = {part!r}" for name, part in parts)
    # A value for each cell must not push the keys after it off the page.
    return _cut("\n".join(_cut(line, _LONGEST_LINE) for line in text.split("\n")), _LONGEST_MODEL)


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]}… (cut short)"
