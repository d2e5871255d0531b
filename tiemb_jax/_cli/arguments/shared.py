"""Arguments that several commands take."""

import argparse


def add_model(parser: argparse.ArgumentParser, *, required: bool) -> None:
    """`-c` and `--set`."""
    parser.add_argument("-c", "--config", metavar="MODEL.toml", required=required, help="the model")
    parser.add_argument(
        "--set",
        metavar="SECTION.KEY=VALUE",
        action="append",
        default=[],
        help="change a key of the model; may be repeated",
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """The options of `open_recording`."""
    add = parser.add_argument_group("reading the input").add_argument
    add(
        "--axes",
        help="its axes: T time, Z slices, Y rows, X columns, S sensors, R runs, C channels",
    )
    add("--array", metavar="NAME", help="which array of the file to read")
    add("--channel", type=int, metavar="N", help="which channel to read, from 0")
    add("--scale", choices=("linear", "power", "db"), default="linear", help="what its values are")
    add("--saturation", type=float, metavar="VALUE", help="values from this up count as missing")
    add("--no-planes", action="store_true", help="ignore the masks and variances in the file")
    add("--times", metavar="FILE", help="the time of each frame, one on each line")
