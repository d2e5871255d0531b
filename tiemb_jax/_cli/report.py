"""`tiemb report`."""

import argparse
from pathlib import Path

from tiemb_jax._cli.common import check_outputs, reading_options
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import log
from tiemb_jax._files.model_file import load_model, parse_change
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._views.report.page import write_page
from tiemb_jax._views.report.subject import subject_of


def run(arguments: argparse.Namespace) -> None:
    """Write the page, with the model that is given, or was saved beside the tracks."""
    tracks = load_tracks(arguments.tracks)
    truth = load_tracks(arguments.truth) if arguments.truth else None
    saved = Path(arguments.tracks).with_suffix(".model.toml")
    config = arguments.config or (str(saved) if saved.is_file() else None)
    inputs = (arguments.input, arguments.tracks, arguments.truth, arguments.times, config)
    check_outputs([arguments.output], inputs)
    changes = dict(map(parse_change, arguments.set))
    model = load_model(config, changes) if config else None
    if config and not arguments.config:
        log.info(f"Using the model in {config}.")
    recording = recording_for(
        model and checked(model), arguments.input, **reading_options(arguments)
    )
    configure()
    subject = subject_of(
        recording, tracks, truth, model, changes, arguments.run, arguments.start, arguments.stop
    )
    files = {"Tracks": arguments.tracks, "Truth": arguments.truth, "Model": config}
    names = {role: Path(path).name for role, path in files.items() if path}
    size = write_page(subject, arguments.output, names, arguments.cutoff, not arguments.quiet)
    log.info(f"Wrote {arguments.output} ({size / 1e6:.1f} MB). Open it in a web browser.")
