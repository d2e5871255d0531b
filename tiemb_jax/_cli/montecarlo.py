"""`tiemb montecarlo`."""

import argparse
import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tiemb_jax._cli.common import check_outputs, print_table, save_columns
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.model_file import load_model, parse_change
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._files.text import is_stream
from tiemb_jax._studies.montecarlo import montecarlo

_OUTSIDE_BRACKETS = r"(?![^\[]*\])"


def run(arguments: argparse.Namespace) -> None:
    """Run a study for each variant of the model, and print one row for each."""
    inputs = (arguments.config, arguments.truth, arguments.world)
    check_outputs((arguments.output, arguments.by_frame), inputs)
    changes, variants = dict(map(parse_change, arguments.set)), _variants(arguments)
    models = [load_model(arguments.config, changes | variant) for variant in variants]
    options = {name: getattr(arguments, name) for name in ("runs", "steps", "seed", "cluster")}
    options["world"] = load_model(arguments.world) if arguments.world else None
    truth = load_tracks(arguments.truth) if arguments.truth else None
    configure(all_cores=True)
    results = []
    with _checkpoint(arguments) as folder:
        for variant, model in zip(variants, models, strict=True):
            if variant:
                log.info(" ".join(f"{name}={value}" for name, value in variant.items()))
            result = montecarlo(
                model, truth, checkpoint=folder, progress=not arguments.quiet, **options
            )
            results.append((variant, result))
        if arguments.output:
            save_columns(arguments.output, "run", [(v, r.by_run()) for v, r in results])
        if arguments.by_frame:
            save_columns(arguments.by_frame, "frame", [(v, r.by_frame()) for v, r in results])
    rows = [variant | result.summary() for variant, result in results]
    if arguments.json:
        first = {"standard_error": None} | results[0][1].summary() | {"runs": arguments.runs}
        print(json.dumps(first | ({"variants": rows} if variants != [{}] else {})))
    else:
        labels = {name: "" for variant in variants for name in variant}
        print_table([labels | row for row in rows])


@contextlib.contextmanager
def _checkpoint(arguments: argparse.Namespace) -> Iterator[str | None]:
    """The folder for finished runs: the user's, or one beside the output until that is written."""
    output = arguments.output
    scratch = output and not is_stream(output) and not arguments.checkpoint
    folder = f"{output}.partial" if scratch else arguments.checkpoint or None
    try:
        yield folder
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Repeat the command to resume." if folder else "") from None
    else:
        for path in Path(str(folder)).glob("runs-v*.npy") if scratch else ():
            path.unlink()
    finally:
        if scratch:
            with contextlib.suppress(OSError):
                Path(str(folder)).rmdir()


def _variants(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    """Every combination of one comparison and one value of each sweep."""
    compared = [
        dict(map(parse_change, re.split(r"[\s,;]+(?=[\w.]+\s*=)", text.strip()))) if text else {}
        for text in arguments.compare
    ]
    sweeps = []
    for text in arguments.sweep:
        name, equals, values = text.partition("=")
        if not equals:
            raise InputError(f"Cannot read --sweep {text}. Write it as section.key=A,B,C.")
        parts = re.split("," + _OUTSIDE_BRACKETS, values)
        sweeps.append([dict([parse_change(f"{name}={value}")]) for value in parts])
    return [
        {name: value for part in parts for name, value in part.items()}
        for parts in itertools.product(compared or [{}], *sweeps)
    ]
