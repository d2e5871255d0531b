"""`tiemb info`. It needs no JAX."""

import argparse
import json
from typing import Any

import numpy as np

from tiemb_jax._cli.common import reading_options
from tiemb_jax._files.open import layout_of, open_recording
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.stored import sized


def run(arguments: argparse.Namespace) -> None:
    """Print the axes, the size, the type, the units, the times and the notes."""
    options = reading_options(arguments)
    stored, letters = layout_of(arguments.input, arguments.axes, arguments.array)
    channels = stored.shape[letters.index("C")] if "C" in letters else 1
    options["channel"] = 0 if channels > 1 and arguments.channel is None else arguments.channel
    recording = open_recording(arguments.input, **options)
    axes = [
        (a, n) for a, n in zip(letters.replace("K", "C"), stored.shape, strict=True) if a != "1"
    ]
    units = recording.units
    facts: dict[str, Any] = {
        "axes": "".join(axis for axis, _ in axes),
        "size": [size for _, size in axes],
        "type": stored.dtype.name,
        "frames": recording.frames,
        "frame": list(recording.frame_shape),
        "channels": channels,
        "runs": recording.runs,
        "pixel_size_um": [size for size in units[:3] if size] or None,
        "interval_s": units.interval,
        "times": _times(recording),
        "notes": list(recording.notes),
    }
    if arguments.json:
        print(json.dumps(facts))
        return
    words = facts | {"size": sized(facts["size"]), "frame": sized(facts["frame"])}
    del words["pixel_size_um"], words["interval_s"], words["notes"]
    rows = [*words.items(), ("units", str(units) or "not known")]
    for name, value in [*rows, *(("note", note) for note in recording.notes)]:
        if value is not None:
            print(f"{name:<9} {value}")


def _times(recording: Recording) -> str:
    if recording.times is not None:
        steps = np.diff(recording.times if recording.seconds is None else recording.seconds)
        unit = "" if recording.seconds is None else " s"
        return f"uneven, from {steps.min():.4g} to {steps.max():.4g}{unit} apart"
    return "taken to be even" if recording.seconds is None else "even"
