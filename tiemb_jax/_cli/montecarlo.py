"""`tiemb montecarlo`."""

import argparse
import contextlib
import itertools
import json
import re
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tiemb_jax._cli.common import check_outputs, print_table, save_columns
from tiemb_jax._cli.runtime import configure
from tiemb_jax._errors import InputError
from tiemb_jax._files.model_file import load_model, parse_change
from tiemb_jax._files.tables import load_tracks
from tiemb_jax._files.text import is_stream, replacing
from tiemb_jax._metrics.comparison import Comparison
from tiemb_jax._studies.compare import compared
from tiemb_jax._studies.contest import Contest, scenario_of

_PICTURES = (".png", ".pdf", ".svg")
_OUTSIDE_BRACKETS = r"(?![^\[]*\])"


def run(arguments: argparse.Namespace) -> None:
    """Run a study for each variant of the model and each function, and print one row for each."""
    files = [text.rpartition(":")[0] for text in (*arguments.filter, arguments.scenario or "")]
    inputs = (arguments.config, arguments.truth, arguments.world, *files)
    check_outputs((arguments.output, arguments.by_frame, arguments.latex, arguments.plot), inputs)
    if arguments.plot and Path(arguments.plot).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot writes {', '.join(_PICTURES)}. End its name with one of those.")
    configure(all_cores=True)
    labels, contests = zip(*_contests(arguments), strict=True)
    with _checkpoint(arguments) as folder:
        options = arguments.runs, folder, arguments.cluster, not arguments.quiet
        result = compared(contests, *options, timed=len(contests) > 1)
        scores = list(zip(labels, result.values(), strict=True))
        if arguments.output:
            save_columns(arguments.output, "run", [(own, s.by_run()) for own, s in scores])
        if arguments.by_frame:
            save_columns(arguments.by_frame, "frame", [(own, s.by_frame()) for own, s in scores])
        _save_views(result, arguments)
    figures = ({k: v for k, v in row.items() if k != "filter"} for row in result.rows())
    rows = [own | row for own, row in zip(labels, figures, strict=True)]
    if arguments.json:
        first = {"standard_error": None} | scores[0][1].summary() | {"runs": arguments.runs}
        print(json.dumps(first | ({"variants": rows} if labels != ({},) else {})))
    else:
        print_table([{name: "" for own in labels for name in own} | row for row in rows])


def _contests(arguments: argparse.Namespace) -> Iterator[tuple[dict[str, Any], Contest]]:
    """Each filter to score, with the labels of its row."""
    if arguments.world and arguments.scenario:
        raise InputError("--world and --scenario both say where frames come from. Give one.")
    changes, variants = dict(map(parse_change, arguments.set)), _variants(arguments)
    models = [load_model(arguments.config, changes | variant) for variant in variants]
    truth = load_tracks(arguments.truth) if arguments.truth else None
    source = load_model(arguments.world) if arguments.world else None
    source = _function(arguments.scenario) if arguments.scenario else source
    if arguments.filter and source is None:
        source = load_model(arguments.config, changes)
    entries: list[tuple[dict[str, Any], Any]] = list(zip(variants, models, strict=True))
    entries += [({"filter": text}, _function(text)) for text in arguments.filter]
    names: list[str] = []
    for labels, own in entries:
        name = labels.get("filter") or " ".join(f"{k}={v}" for k, v in labels.items()) or "tiemb"
        names.append(f"{name} ({len(names) + 1})" if name in names else name)
        scenario = scenario_of(source or own, truth, arguments.steps, arguments.seed)
        metric = getattr(own, "score", models[0].score)
        labels = {"filter": "tiemb"} | labels if arguments.filter else labels
        yield labels, Contest(names[-1], own, scenario, arguments.table, metric)


def _function(text: str) -> Any:
    """What FILE.py:NAME names."""
    path, _, name = text.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"Cannot find the file of {text}. Write it as FILE.py:FUNCTION.")
    # As when Python runs a script, it may import the files beside it.
    sys.path.insert(0, str(Path(path).resolve().parent))
    if not callable(function := runpy.run_path(path).get(name)):
        raise InputError(f"{path} defines no function called {name!r}.")
    return function


def _save_views(result: Comparison, arguments: argparse.Namespace) -> None:
    if arguments.latex:
        with replacing(arguments.latex) as path:
            path.write_text(result.to_latex(), encoding="utf-8")
    if arguments.plot:
        from tiemb_jax._views.scores import comparison_figure

        with replacing(arguments.plot) as path:
            comparison_figure(result).savefig(path, format=Path(arguments.plot).suffix[1:])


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
