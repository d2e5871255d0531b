"""The command line's grammar. It imports nothing heavy, so that help is instant."""

import argparse
import difflib
import importlib
from typing import Any, NoReturn

from tiemb_jax import __version__

COMMANDS = ("demo", "info", "track", "report", "export", "fit", "simulate", "score", "montecarlo")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a longer flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def parse(words: list[str] | None) -> argparse.Namespace:
    """The arguments of one command, whose name is `command`."""
    parser = _Parser(
        prog="tiemb", description="Find and follow dim targets straight from raw sensor frames."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        add = importlib.import_module(f"{__name__}.{name}").add_arguments
        summary = str(add.__doc__)
        command = commands.add_parser(name, help=summary, description=summary)
        add(command)
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress or notes")
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        command = commands.choices[arguments.command]
        flags = [word.strip("[]") for word in command.format_usage().split() if "--" in word]
        nearest = difflib.get_close_matches(unknown[0], flags, n=1)
        hint = f" (did you mean {nearest[0]}?)" if nearest else ""
        command.error(f"cannot use {' '.join(unknown)}{hint}")
    return arguments
