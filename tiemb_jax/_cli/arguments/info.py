"""The arguments of `tiemb info`."""

import argparse

from tiemb_jax._cli.arguments.shared import add_reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """say what a recording is taken to be"""
    parser.add_argument("input", metavar="INPUT", help="a file or a folder of frames")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_reading(parser)
