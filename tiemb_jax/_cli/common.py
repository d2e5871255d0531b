"""What several commands share: checking their outputs, and printing scores."""

import argparse
import csv
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tiemb_jax._errors import InputError
from tiemb_jax._files.formats.folder import frame_files
from tiemb_jax._files.text import check_writable, replacing
from tiemb_jax._files.tracks import as_text


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    taken = {Path(path).resolve() for path in inputs if path}
    frames = {file.resolve() for path in taken if path.is_dir() for file in frame_files(path)}
    for path in filter(None, outputs):
        check_writable(path)
        if Path(path).resolve() in frames:
            raise InputError(f"{path} is an input frame and would be overwritten. Choose another.")
        if Path(path).resolve() in taken:
            raise InputError(f"{path} is named twice, so it would be overwritten. Choose another.")
        taken.add(Path(path).resolve())


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `open_recording` that the flags give."""
    names = ("axes", "array", "channel", "scale", "saturation", "times")
    # An option at its default stays out, so that the digests in earlier checkpoints still match.
    later: dict[str, Any] = {"planes": False} if arguments.no_planes else {}
    optional = ("pixel_size", "interval", "frames", "region", "mask", "binning")
    later |= {n: own for n in optional if (own := getattr(arguments, n, None)) is not None}
    return {name: getattr(arguments, name) for name in names} | later


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print rows under their keys, in aligned columns."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[_shown(row.get(name, "")) for name in names] for row in rows]
    widths = [max(map(len, column)) for column in zip(names, *cells, strict=True)]
    for line in (names, *cells):
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else str(value)


def save_table(path: str, columns: Mapping[str, Any]) -> None:
    """Write a CSV file of columns of numbers."""
    save_rows(path, columns, zip(*(column.tolist() for column in columns.values()), strict=True))


def save_rows(path: str | Path, names: Iterable[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file of rows under some names."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, names))
        writer.writerows(rows)


def save_joined(path: str, key: str, tables: Mapping[str, str], steps: Sequence[int] = ()) -> None:
    """The rows of some CSV files, each with its name in a first column, and the columns of all.

    Each file's tracks are renumbered by its one of the `steps`, if there are any.
    """

    def lines(table: str) -> Iterator[list[str]]:
        with Path(table).open(encoding="utf-8", newline="") as file:
            yield from csv.reader(file)

    def rows() -> Iterator[list[str]]:
        for (name, table), step in itertools.zip_longest(tables.items(), steps):
            own = next(reader := lines(table))
            for cells in (dict(zip(own, line, strict=True)) for line in reader):
                if step and "track" in cells:
                    cells["track"] = str(int(cells["track"]) + step)
                yield [as_text(name), *(cells.get(column, "") for column in columns)]

    columns = list(dict.fromkeys(name for table in tables.values() for name in next(lines(table))))
    save_rows(path, [key, *columns], rows())


def save_columns(
    path: str, index: str, groups: Sequence[tuple[Mapping[str, Any], Mapping[str, Any]]]
) -> None:
    """Write a CSV file of groups, each some labels and columns whose rows `index` counts."""
    labels = list(dict.fromkeys(name for own, _ in groups for name in own))

    def rows() -> Iterator[list[Any]]:
        for own, columns in groups:
            values = (own.get(name, "") for name in labels)
            lead = [as_text(value) if isinstance(value, str) else value for value in values]
            cells = zip(*(column.tolist() for column in columns.values()), strict=True)
            yield from ([*lead, number, *row] for number, row in enumerate(cells))

    save_rows(path, [*labels, index, *groups[0][1]], rows())
