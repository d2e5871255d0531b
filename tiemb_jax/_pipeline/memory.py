"""Refusing at once a recording whose frames are too large for this machine."""

import contextlib
import math
import os
from pathlib import Path

from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._models.model import Model

# The frames that are in hand at a time, and the bytes for each of their values: with a scene that
# is followed or tracks that are settled, with a smooth background, and with the filter alone.
_NEEDS = (16, 120), (32, 16), (4, 30)
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_memory(recording: Recording, model: Model | None) -> None:
    """Raise if tracking would take more memory than there is. With no model, one is estimated."""
    if model is None or model.background.follow or model.filter.settle:
        (frames, size), remedy = _NEEDS[0], "give a model file without background.follow"
    else:
        frames, size = _NEEDS[1 if model.background.method in ("auto", "static") else 2]
        remedy = "use a larger machine"
    per_cell = size * min(frames, recording.frames or frames)
    if (needed := per_cell * math.prod(recording.frame_shape)) > (memory := _memory()):
        shape = " × ".join(map(str, recording.frame_shape))
        raise InputError(
            f"Frames of {shape} need about {needed / 2**30:.3g} GiB, and this machine has "
            f"{memory / 2**30:.3g}, so its limit is {memory // per_cell:,.0f} cells in a frame. "
            f"Give --region or --bin, or {remedy}."
        )


def _memory() -> float:
    """In bytes: the machine's, or its container's. It is infinite if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text("ascii")))
    return min(limit for limit in limits if limit > 0)
