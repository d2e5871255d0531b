"""The arguments of `tiemb montecarlo`."""

import argparse

from tiemb_jax._cli.arguments.shared import add_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """simulate, track and score many runs"""
    add = parser.add_argument
    add_model(parser, required=True)
    add("--truth", metavar="TRUTH.csv", help="the targets; by default each run draws its own")
    add("--steps", type=int, metavar="K", help="frames in a run; by default the truth's")
    add("--runs", type=int, metavar="N", default=100, help="(100)")
    add("--seed", type=int, metavar="N", default=0, help="with its number, fixes a run's noise")
    add(
        "--sweep",
        metavar="SECTION.KEY=A,B",
        action="append",
        default=[],
        help="try each value, on the same noise; several sweeps give every combination",
    )
    add(
        "--compare",
        metavar="'KEY=A KEY=B'",
        action="append",
        default=[],
        help="one filter to compare on the same noise, as changes to the model; may be repeated",
    )
    add(
        "--filter",
        metavar="FILE.py:FUNCTION",
        action="append",
        default=[],
        help="also score your function from frames to tracks, on the same frames; may be repeated",
    )
    add("--scenario", metavar="FILE.py:FUNCTION", help="your function of a seed: frames and truth")
    add(
        "--table",
        choices=("online", "tracks", "filtered"),
        default="online",
        help="score the whole estimate after each frame (the default), the last, or causal states",
    )
    add("--world", metavar="MODEL.toml", help="draw the frames from this model instead")
    add("-o", "--output", metavar="RUNS.csv", help="save the result of each run")
    add("--by-frame", metavar="FILE.csv", help="save the error at each frame")
    add("--latex", metavar="TABLE.tex", help="save the results as a LaTeX table")
    add("--plot", metavar="PLOT.png", help="draw the errors over time, and the paired differences")
    add("--checkpoint", metavar="FOLDER", help="keep finished runs here, and do not repeat them")
    add("--cluster", metavar="ADDRESS", help="send the runs to this Dask scheduler")
    add("--json", action="store_true", help="print one JSON object")
