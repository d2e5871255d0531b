"""The arguments of `tiemb export`."""

import argparse

from tiemb_jax._cli.arguments.shared import add_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """convert a track table for another program, or from one"""
    add = parser.add_argument
    add("tracks", metavar="TRACKS.csv", help="a table, or another program's XML or GEFF")
    add(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help=".mat for MATLAB, .xml for the ISBI challenge, .geff, .psv for ADES, or .csv",
    )
    add("--trackmate", action="store_true", help="write .xml as a TrackMate session instead")
    add("--run", type=int, metavar="N", help="which run of a batch to convert")
    add_model(parser, required=False)
    add = parser.add_argument_group("for ADES").add_argument
    add("--station", metavar="CODE", help="the observatory's code")
    add("--submitter", metavar="NAME", help="who submits and measured the positions")
    add("--aperture", type=float, metavar="METRES", help="of the telescope")
    add("--design", default="reflector", help="of the telescope (reflector)")
    add("--detector", choices=("CCD", "CMO"), default="CCD", help="CMO is a CMOS sensor")
    add(
        "--catalog",
        metavar="CODE",
        default="UNK",
        help="of the stars that gave the WCS, as in Gaia3",
    )
