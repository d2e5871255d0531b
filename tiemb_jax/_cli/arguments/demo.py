"""The arguments of `tiemb demo`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """track a simulated movie of targets too dim to see, and write its report"""
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", default="tiemb-demo", help="for the results"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument(
        "--paper", action="store_true", help="the paper's four crossing targets, with its model"
    )
