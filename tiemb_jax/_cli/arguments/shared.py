"""Arguments that several commands take."""

import argparse
import re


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


def add_reading(parser: argparse.ArgumentParser, *, parts: bool = False) -> None:
    """The options of `open_recording`. With `parts`, also those that choose among its cells."""
    add = parser.add_argument_group("reading the input").add_argument
    add(
        "--axes",
        help="its axes: T time, Z slices, Y rows, X columns, S sensors, R runs, C channels",
    )
    add("--array", metavar="NAME", help="which array of the file to read")
    several = "; several as 0,2 or all" * parts
    add(
        "--channel",
        type=_channels if parts else int,
        metavar="N",
        help=f"which channel to read, from 0{several}",
    )
    add("--scale", choices=("linear", "power", "db"), default="linear", help="what its values are")
    add("--saturation", type=float, metavar="VALUE", help="values from this up count as missing")
    add("--no-planes", action="store_true", help="ignore the masks and variances in the file")
    add("--times", metavar="FILE", help="the time of each frame, one on each line")
    add("--pixel-size", type=_sizes, metavar="UM", help="a cell's side in µm, or X,Y,Z")
    add("--interval", type=float, metavar="SECONDS", help="the usual time between frames")
    if parts:
        add = parser.add_argument_group("a part of the input").add_argument
        add("--frames", type=_range, metavar="START:STOP", help="from 0, without the stop")
        add("--region", type=_ranges, metavar="X0:X1,Y0:Y1", help="in cells, likewise")
        add("--mask", metavar="IMAGE", help="track only where this image is not 0")
        add("--bin", type=int, metavar="N", dest="binning", help="take means of N by N cells")


def _range(text: str) -> tuple[int | None, int | None]:
    if not (found := re.fullmatch(r" *(\d*):(\d*) *", text)):
        raise argparse.ArgumentTypeError(f"write a range as 10:50, :50 or 10:, not {text}")
    return int(found[1]) if found[1] else None, int(found[2]) if found[2] else None


def _ranges(text: str) -> list[tuple[int | None, int | None]]:
    return list(map(_range, text.split(",")))


def _sizes(text: str) -> list[float]:
    try:
        return list(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give micrometres as 0.16 or 0.16,0.16,0.5, not {text}"
        ) from None


def _channels(text: str) -> int | str | list[int]:
    if not re.fullmatch(r"all|-?\d+(,\d+)*", text):
        raise argparse.ArgumentTypeError(f"give a number, several as 0,2, or all, not {text}")
    if text == "all":
        return text
    return list(dict.fromkeys(map(int, text.split(",")))) if "," in text else int(text)
