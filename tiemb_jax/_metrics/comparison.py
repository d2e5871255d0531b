"""The scores of several filters on the same runs, and how far their differences can be trusted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from tiemb_jax._errors import InputError
from tiemb_jax._metrics.score import PARTS, Score

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Mapping[str, Score]):
    """The result of `compare`: a mapping from each filter's name to its `Score`.

    Printing it gives a table, and `plot_comparison` draws it. `seconds` holds the time that each
    filter takes for one run, once it is compiled.
    """

    scores: dict[str, Score]
    seconds: dict[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Score:
        return self.scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores)

    def __len__(self) -> int:
        return len(self.scores)

    def rows(self, baseline: str | None = None, level: float = 0.95) -> list[dict[str, Any]]:
        """For each `filter`, its summary, its `seconds`, and the `difference` of its total.

        That is from the `baseline`, by default the first filter, and is negative for a better one.
        With several runs, `low` and `high` bound its confidence interval at the given `level`.
        """
        baseline = next(iter(self)) if baseline is None else baseline
        if baseline not in self:
            raise InputError(f"The baseline must be one of {', '.join(self)}, not {baseline!r}.")
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, as in 0.95, not {level}.")
        return [
            {"filter": name}
            | score.summary()
            | ({} if name == baseline else _difference(score, self[baseline], level))
            | ({"seconds": self.seconds[name]} if name in self.seconds else {})
            for name, score in self.items()
        ]

    def to_latex(self, baseline: str | None = None, level: float = 0.95) -> str:
        """`rows` as a LaTeX tabular, which needs no packages."""
        head, *body = self._cells(baseline, level)
        lines = [" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in head)]
        for name, *numbers in body:
            figures = (f"${text}$".replace("±", r"\pm") if text else "" for text in numbers)
            # The braces keep a name that begins with [ or * apart from the line break before it.
            lines.append(" & ".join([f"{{{name.translate(str.maketrans(_LATEX))}}}", *figures]))
        rows = [f"{line} \\\\" for line in lines]
        begin, rule = f"\\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}", r"\hline"
        return "\n".join([begin, rule, rows[0], rule, *rows[1:], rule, r"\end{tabular}", ""])

    def __repr__(self) -> str:
        cells = self._cells(None, 0.95)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)

    def _cells(self, baseline: str | None, level: float) -> list[list[str]]:
        rows = self.rows(baseline, level)
        scale = max(row["total"] for row in rows)
        places = int(np.clip(2 - np.floor(np.log10(scale or 1)), 0, 8))

        def cells(row: dict[str, Any]) -> list[str]:
            def shown(pattern: str, *names: str) -> str:
                known = all(name in row for name in names)
                return pattern.format(*(f"{row[n]:.{places}f}" for n in names)) if known else ""

            return [
                str(row["filter"]),
                shown("{}", "total") + shown(" ± {}", "standard_error"),
                *(shown("{}", part) for part in PARTS),
                shown("{}", "difference"),
                shown("[{}, {}]", "low", "high"),
                _seconds(row["seconds"]) if "seconds" in row else "",
            ]

        head = ["filter", "T-GOSPA", *PARTS, "difference", f"{100 * level:g}% interval", "seconds"]
        return [head, *map(cells, rows)]


def _seconds(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _difference(score: Score, baseline: Score, level: float) -> dict[str, float]:
    """Student's interval for paired runs, with each total linearised in its mean cost."""
    if len(score.costs) != len(baseline.costs):
        raise InputError("Paired differences need the scores of the same runs.")

    def effects(own: Score) -> np.ndarray:
        slope = own.order * own.total ** (own.order - 1)
        return own.by_run()["total"] ** own.order / (slope or 1)

    difference, count = score.total - baseline.total, len(score.costs)
    if count < 2:
        return {"difference": difference}
    error = (effects(score) - effects(baseline)).std(ddof=1) / count**0.5
    half = float(stdtrit(count - 1, (1 + level) / 2) * error)
    return {"difference": difference, "low": difference - half, "high": difference + half}
