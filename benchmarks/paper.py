"""The paper's tables and figures, from this package: `python -m benchmarks.paper [--times]`.

`paper_figures.csv` lists the configurations, with the figures that Lynch, García-Fernández and
Devlin report for each; they have none for the sequential Monte Carlo filter. Finished runs are
kept in `paper-runs/` among the results, so the command resumes. Delete that folder after changing
the filter.
"""

import argparse
import csv
import dataclasses
import sys
import timeit
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import tiemb_jax as tj
from tiemb_jax._cli.runtime import configure

HERE = Path(__file__).parent
CASE = HERE.parent / "tests" / "cases" / "crossing"
STEPS = 80
PARTS = ("total", "localisation", "missed", "false", "switch")
AMPLITUDES = (6, 8, 10, 12)


class Setting(NamedTuple):
    """One column of the paper's tables. What does not apply to a method is empty or 0."""

    birth: str
    trajectories: str
    amplitude: int
    method: str
    update: str
    lscan: int
    particles: int = 0
    solver: str = "fast"

    @property
    def name(self) -> str:
        if self.particles:
            return f"{self.method.upper()}, N = {self.particles}" + f", L = {self.lscan}" * bool(
                self.lscan
            )
        name = f"{self.method}-{self.update}".upper()
        return f"STB-{name}" if self.method == "iemb" else f"{name}, L = {self.lscan}"

    def model(self) -> tj.Model:
        changes: dict[str, Any] = {"signal.amplitude": self.amplitude}
        for key in ("trajectories", "method", "update", "lscan", "particles", "solver"):
            if value := getattr(self, key):
                changes[f"filter.{key}"] = value
        if self.solver == "dense":
            changes["filter.precision"] = "float64"
        if self.method == "t-imb":
            changes["filter.capacity"] = 64  # It would grow to this, and compile at each size.
        file = "model.toml" if self.birth == "broad" else "informative.toml"
        model = tj.load_model(CASE / file, changes)
        if self.method != "lmb-gom":
            return model
        births = (dataclasses.replace(c, probability=0.01) for c in model.birth.components)
        return dataclasses.replace(model, birth=tj.FixedBirth(components=tuple(births)))


Figures = dict[Setting, dict[str, str]]
Study = Callable[[Setting], tj.Score]


def read_figures(path: Path) -> Figures:
    """The rows of a table of results, by their settings."""
    figures = {}
    for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines()):
        words = {key: row[key] for key in ("birth", "trajectories", "method", "update")}
        numbers = {key: int(row.get(key) or 0) for key in ("amplitude", "lscan", "particles")}
        figures[Setting(**words, **numbers)] = row
    return figures


def table(title: str, rows: Iterable[dict[str, Any]]) -> str:
    """A Markdown table under a heading."""
    rows = list(rows)
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def with_error(score: tj.Score) -> str:
    return f"{score.total:.2f} ± {score.summary().get('standard_error', np.nan):.2f}"


def beside(ours: str, theirs: str) -> str:
    return f"{ours} ({theirs})" if theirs else ours


def costs_table(study: Study, paper: Figures, birth: str, trajectories: str) -> str:
    rows = []
    for setting, theirs in paper.items():
        if setting[:3] == (birth, trajectories, 10):
            score = study(setting)
            cells = {p: beside(f"{score.summary()[p]:.2f}", theirs[p]) for p in PARTS}
            cells["total"] = beside(with_error(score), theirs["total"])
            rows.append({"filter": setting.name, "runs": len(score.costs)} | cells)
    return table(f"{trajectories.capitalize()} trajectories, {birth} birth", rows)


def amplitude_table(study: Study, paper: Figures) -> str:
    rows = []
    for first in (setting for setting in paper if setting.amplitude == AMPLITUDES[0]):
        settings = [first._replace(amplitude=amplitude) for amplitude in AMPLITUDES]
        cells = {
            f"φ = {s.amplitude}": beside(f"{study(s).total:.2f}", paper[s]["total"])
            for s in settings
        }
        rows.append({"filter": first.name, "runs": len(study(first).costs)} | cells)
    return table("Totals at each amplitude: alive trajectories, broad birth", rows)


def transcription_table(study: Study) -> str:
    rows = [
        {
            "filter": setting.name,
            "trajectories": setting.trajectories,
            "birth": setting.birth,
            "φ": setting.amplitude,
            "ours": with_error(study(setting)),
            "transcription": f"{theirs['total']} ± {theirs['standard_error']}",
            "difference": f"{study(setting).total / float(theirs['total']) - 1:+.1%}",
        }
        for setting, theirs in read_figures(CASE / "expected_rms.csv").items()
    ]
    return table("Against a dense NumPy transcription of the paper, on the same truth", rows)


