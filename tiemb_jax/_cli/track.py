"""`tiemb track`."""

import argparse
from pathlib import Path

from tiemb_jax._cli.channels import track_channels
from tiemb_jax._cli.many import track_many


def run(arguments: argparse.Namespace) -> None:
    """Track one recording into a table, or several into a folder."""
    folder = arguments.output.endswith(("/", "\\")) or Path(arguments.output).is_dir()
    asked = arguments.shared_model or arguments.cluster is not None or arguments.jobs is not None
    if folder or asked or len(arguments.input) > 1:
        track_many(arguments)
    else:
        track_channels(argparse.Namespace(**vars(arguments) | {"input": arguments.input[0]}))
