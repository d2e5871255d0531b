"""A recording with the masks and the variances that its file holds beside the frames."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from tiemb_jax._files.recording import Recording

_POWERS = {"variance": 1, "deviation": 2, "weight": -1}


def with_planes(recording: Recording, planes: Mapping[str, tuple[str, Recording]]) -> Recording:
    """`planes` gives a name and values for each kind. Those of one frame serve for all."""
    notes, mask, variance = list(recording.notes), None, None
    if "mask" in planes:
        name, mask = planes["mask"]
        # Conventions differ on whether 1 is good or bad, but most cells are good.
        inverted = np.mean(next(mask.chunks(0, 0, 1)) != 0) > 0.5
        notes.append(f"Left out the cells in which '{name}' is {'0' if inverted else 'not 0'}.")
    if (kind := next((kind for kind in _POWERS if kind in planes), None)) is not None:
        name, stated = planes[kind]
        notes.append(f"Took '{name}' as the {kind} of each value.")

        def variances(run: int, start: int, size: int) -> Iterator[np.ndarray]:
            for values in _like(recording, stated, run, start, size):
                usable = np.where(values > 0, values, np.nan)
                yield usable.astype(np.float32) ** np.float32(_POWERS[kind])

        variance = dataclasses.replace(recording, chunks=variances)

    def chunks(run: int, start: int, size: int) -> Iterator[np.ndarray]:
        none, place = itertools.repeat(None), (run, start, size)
        masks = none if mask is None else _like(recording, mask, *place)
        spreads = none if variance is None else variance.chunks(*place)
        for frames, marks, spread in zip(recording.chunks(*place), masks, spreads, strict=False):
            if marks is not None:
                frames = np.where((marks != 0) != inverted, np.nan, frames)
            yield frames if spread is None else np.where(np.isfinite(spread), frames, np.nan)

    notes[-1] += " Give --no-planes to read the frames alone."
    return dataclasses.replace(recording, chunks=chunks, notes=tuple(notes), variance=variance)


def _like(
    recording: Recording, plane: Recording, run: int, start: int, size: int
) -> Iterator[np.ndarray]:
    """A plane's chunks, as long as those of the recording."""
    if plane.frames == recording.frames:
        return plane.chunks(run if plane.runs else 0, start, size)
    image, frames = next(plane.chunks(0, 0, 1)), recording.frames or 0
    return (image.repeat(min(size, frames - at), axis=0) for at in range(start, frames, size))
