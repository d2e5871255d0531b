"""`tiemb score`. It does not need JAX."""

import argparse
import json

import numpy as np

from tiemb_jax._cli.common import check_outputs, print_table, save_columns
from tiemb_jax._errors import InputError
from tiemb_jax._files.delimited import Table
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._metrics.score import challenge_scores, score


def run(arguments: argparse.Namespace) -> None:
    """Print the metric and its parts."""
    check_outputs([arguments.by_frame], (arguments.truth, arguments.tracks, arguments.time_weights))
    names = arguments.columns and tuple(n.strip().lower() for n in arguments.columns.split(","))
    shared = {"columns": names, "with_dark": arguments.with_dark}
    truth, tracks = load_tracks(arguments.truth), load_tracks(arguments.tracks)
    weights = None
    if arguments.time_weights:
        span = max(table["frame"].max(initial=0) for table in (truth, tracks)) + 1
        weights = _weights(arguments.time_weights, arguments.steps or span)
    result = score(
        truth,
        tracks,
        cutoff=arguments.cutoff,
        order=arguments.order,
        switch_penalty=arguments.switch_penalty,
        steps=arguments.steps,
        runs=arguments.runs,
        time_weights=weights,
        trajectories=arguments.trajectories,
        **shared,
    )
    if arguments.by_frame:
        save_columns(arguments.by_frame, "frame", [({}, result.by_frame())])
    summary = result.summary() | {"frames": result.costs.shape[1]}
    if not result.online:
        gate = arguments.cutoff if arguments.gate is None else arguments.gate
        summary |= challenge_scores(truth, tracks, gate=gate, **shared)
    print(json.dumps(summary)) if arguments.json else print_table([summary])


def _weights(path: str, frames: int) -> np.ndarray:
    """The only column of a table, or the one that is headed "weight"."""
    table = Table(path)
    column = table.column(("weight", "weights", "time_weight", "time_weights"))
    if column is None and table.width != 1:
        raise InputError(
            f"{path} has {table.width} columns of numbers. Give one weight on each line, with a "
            "decimal point, or head the right column 'weight'."
        )
    blocks = (block.numbers([column or 0], complete=True) for block in table.blocks())
    weights = np.concatenate([np.empty((0, 1)), *blocks])[:, 0]
    # An empty cell is a blank line, which would otherwise shift every later weight unseen.
    if len(weights) != frames:
        raise InputError(
            f"{path} has {len(weights)} weights, but there are {frames} frames. "
            "Give one for each, or set the number of frames with --steps."
        )
    return weights
