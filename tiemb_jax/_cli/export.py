"""`tiemb export`. It needs JAX only to read a model."""

import argparse
from pathlib import Path

from tiemb_jax._cli.common import check_outputs
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.ades import save_ades
from tiemb_jax._files.exports import save_geff, save_isbi, save_matlab, save_trackmate
from tiemb_jax._files.selection import in_run
from tiemb_jax._files.tables import load_tracks


def run(arguments: argparse.Namespace) -> None:
    """Write the table in the format that the output's suffix names."""
    output, suffix = arguments.output, Path(arguments.output).suffix.lower()
    if suffix not in (".xml", ".mat", ".psv", ".geff", ".csv"):
        raise InputError(
            f"Cannot tell the format of {output}. End it with .xml, .mat, .geff, .psv or .csv."
        )
    if arguments.trackmate and suffix != ".xml":
        raise InputError("--trackmate writes XML. End the output's name with .xml.")
    if arguments.set and not arguments.config:
        raise InputError("--set changes a model. Give one with -c.")
    check_outputs([output] * (suffix != ".geff"), (arguments.tracks, arguments.config))
    tracks = load_tracks(arguments.tracks)
    if arguments.run is not None:
        if "run" not in tracks.columns:
            raise InputError(f"{arguments.tracks} has no column 'run'. Leave out --run.")
        tracks = in_run(tracks, arguments.run)
    if suffix == ".psv":
        if None in (arguments.station, arguments.submitter, arguments.aperture):
            raise InputError("ADES needs --station, --submitter and --aperture.")
        keys = "station", "submitter", "aperture", "design", "detector", "catalog"
        save_ades(tracks, output, **{key: getattr(arguments, key) for key in keys})
    elif suffix == ".csv":
        tracks.save(output)
    elif suffix == ".mat":
        if arguments.config:
            log.info("A MAT file keeps the table's units, so the model is not used.")
        save_matlab(tracks, output)
    else:
        model = None
        if arguments.config:
            from tiemb_jax._files.model_file import load_model, parse_change

            model = load_model(arguments.config, dict(map(parse_change, arguments.set)))
        if "at" in tracks.columns:
            log.info("This is an online table. Writing its filtered states, where at = frame.")
        save = (
            save_geff if suffix == ".geff" else save_trackmate if arguments.trackmate else save_isbi
        )
        save(tracks, output, model=model)
    log.info(f"Wrote {tracks.count:,} track{'s' * (tracks.count != 1)} to {output}.")
