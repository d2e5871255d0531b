"""`tiemb score`. Only the bound needs JAX."""

import argparse
import functools
import json
from typing import Any

import numpy as np

from tiemb_jax._cli.common import check_outputs, print_table, save_columns
from tiemb_jax._errors import InputError
from tiemb_jax._files.delimited import Table
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.consistency import consistency
from tiemb_jax._metrics.score import challenge_scores, score


def run(arguments: argparse.Namespace) -> None:
    """Print the metric and its parts."""
    inputs = arguments.truth, arguments.tracks, arguments.time_weights, arguments.bound
    check_outputs([arguments.by_frame], inputs)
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
    honesty, curves = _consistency(arguments, truth, tracks)
    if arguments.by_frame:
        frames = result.costs.shape[1]
        curves = {k: np.append(v, np.full(frames, np.nan))[:frames] for k, v in curves.items()}
        save_columns(arguments.by_frame, "frame", [({}, result.by_frame() | curves)])
    summary = result.summary() | {"frames": result.costs.shape[1]}
    if not result.online:
        gate = arguments.cutoff if arguments.gate is None else arguments.gate
        summary |= challenge_scores(truth, tracks, gate=gate, **shared)
    summary |= {name: value if np.isfinite(value) else None for name, value in honesty.items()}
    print(json.dumps(summary)) if arguments.json else print_table([summary])


def _consistency(
    arguments: argparse.Namespace, truth: Tracks, tracks: Tracks
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The figures of `consistency`, overall and by frame, if they are asked for."""
    if not (arguments.consistency or arguments.bound):
        return {}, {}
    bound = None
    if arguments.bound:
        from tiemb_jax._files.model_file import load_model
        from tiemb_jax._studies.bound import cramer_rao_bound

        smoothed = not (arguments.causal or "at" in tracks.columns)
        bound = cramer_rao_bound(load_model(arguments.bound), truth, smoothed=smoothed)
    figures = functools.partial(consistency, truth, tracks, cutoff=arguments.cutoff, bound=bound)
    return figures(), figures(by_frame=True)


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
