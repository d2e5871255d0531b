"""`tiemb fit`."""

import argparse
from typing import Any

import numpy as np

from tiemb_jax._cli.common import check_outputs, print_table, reading_options, save_columns
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import log
from tiemb_jax._files.model_file import load_model, parse_change, save_model
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._learning.estimate import estimate_model
from tiemb_jax._models.model import Model
from tiemb_jax._models.parameters import choose
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._tuning.fit import Fit, fit


def run(arguments: argparse.Namespace) -> None:
    """Fit, save the model and the curve, and print what changed."""
    sources = (*arguments.inputs, *(arguments.truth or ()), arguments.config, arguments.times)
    check_outputs((arguments.output, arguments.curve), sources)
    changes, options = dict(map(parse_change, arguments.set)), reading_options(arguments)
    model = load_model(arguments.config, changes) if arguments.config else None
    truths = arguments.truth and [load_tracks(path) for path in arguments.truth]
    recordings = [
        recording_for(model and checked(model), path, **options) for path in arguments.inputs
    ]
    configure()
    model = estimate_model(recordings[0], changes) if model is None else model
    free = arguments.free and [key.strip() for keys in arguments.free for key in keys.split(",")]
    result = fit(
        recordings,
        model,
        truth=truths,
        free=free,
        steps=arguments.steps,
        truncation=arguments.truncation,
        clip=arguments.clip,
        progress=not arguments.quiet,
    )
    save_model(result.model, arguments.output)
    if arguments.curve:
        save_columns(arguments.curve, "step", [({}, result.curve)])
    _report(result, model, arguments)


def _report(result: Fit, start: Model, arguments: argparse.Namespace) -> None:
    rows = [
        {
            "parameter": parameter.name,
            "start": _summary(parameter.start),
            "fitted": _summary(result.values[parameter.name]),
            "determined": "no" if parameter.name in result.undetermined else "yes",
        }
        for parameter in choose(checked(start), list(result.values))
    ]
    print_table(rows)
    name = "T-GOSPA to the power p" if arguments.truth else "minus the log likelihood"
    print(f"Loss ({name}, per frame): {result.start_loss:.6g} -> {result.loss:.6g}")
    if result.undetermined:
        log.warning(
            f"The data cannot determine {', '.join(result.undetermined)}. "
            "Set what you know and leave it out of --free, or give more recordings."
        )
    if result.loss == result.start_loss:
        log.warning("Nothing did better than the starting model, so it is written unchanged.")
    log.info(f"Wrote {arguments.output}.")


def _summary(value: Any) -> str:
    values = np.ravel(value)
    if len(values) > 6:
        return f"{values.min():.4g}..{values.max():.4g}"
    return ",".join(f"{entry:.4g}" for entry in values)
