"""The arguments of `tiemb track`."""

import argparse

from tiemb_jax._cli.arguments.shared import add_model, add_reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """find the tracks in a recording, or in many"""
    add = parser.add_argument
    add("input", metavar="INPUT", nargs="+", help="a file or a folder of frames, or several")
    add_model(parser, required=False)
    add(
        "-o",
        "--output",
        metavar="TRACKS.csv",
        required=True,
        help="the final estimate; for several inputs, a folder",
    )
    add("--online", metavar="ESTIMATES.csv", help="the whole causal estimate after every frame")
    add("--filtered", metavar="STATES.csv", help="only its newest states, written as they come")
    add("--ends", metavar="ENDS.csv", help="the distribution of each track's last frame")
    add("--summary", metavar="SUMMARY.csv", help="each track's brightness, speed and diffusion")
    add("--msd", metavar="MSD.csv", help="the mean squared displacement, without drift")
    add("--checkpoint", metavar="FOLDER", help="save the job here as it goes, and resume from it")
    add("--moving-only", action="store_true", help="track only what moves against the scene")
    add(
        "--false-share",
        type=float,
        metavar="SHARE",
        help="the expected share of false tracks to allow (0.05 with no -c); 1 reports all",
    )
    add("--max-gap", type=int, metavar="FRAMES", help="the most dark frames that a link may cross")
    add(
        "--max-jump",
        type=float,
        metavar="DISTANCE",
        help="the furthest that a link may reach, in the table's units",
    )
    add(
        "--depth",
        type=int,
        metavar="FRAMES",
        help="look for targets that take so many frames to show; more is slower, and 1 is off",
    )
    add(
        "--sensor",
        metavar="FILE",
        nargs="+",
        action="append",
        default=[],
        help="another sensor of the same targets, as INPUT MODEL.toml [TIMES]; may be repeated",
    )
    add_reading(parser, parts=True)
    add = parser.add_argument_group("several inputs").add_argument
    add("--shared-model", action="store_true", help="estimate one model, and track all with it")
    add("--jobs", type=int, metavar="N", help="how many to track at once (one for each core)")
    add("--cluster", metavar="ADDRESS", help="send them to this Dask scheduler")
