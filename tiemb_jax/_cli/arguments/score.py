"""The arguments of `tiemb score`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """measure any tracker's table against the truth, by T-GOSPA and the challenge's measures"""
    add = parser.add_argument
    add("truth", metavar="TRUTH.csv")
    add("tracks", metavar="TRACKS.csv")
    add("--cutoff", type=float, metavar="C", required=True, help="the largest error of a match")
    add("--order", type=float, metavar="P", default=2.0, help="the exponent (2)")
    add("--switch-penalty", type=float, metavar="G", default=1.0, help="(1); 0 gives GOSPA")
    add("--gate", type=float, metavar="E", help="of alpha, beta and Jaccard; by default the cutoff")
    add("--with-dark", action="store_true", help="score the rows that are marked dark too")
    add("--steps", type=int, metavar="K", help="frames; by default up to the last in either table")
    add("--runs", type=int, metavar="N", help="runs from 0; by default those that the tables span")
    add("--time-weights", metavar="FILE", help="the weight of each frame, one on each line")
    add("--columns", metavar="X,Y", help="those that distances are over; by default x, y and z")
    add("--trajectories", choices=("all", "alive"), default="all", help="of an online table")
    add("--consistency", action="store_true", help="also compare the errors with the sigmas: NEES")
    add("--bound", metavar="MODEL.toml", help="and with this model's posterior Cramér-Rao bound")
    add("--causal", action="store_true", help="take the bound of a filter, not of a smoother")
    add("--by-frame", metavar="FILE.csv", help="save the metric of each frame")
    add("--json", action="store_true", help="print one JSON object")
