"""`tiemb track` for several channels of one recording."""

import argparse
from pathlib import Path

from tiemb_jax._cli.common import check_outputs, save_joined
from tiemb_jax._cli.recording import track_one
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.open import layout_of
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._files.text import is_stream
from tiemb_jax._pipeline.tables import CAUSAL

FURTHER_TABLES = ("summary", "msd", "online", "ends", "filtered")


def track_channels(arguments: argparse.Namespace) -> tuple[int | None, int]:
    """`track_one` for each channel that is asked for. Several are then joined, each table apart."""
    if not isinstance(channels := arguments.channel, list | str):
        return track_one(arguments)
    stored, letters = layout_of(arguments.input, arguments.axes, arguments.array)
    axis = letters.find("C" if "C" in letters else "K")
    count = 1 if axis < 0 else min(stored.shape[axis], 3 if letters[axis] == "K" else 1 << 30)
    channels = list(range(count)) if isinstance(channels, str) else channels
    if max(channels) >= count or min(channels) < 0:
        raise InputError(f"--channel is out of range: {stored.name} has channels 0 to {count - 1}.")
    paths = {
        name: path for name in ("output", *FURTHER_TABLES) if (path := getattr(arguments, name))
    }
    check_outputs(paths.values(), (arguments.input, arguments.config))
    if any(map(is_stream, paths.values())):
        raise InputError("Each channel gets files of its own, so the outputs must be files.")
    parts, steps, total = {}, [0], 0
    for channel in channels:
        log.info(f"Channel {channel}:")
        own = {
            n: str(Path(p).with_suffix(f".c{channel}{Path(p).suffix}")) for n, p in paths.items()
        }
        saved = arguments.checkpoint and str(Path(arguments.checkpoint) / f"c{channel}")
        changes = own | {"channel": channel, "checkpoint": saved}
        frames, found = track_one(argparse.Namespace(**vars(arguments) | changes))
        tables = (load_tracks(own[name]) for name in ("output", *CAUSAL) if name in own)
        steps.append(steps[-1] + 1 + max(int(t["track"].max(initial=-1)) for t in tables))
        parts[str(channel)], total = own, total + found
    for name, path in paths.items():
        save_joined(path, "channel", {key: own[name] for key, own in parts.items()}, steps[:-1])
    log.info(f"Joined the {total:,} tracks of {len(parts)} channels in {arguments.output}.")
    return frames, total
