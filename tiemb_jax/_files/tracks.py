"""The table of tracks, and writing it as CSV."""

import contextlib
import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TextIO

import numpy as np
from numpy.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._files.text import PathLike, replacing

INDEX_COLUMNS = ("run", "at", "track", "frame")
_ROWS_PER_WRITE = 4096


class Tracks:
    """A set of trajectories, as a table with one row for each state.

    `tracks["x"]` is a column, and `tracks[tracks["frame"] == 3]` a table of some rows. Build one
    from any mapping of columns, such as a dictionary or a pandas table.
    """

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        self._columns = {str(name): np.asarray(columns[name]) for name in columns}
        for name in ("track", "frame"):
            if name not in self._columns:
                raise InputError(f"Tracks need a column '{name}'. They have {self.columns}.")
        for name, values in self._columns.items():
            if values.ndim != 1 or len(values) != len(self):
                raise InputError(f"Column '{name}' must hold one value for each row of 'track'.")
            if name in INDEX_COLUMNS:
                self._columns[name] = _whole(name, values)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self._columns)

    @property
    def count(self) -> int:
        """The number of trajectories."""
        if "run" not in self._columns:
            return len(np.unique(self["track"]))
        return len(np.unique(self["run"] + 1j * self["track"]))

    def __len__(self) -> int:
        return self._columns["track"].size

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._columns[key]
        return Tracks({name: np.atleast_1d(values[key]) for name, values in self._columns.items()})

    def __repr__(self) -> str:
        return f"<Tracks: {self.count} tracks in {len(self)} rows of {', '.join(self.columns)}>"

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns by name."""
        return dict(self._columns)

    def save(self, path: PathLike) -> None:
        """Write a CSV file. If that fails, an earlier file of that name is left as it was."""
        with writing(path) as write:
            write(self)


Parts = Callable[[], Iterable[Tracks]]
"""A table in pieces, which can be read again."""


def _whole(name: str, values: np.ndarray) -> np.ndarray:
    kind = values.dtype.kind
    if kind in "iu" or (kind == "f" and np.all(np.isfinite(values) & (values == values.round()))):
        return values.astype(np.int64, copy=False)
    raise InputError(f"Column '{name}' must hold whole numbers.")


def joined(parts: Sequence[Tracks]) -> Tracks:
    """The rows of several tables with the same columns."""
    return Tracks({name: np.concatenate([p[name] for p in parts]) for name in parts[0].columns})


def from_positions(positions: np.ndarray) -> Tracks:
    """The table of an array [frames, targets, axes] that has NaN where a target is absent."""
    track, frame = np.nonzero(~np.isnan(positions).any(axis=2).T)
    columns = dict(zip("xyz", positions[frame, track].T, strict=False))
    return Tracks({"track": track, "frame": frame} | columns)


def moved_to(table: Tracks, positions: dict[str, np.ndarray]) -> Tracks:
    """The table with new or changed positions. The measured ones move with them."""
    columns = table.to_dict()
    for name, values in positions.items():
        if (measured := f"measured_{name}") in columns:
            columns[measured] = columns[measured] + (values - columns[name])
    return Tracks(columns | positions)


def of_run(run: int, tracks: Tracks) -> Tracks:
    """The table with a leading column `run`."""
    return Tracks({"run": np.full(len(tracks), run)} | tracks.to_dict())


def in_order(tracks: Tracks) -> Tracks:
    """The rows sorted by run, time of the estimate, track and frame."""
    return tracks[np.lexsort([tracks[n] for n in INDEX_COLUMNS[::-1] if n in tracks.columns])]


class TableWriter:
    """Appends tables of whole tracks to an open CSV file, and counts the tracks."""

    def __init__(self, file: TextIO, headings: list[str] | None = None, count: int = 0) -> None:
        """`headings` are those that the file already has. Other columns are then left out."""
        self.file, self.headings, self.count = file, headings, count

    def __call__(self, tracks: Tracks) -> None:
        if self.headings is None:
            self.headings = list(map(as_text, tracks.columns))
            csv.writer(self.file, lineterminator="\n").writerow(self.headings)
        tracks = Tracks({n: v for n, v in tracks.to_dict().items() if as_text(n) in self.headings})
        self.count += tracks.count
        for start in range(0, len(tracks), _ROWS_PER_WRITE):
            self.file.write(_lines(tracks[start : start + _ROWS_PER_WRITE]))


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[TableWriter]:
    """A writer for a CSV file that appears when the block ends."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield TableWriter(file)


def as_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _lines(tracks: Tracks) -> str:
    formats, columns = [], []
    for values in tracks.to_dict().values():
        column = values.tolist()
        if values.dtype.kind == "f":
            # Each is the fewest digits that always read back as the same number.
            formats.append("%.9g" if values.dtype.itemsize <= 4 else "%r")
        elif values.dtype.kind in "iub":
            formats.append("%d")
        else:
            formats.append('"%s"')
            column = [as_text(str(value)).replace('"', '""') for value in column]
        columns.append(column)
    return "".join(map((",".join(formats) + "\n").__mod__, zip(*columns, strict=True)))
