"""A model for a recording that comes with none."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tiemb_jax._background.magnitudes import from_decibels
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.model_keys import Document, model_from
from tiemb_jax._files.part import Part
from tiemb_jax._files.recording import Recording
from tiemb_jax._learning.document import document_of
from tiemb_jax._learning.echoes import echo_document
from tiemb_jax._learning.given import learnt_with
from tiemb_jax._learning.known import Known, NothingFound, needs_model_file
from tiemb_jax._learning.progress import reached
from tiemb_jax._learning.radar import decibel_of
from tiemb_jax._learning.sample import Sample, later_halves, places_in, sample_at
from tiemb_jax._learning.stretch import examine, shows_magnitudes
from tiemb_jax._maths.pages import free_spare_pages
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.model import Model
from tiemb_jax._pipeline.frames import periods_of, recording_for
from tiemb_jax._pipeline.memory import check_memory
from tiemb_jax._pipeline.whole import cells_in_part, cuts_cells

# In cells: an axis that is shorter cannot hold a spot, and lists sensors or channels.
_LEAST_SIDE = 5
# A polar scan with so many columns is taken to go all the way round.
_WHOLE_TURN = 90


def estimate_model(
    frames: Any,
    changes: Mapping[str, Any] | None = None,
    *,
    axes: str | None = None,
    start: Model | None = None,
) -> Model:
    """Estimate a model of Gaussian spots on a grid from a bounded sample of a recording.

    `frames` and `axes` are as for `track`. `changes` holds the keys of the model file that you
    know, as in `{"grid.spacing": [0.35, 0.35]}`: they are kept, and the rest is estimated to suit
    them. What was assumed is logged at level INFO. If the sample shows no targets, this raises
    `NothingFound`, unless `changes` gives both `signal.width` and `signal.amplitude`.

    With a model to `start` from, its parts are kept, your own too, and their numbers are learnt.
    """
    if start is not None:
        return learnt_with(start, frames, changes or {}, axes)
    reached("sample")
    known = Known(changes or {})
    recording = recording_for(known.model, frames, ranked=known.rank is not None, axes=axes)
    shape = recording.frame_shape
    if set(recording.letters) & set("SV") or min(shape) < _LEAST_SIDE:
        size = " × ".join(map(str, shape))
        raise needs_model_file(
            f"A frame of {recording.name} has {size} values, which is not an image"
        )
    if known.rank not in (None, len(shape)):
        raise InputError(
            f"The settings describe {known.rank} axes, but a frame of {recording.name} has "
            f"{len(shape)}. Correct them, or give --axes."
        )
    check_memory(recording, None)
    changes = dict(known.changes)
    if known.kind == "polar" and "grid.spacing" not in known:
        step = 360 / shape[-1] if shape[-1] >= _WHOLE_TURN else 1.0
        log.info(f"Took the columns to be {step:.3g}° apart. Set grid.spacing if they are not.")
        changes["grid.spacing"] = [step, 1.0]
    part = recording.part if cuts_cells(recording.part) else None
    known = Known(changes if part is None else _in_part(changes, part), len(shape))
    document = _first_document(recording, known)
    free_spare_pages()
    if part is not None and (bad := document["background"].get("bad_cells")) is not None:
        document["background"]["bad_cells"] = part.corner + np.multiply(bad, part.binning)
    model = model_from(document, changes)
    for line in _described(document):
        log.info(line)
    return model


def _in_part(changes: dict[str, Any], part: Part) -> dict[str, Any]:
    """What the user says of a whole recording, as it holds of a part."""
    own = changes | {
        "grid.spacing": np.multiply(changes.get("grid.spacing", 1.0), part.binning).tolist()
    }
    own.pop("grid.cells", None)
    bad = cells_in_part(own.pop("background.bad_cells", None), part)
    return own if bad is None else own | {"background.bad_cells": bad.tolist()}


def _first_document(recording: Recording, known: Known) -> Document:
    """The model of the first stretch that shows targets, together with those after it."""
    name = recording.name
    tried: list[str] = []
    last = None
    places, read = (
        places_in(recording),
        functools.partial(sample_at, recording, periods_of(recording)),
    )
    for number, place in enumerate(places):
        if (sample := read(place)) is None:
            break
        frames, words = sample.frames, sample.words
        if len(frames) < 2 and not tried:
            raise needs_model_file(f"{name} was read as one frame, which shows no motion")
        sample, keys = _as_magnitudes(sample, known)
        strong = known.may_be_magnitudes and len(frames) > 1 and shows_magnitudes(sample, known)
        if strong and (found := echo_document(sample.frames, known)) is not None:
            log.info(f"Estimated a model from {found[1]:,} paths of strong echoes in {words}.")
            return found[0] | {"background": found[0]["background"] | keys}
        later = filter(None, map(read, later_halves(places[number:])))
        others = (_as_decibel(own, keys.get("decibel")) for own in later)
        stretch = examine(sample, others, known, 1 if tried else 3) if len(frames) > 1 else None
        if stretch is not None:
            stretch = stretch._replace(background=dataclasses.replace(stretch.background, **keys))
        if stretch is not None and stretch.learnt is not None:
            part = f", over {stretch.share:.0%} of the view" if stretch.share < 1 else ""
            count, every = stretch.learnt.tracks.states.last.sum(), [words, *stretch.others]
            log.info(f"Estimated a model from {count:,} paths in {', '.join(every)}{part}.")
            return document_of(stretch, known)
        tried.append(words)
        last = stretch or last
    if not tried:
        raise InputError(f"{name} holds no frames.")
    if last is not None and "signal.width" in known and "signal.amplitude" in known:
        log.info(f"Found no targets in {', '.join(tried)}, so their motion and number are guesses.")
        return document_of(last, known)
    reason = "the frames are blank" if last is None else last.reason
    raise NothingFound(
        f"Found no targets in {name} ({', '.join(tried)}): {reason}. If they are very dim or rare, "
        "give their signal.width and signal.amplitude with --set, or give a model file with -c."
    )


def _as_magnitudes(sample: Sample, known: Known) -> tuple[Sample, Document]:
    """The sample as magnitudes if it is a radar's decibels, and the key that says so."""
    frames, decibel = sample.frames, known.background.get("decibel")
    radar = known.kind is not None
    if decibel is None and known.may_be_magnitudes and (radar or frames.ndim == 2):
        decibel = None if shows_magnitudes(sample, known) else decibel_of(frames, radar=radar)
    if decibel is None:
        return sample, {}
    log.info(f"Took the values for logarithms, with {decibel:.3g} for each decibel.")
    return _as_decibel(sample, decibel), {"decibel": float(f"{decibel:.3g}")}


def _as_decibel(sample: Sample, decibel: float | None) -> Sample:
    if decibel is None:
        return sample
    return sample._replace(
        frames=from_decibels(Stack.of(sample.frames), decibel).host(), complex=True
    )


def _described(document: dict[str, Any]) -> Iterator[str]:
    """A line for each section, in the model file's own words."""
    for section in ["grid"] * ("grid" in document) + [
        "signal",
        "noise",
        "motion",
        "birth",
        "background",
    ]:
        keys = (f"{key} {_shown(key, value)}" for key, value in document[section].items())
        yield f"  {section}: {', '.join(keys)}"


def _shown(key: str, value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value).lower()
    if key == "whitening":
        return f"({' × '.join(map(str, np.shape(value)))} weights)"
    if key in ("bad_cells", "components"):
        return f"({len(value):,} listed)"
    if np.size(value) > 4:
        return f"{np.min(value):.3g} to {np.max(value):.3g}"
    return " × ".join(f"{number:.4g}" for number in np.ravel(value))
