"""Scores in Matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tiemb_jax._errors import InputError
from tiemb_jax._metrics.comparison import Comparison
from tiemb_jax._metrics.score import PARTS, Score
from tiemb_jax._models.fields import check_choice
from tiemb_jax._views.plots import COLOURS, axes_or_new

PART_COLOURS = dict(zip(PARTS, ("#56b4e9", "#e69f00", "#d55e00", "#cc79a7"), strict=True))
_LINE_STYLES = ("-", "--", ":", "-.")


def plot_score(score: Score, *, ax: Axes | None = None) -> Axes:
    """Draw T-GOSPA and its four parts against the frame."""
    curves = _checked(score).by_frame()
    ax = axes_or_new(ax)
    ax.plot(curves["total"], color="0.15", linewidth=2, label="total")
    for name, colour in PART_COLOURS.items():
        ax.plot(curves[name], color=colour, linewidth=1.2, label=name)
    ax.margins(y=0.15)
    _over_frames(ax, _name_of(score))
    _legend_on_top(ax)
    return ax


def plot_comparison(
    scores: Mapping[Any, Score], *, kind: str = "curves", ax: Axes | None = None
) -> Axes:
    """Compare named scores, such as those of `montecarlo`, with one standard error either way.

    The `kind` is "curves", of the total against the frame, or "bars", of the overall total divided
    in proportion to the costs of its parts. For scores of the same runs it may also be
    "differences", from the first filter and with paired 95% confidence intervals.
    """
    draw = {"curves": _curves, "bars": _bars, "differences": _differences}
    check_choice("kind", kind, tuple(draw))
    if not isinstance(scores, Mapping) or not scores:
        raise InputError('Give one or more named scores, as in {"IPLF": score}.')
    # Matplotlib would read text between two dollar signs as a formula.
    names = [str(name).replace("$", r"\$") for name in scores]
    values = [_checked(score) for score in scores.values()]
    ax = axes_or_new(ax)
    draw[kind](ax, names, values)
    return ax


def comparison_figure(scores: Mapping[str, Score]) -> Figure:
    """The totals over time, beside their paired differences."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    for ax, kind in zip(figure.subplots(1, 2), ("curves", "differences"), strict=True):
        plot_comparison(scores, kind=kind, ax=ax)
    return figure


def _curves(ax: Axes, names: list[str], scores: list[Score]) -> None:
    lines = []
    for index, score in enumerate(scores):
        turn, colour = divmod(index, len(COLOURS))
        total, style = score.by_frame()["total"], _LINE_STYLES[turn % len(_LINE_STYLES)]
        lines += ax.plot(total, style, color=COLOURS[colour])
        if len(score.costs) > 1:
            frames = np.arange(len(total))
            each = (Score(score.costs[:, [k]], score.order).summary() for k in frames)
            error = np.array([summary["standard_error"] for summary in each])
            ax.fill_between(frames, total - error, total + error, fc=COLOURS[colour], alpha=0.2)
    _over_frames(ax, _name_of(scores[0]))
    labels = [f"{name}: {_figure(score)}" for name, score in zip(names, scores, strict=True)]
    ax.set_ylim(0, ax.get_ylim()[1] * (1 + 0.12 * min(len(lines), 8)))
    ax.legend(lines, labels, frameon=False, loc="upper right")


def _bars(ax: Axes, names: list[str], scores: list[Score]) -> None:
    rows, left = np.arange(len(scores)), np.zeros(len(scores))
    for part, colour in PART_COLOURS.items():
        widths = [s.total * (s.summary()[part] / (s.total or 1)) ** s.order for s in scores]
        ax.barh(rows, widths, 0.6, left, color=colour, label=part)
        left = left + widths
    errors = np.array([score.summary().get("standard_error", 0) for score in scores])
    ax.errorbar(left, rows, xerr=errors, fmt="none", color="0.15")
    for row, end, score in zip(rows, left + errors, scores, strict=True):
        ax.annotate(_figure(score), (end, row), (5, 0), textcoords="offset points", va="center")
    ax.set_yticks(rows, names)
    right = 1.25 * (left + errors).max() or 1
    ax.set(
        xlabel=_name_of(scores[0]), xlim=(0, right), ylim=(len(rows) - 0.5, -0.5 - 0.08 * len(rows))
    )
    ax.spines[["top", "right"]].set_visible(False)
    _legend_on_top(ax)


def _differences(ax: Axes, names: list[str], scores: list[Score]) -> None:
    rows = Comparison({str(place): score for place, score in enumerate(scores)}).rows()
    middles = np.array([row.get("difference", 0) for row in rows])
    halves = [row.get("high", middle) - middle for row, middle in zip(rows, middles, strict=True)]
    ax.axvline(0, color="0.6", linewidth=1)
    ax.errorbar(middles, np.arange(len(rows)), xerr=halves, fmt="o", color=COLOURS[5], capsize=4)
    ax.set_yticks(np.arange(len(rows)), names)
    ax.set(xlabel=f"{_name_of(scores[0])} less the first filter's", ylim=(len(rows) - 0.5, -0.5))
    ax.spines[["top", "right"]].set_visible(False)


def _legend_on_top(ax: Axes) -> None:
    place: dict[str, Any] = {"loc": "upper center", "borderaxespad": 0, "fontsize": "small"}
    ax.legend(frameon=False, ncols=len(PARTS) + 1, handlelength=1, columnspacing=1, **place)


def _over_frames(ax: Axes, name: str) -> None:
    ax.margins(x=0)
    ax.set(xlabel="frame", ylabel=name, ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.spines[["top", "right"]].set_visible(False)


def _figure(score: Score) -> str:
    error = score.summary().get("standard_error")
    if not error:
        return f"{score.total:.3g}"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{score.total:.{places}f} ± {error:.{places}f}"


def _name_of(score: Score) -> str:
    return "RMS T-GOSPA" if score.online and score.order == 2 else "T-GOSPA"


def _checked(score: Score) -> Score:
    if not isinstance(score, Score):
        raise InputError(f"Expected the result of `score` or `montecarlo`, not {type(score)}.")
    return score