def solver_table(study: Study) -> str:
    fast = Setting("broad", "alive", 10, "t-iemb", "iplf", 5)
    dense = fast._replace(solver="dense")
    rows = [
        {
            "solver": name,
            "runs": len(study(setting).costs),
            "total": with_error(study(setting)),
            "over dense": f"{study(setting).total / study(dense).total:.3f}",
        }
        for name, setting in (("fast, float32", fast), ("dense, float64", dense))
    ]
    return table(f"The two solvers on the same noise: {fast.name}, broad birth", rows)


def errors_figure(study: Study, paper: Figures, truth: tj.Tracks) -> Figure:
    """The truth, and the total and each part over time, for the filters that the paper draws."""
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    scene, *axes = figure.subplots(2, 3).ravel()
    tj.plot_tracks(truth, ax=scene).set(title="truth", xlim=(-60, 60), ylim=(-60, 60))
    colours = {"gpp-mb": "#009e73", "lmb-gom": "#cc79a7", "ukf": "#e69f00", "iplf": "#0072b2"}
    for s in paper:
        if s[:3] == ("broad", "alive", 10) and s.method not in ("iemb", "t-imb", "smc-t-iemb"):
            dashes = {1: ":", 10: "--", 1000: ":"}.get(s.lscan or s.particles, "-")
            for ax, (part, values) in zip(axes, study(s).by_frame().items(), strict=True):
                ax.plot(values, dashes, color=colours[s.update or s.method], label=s.name)
                ax.set(title=part, xlabel="frame", ylabel="RMS T-GOSPA (m)")
    figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=5, frameon=False)
    return figure


def accuracy(arguments: argparse.Namespace, paper: Figures, truth: tj.Tracks) -> list[str]:
    """Run, or read back, each study. Saves the figure and returns the tables."""
    scores: dict[Setting, tj.Score] = {}

    def study(setting: Setting) -> tj.Score:
        if setting not in scores:
            runs = arguments.runs
            if setting.method == "smc-t-iemb":
                runs = 2 * arguments.particle_runs
            elif setting.particles:
                runs = max(2, arguments.particle_runs * 1000 // setting.particles)
            folder = arguments.output / "paper-runs"
            scores[setting] = score = tj.montecarlo(
                setting.model(), truth, runs=runs, steps=STEPS, checkpoint=folder
            )
            print(*setting[:3], setting.name, setting.solver, with_error(score), file=sys.stderr)
        return scores[setting]

    tables = [
        costs_table(study, paper, "broad", "alive"),
        costs_table(study, paper, "broad", "all"),
        amplitude_table(study, paper),
        costs_table(study, paper, "informative", "alive"),
        transcription_table(study),
        solver_table(study),
    ]
    errors_figure(study, paper, truth).savefig(arguments.output / "paper.png", dpi=90)
    return tables


def time_of(setting: Setting, truth: tj.Tracks) -> tuple[float, float]:
    """The seconds that `track` takes for one run: the first time, and once it is compiled."""
    model = setting.model()
    frames = tj.simulate(model, truth, steps=STEPS)
    timer = timeit.Timer(lambda: tj.track(frames, model))
    first = timer.timeit(1)
    return first, float(np.median(timer.repeat(1 if setting.particles else 5, 1)))


def times(paper: Figures, truth: tj.Tracks) -> list[str]:
    """The paper's two tables of run times. Its own were taken on another machine."""
    rows: dict[str, list[dict[str, str]]] = {}
    for setting, theirs in paper.items():
        if theirs["seconds"]:
            first, warm = time_of(setting, truth)
            cells = {"one run": f"{warm:.3g}", "with compilation": f"{first:.1f}"}
            row = {"filter": setting.name} | cells | {"paper": theirs["seconds"]}
            rows.setdefault(setting.birth, []).append(row)
            print(setting.birth, *row.values(), file=sys.stderr)
    return [table(f"Seconds for one run, {birth} birth", own) for birth, own in rows.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--times", action="store_true", help="measure the run times, and not the accuracy")
    add("--runs", type=int, default=100, help="of each Gaussian filter (100)")
    add("--particle-runs", type=int, default=8, help="at 1000 particles (8); fewer with more, to 2")
    add("-o", "--output", type=Path, default=HERE / "results", help="the folder for the results")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    paper, truth = read_figures(HERE / "paper_figures.csv"), tj.load_tracks(CASE / "truth.csv")
    if arguments.times:
        name, tables = "paper-times.md", times(paper, truth)
    else:
        configure(all_cores=True)
        name, tables = "paper.md", accuracy(arguments, paper, truth)
    (arguments.output / name).write_text("\n".join(tables), encoding="utf-8")
    print("\n".join(tables))


if __name__ == "__main__":
    main()
