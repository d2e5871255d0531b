"""`tiemb simulate`."""

import argparse
import contextlib
from pathlib import Path

import numpy as np
from tqdm import tqdm

from tiemb_jax._cli.common import check_outputs
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.model_file import load_model, parse_change
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._files.text import replacing
from tiemb_jax._files.tracks import of_run, writing
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.guards import check_count
from tiemb_jax._studies.simulate import steps_of
from tiemb_jax._studies.simulator import Simulator
from tiemb_jax._studies.truth import draw_truth


def run(arguments: argparse.Namespace) -> None:
    """Write frames chunk by chunk, and the truth beside them if it was drawn."""
    output, runs = Path(arguments.output), arguments.runs
    if output.suffix.lower() != ".npy":
        raise InputError(f"Frames are written as a NumPy file, so {output} should end in .npy.")
    drawn = None if arguments.truth else str(output.with_suffix(".truth.csv"))
    check_outputs((arguments.output, drawn), (arguments.config, arguments.truth))
    model = checked(load_model(arguments.config, dict(map(parse_change, arguments.set))))
    truth = load_tracks(arguments.truth) if arguments.truth else None
    steps = steps_of(truth, 100 if drawn and arguments.steps is None else arguments.steps)
    check_count("--runs", 1 if runs is None else runs, 1)
    configure()
    simulator, targets = Simulator(model, arguments.seed), 0
    shape = (*([] if runs is None else [runs]), steps, *simulator.plan.frame_shape)
    header = {"descr": np.dtype(model.filter.precision).str, "fortran_order": False, "shape": shape}
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(stack.enter_context(replacing(output)).open("wb"))
        write_truth = stack.enter_context(writing(drawn)) if drawn else None
        total = steps * (runs or 1)
        bar = stack.enter_context(tqdm(total=total, unit="frame", disable=arguments.quiet))
        np.lib.format.write_array_header_1_0(file, header)
        for number in range(runs or 1):
            own = (
                draw_truth(model, steps, seed=arguments.seed, run=number)
                if truth is None
                else truth
            )
            targets += own.count
            if write_truth is not None:
                write_truth(own if runs is None else of_run(number, own))
            for frames in simulator.frames(own, number, steps):
                file.write(frames.tobytes())
                bar.update(len(frames))
    log.info(f"Wrote frames of shape {shape} to {output}.")
    if drawn:
        log.info(f"Wrote the {targets:,} targets that were drawn to {drawn}.")
