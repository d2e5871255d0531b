"""The frames that `track` would give the filter: less the scene, and with defects missing."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import loky
import numpy as np

from tiemb_jax._background.level import follower_of, follows, frame_changes, has_defects, levelled
from tiemb_jax._files.open import open_recording
from tiemb_jax._files.recording import Recording
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.model import Model
from tiemb_jax._pipeline.engine import frames_per_chunk
from tiemb_jax._pipeline.guards import checked_frames


class Scene(NamedTuple):
    """What following the scene measures of each of some frames."""

    sigma: Any
    poses: Any


Seen = tuple[Any, Scene | None]


def seen_in_chunks(model: Model, recording: Recording, run: int, first: int) -> Iterator[Seen]:
    """The frames of a run from `first` on."""
    size, dtype = frames_per_chunk(recording.frame_shape), model.filter.precision
    if (follower := follower_of(model, recording)) is None:
        for index, chunk in enumerate(levelled(model, recording).chunks(run, first, size)):
            yield checked_frames(model, chunk, first + index * size, recording.name), None
        return
    rows = follower.frames(run, first)
    while part := list(itertools.islice(rows, size)):
        frames, sigma, poses = map(np.stack, zip(*part, strict=True))
        scene = Scene(np.broadcast_to(sigma, frames.shape).astype(dtype), poses.astype(dtype))
        yield checked_frames(model, frames, first, recording.name), scene
        first += len(part)


def together(parts: Any) -> Seen:
    """Chunks as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def looks_at_scene(model: Model) -> bool:
    """Whether the filter gets more than the frames less a constant."""
    background = model.background
    defects = has_defects(background)
    return background.method in ("auto", "static") or follows(background) or defects


def seen_array(model: Model, frames: Any) -> Seen:
    """All of one run. The scene is found outside the trace, so no gradient passes through that."""
    if not traced((model := known(model), frames)):
        return _on_host(model, frames)
    like = jax.ShapeDtypeStruct(frames.shape, model.filter.precision)
    poses = jax.ShapeDtypeStruct((len(frames), frames.ndim), like.dtype)
    shapes = like, Scene(like, poses) if follows(model.background) else None
    return jax.pure_callback(_elsewhere, shapes, model, frames, vmap_method="sequential")


def _on_host(model: Model, frames: Any) -> Seen:
    model, frames = jax.tree.map(np.asarray, (model, frames))
    letters = "S" if not model.geometry.gridded else "ZYX"[-model.geometry.rank :]
    return together(seen_in_chunks(model, open_recording(frames, axes=f"T{letters}"), 0, 0))


def _elsewhere(model: Model, frames: Any) -> Seen:
    """In this process, the scene's programs would queue behind the one that waits for them."""
    arguments = jax.tree.map(np.asarray, (model, frames))
    return _helper(os.getpid()).submit(_on_host, *arguments).result()


@functools.cache
def _helper(process: int) -> loky.ProcessPoolExecutor:
    """It stays, with its compiled code, and leaves an accelerator's memory to its parent."""
    return loky.ProcessPoolExecutor(1, env={"JAX_PLATFORMS": "cpu"})


def known(model: Model) -> Model:
    """The model with no gradient. Under `grad` alone, that gives back the numbers themselves."""
    model = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if traced(a) else a, model)
    return model if traced(model) else jax.tree.map(np.asarray, model)


def in_scene(model: Model, scene: Scene | None) -> Model:
    """The model with the noise and the drift that were measured in each frame."""
    changes = {} if scene is None else frame_changes(model, *scene)
    return dataclasses.replace(model, per_frame=(model.per_frame or {}) | changes or None)
