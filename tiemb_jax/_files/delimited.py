"""Tables of numbers in text, however a spreadsheet or a script saved them."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.lines import numbered_lines
from tiemb_jax._files.numerals import decimal_mark, is_number, parse_number
from tiemb_jax._files.text import PathLike, existing

_DELIMITERS = ("\t", ";", ",", "|", None)
# A spreadsheet's error values begin as comments do.
_is_comment = re.compile(r" *(%|#(?!N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|#{3,}[,;\t]))").match
_HASHED_NAME = re.compile(r"#\d+[,;\t]")
_TOTAL = re.compile(r'[ ",;\t]*((grand )?totals?|sum|mean|average)[ ":]*[,;\t]', re.IGNORECASE)
_KEYS = {"time", "t", "timestamps", "frame", "x"}
"""Columns in which no row of data lacks a number."""
_BLOCK_CHARACTERS = 2**19
_SAMPLE_LINES = 200


def plain_name(name: str) -> str:
    """A column's name in lower case, without its unit or spaces."""
    name = re.sub(r"\s*[(\[].*[)\]]$", "", name.strip().strip("'"))
    return re.sub(r"[\s.-]+", "_", name.lower())


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _filled(cells: list[str]) -> int:
    """How many cells there are up to the last that is not empty."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter that makes the most cells numbers."""

    def score(delimiter: str | None) -> float:
        if delimiter is not None and sum(delimiter in line for line in lines) < len(lines) / 2:
            return -1
        cells = [cell for line in lines for cell in _split(line, delimiter)[:50] if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # Tabs and semicolons never occur by chance, as commas and spaces do within cells.
    for delimiter in ("\t", ";"):
        if scores[delimiter] > 0:
            return delimiter
    return max(scores, key=scores.__getitem__)


class Table:
    """A delimited text file: its header rows, and its numbers a block at a time."""

    def __init__(self, path: PathLike) -> None:
        self.path = existing(path)
        sample = list(itertools.islice(numbered_lines(self.path), _SAMPLE_LINES))
        body = [line for _, line in sample if not _is_comment(line)]
        self._hashed = _has_hashed_names([line for _, line in sample], body)
        self.totals: dict[int, str] = {}
        """The rows of totals that were passed over, by line."""
        body = [line for _, line in sample if not self._is_comment(line)]
        if not sample:
            raise InputError(f"{self.path} is empty. Is it the right file?")
        self.delimiter = _delimiter(body[-20:] or [sample[-1][1]])
        if self.delimiter == "," and _one_headed_column(body):
            self.delimiter = None
        rows = [
            (
                n,
                _split(line.lstrip(" #%") if self._is_comment(line) else line, self.delimiter),
                line,
            )
            for n, line in sample
        ]
        widths = [_filled(cells) for _, cells, _ in rows if any(cells)] or [0]
        typical = sorted(widths)[len(widths) // 2]
        first = _first_data([(cells, self._is_comment(line)) for _, cells, line in rows], typical)
        self.first_line = rows[first][0] if first < len(rows) else sample[-1][0] + 1
        data = [cells for _, cells, line in rows[first:] if not self._is_comment(line)]
        self.headers = [cells for _, cells, _ in rows[:first] if any(cells)]
        """The rows above the numbers: titles, names and units."""
        self.width = max(map(_filled, data[:20]), default=0)
        room = len(data[0]) if data else math.inf
        fitting = [cells for cells in self.headers if self.width <= _filled(cells) <= room]
        self.names: list[str] = []
        if fitting:
            # A title may be as wide as the table, and units repeat where names do not.
            self.use_header(max(fitting[::-1], key=lambda row: len({*map(plain_name, row)} - {""})))
        elif self.width < room < math.inf:
            # The last sensors may have been silent so far.
            lines = (line for n, line in numbered_lines(self.path) if n >= self.first_line)
            every = (_split(line, self.delimiter) for line in lines if not self._is_comment(line))
            self.width = min(max(map(_filled, every)), int(room))
        self.decimal = decimal_mark(itertools.chain(*data), self.delimiter)

    def _is_comment(self, line: str) -> bool:
        return bool(_is_comment(line)) and not (self._hashed and _HASHED_NAME.match(line))

    def use_header(self, cells: list[str]) -> None:
        """Take these cells as the names of the columns."""
        self.width = _filled(cells)
        self.names = cells[: self.width]

    def column(self, names: Sequence[str]) -> int | None:
        """The column with the first of these names that the table has."""
        plain = [plain_name(name) for name in self.names]
        for name in names:
            if plain.count(name) > 1 and not self.alike(
                [i for i, n in enumerate(plain) if n == name]
            ):
                raise InputError(f"{self.path} has two columns named '{name}'. Remove one.")
            if name in plain:
                return plain.index(name)
        return None

    def alike(self, columns: list[int]) -> bool:
        """Whether columns repeat each other, as an index does that pandas has written."""
        rows = (row for block in self.blocks() for row in block.cells)
        return all(len({row[i] for i in columns}) == 1 for row in rows)

    def blocks(self, keep_empty: bool = False) -> Iterator["Block"]:
        """The rows below the header. `keep_empty` keeps rows of nothing but delimiters."""
        numbers: list[int] = []
        lines: list[str] = []
        size, blank = 0, f' "{self.delimiter or ""}'
        for number, line in numbered_lines(self.path):
            if number < self.first_line or self._is_comment(line):
                continue
            if (total := _TOTAL.match(line)) and number > self.first_line:
                self.totals[number] = total[1]
                continue
            if keep_empty or line.strip(blank):
                numbers.append(number)
                lines.append(line)
                size += len(line)
            if size > _BLOCK_CHARACTERS:
                yield Block(self, numbers, lines)
                numbers, lines, size = [], [], 0
        if lines:
            yield Block(self, numbers, lines)


def _has_hashed_names(lines: list[str], body: list[str]) -> bool:
    """Whether rows that begin as "#2," are data, because no row begins with a plain number."""
    hashed = [line for line in lines if _HASHED_NAME.match(line) and re.search(r"[,;\t]-?\d", line)]
    return bool(hashed and body) and not any(re.match(r'[ "]*[-+.\d]', line) for line in body)


def _one_headed_column(lines: list[str]) -> bool:
    """Whether one name stands over numbers with decimal commas."""
    return (
        len(lines) > 1
        and re.fullmatch(r"[^\W\d][^\s,]*( [(\[].*[)\]])?", lines[0]) is not None
        and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines[1:])
    )


def _first_data(rows: list[tuple[list[str], bool]], width: int) -> int:
    """Where the numbers begin, below any titles, names and units."""
    headed = keyed = False
    for i, (cells, comment) in enumerate(rows):
        if comment:
            continue
        numeric = [is_number(cell) or moment_of(cell) is not None for cell in cells if cell]
        full = len(numeric) >= width
        if not any(numeric):
            headed |= full
            keyed |= full and not _KEYS.isdisjoint(map(plain_name, cells))
            continue
        if keyed and set(cells) == {"-"}:
            continue  # Units, where no column has any. Without a key it is a missing frame.
        if headed and not all(numeric) and not any(re.match(r"[-+.]?\d", cell) for cell in cells):
            continue  # A row of units, with a dash where there is none.
        below = rows[i + 1][0][:1] if i + 1 < len(rows) else None
        if below == ["0"] and cells == ["", *map(str, range(len(cells) - 1))]:
            continue  # How pandas heads an index and unnamed columns.
        mostly = sum(numeric) >= min(2, width - 1) and len(numeric) > width / 2
        # A faulty first row must be reported, not skipped as one more title.
        holed = headed and len(cells) == width
        if all(numeric) or mostly or holed or (len(numeric) == width and (headed or numeric[0])):
            return i
    return len(rows)


def moment_of(cell: str) -> float | None:
    """An ISO 8601 date and time, or a time of day, in seconds."""
    if ":" not in cell:
        return None
    cell = re.sub(r"^(\d{4})[/.:](\d\d)[/.:](\d\d)", r"\1-\2-\3", cell)
    try:
        moment = datetime.fromisoformat(f"1970-01-01 {cell}" if cell[2:3] == ":" else cell)
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


@dataclass
class Block:
    """Some rows of a table."""

    table: Table
    line_numbers: list[int]
    lines: list[str]

    @cached_property
    def cells(self) -> list[list[str]]:
        """The text of each row's cells."""
        width = self.table.width
        rows = [_split(line, self.table.delimiter) for line in self.lines]
        for row, cells in enumerate(rows):
            if len(cells) != width and any(cells) and (len(cells) < width or any(cells[width:])):
                cause = "Is the file cut short?" if len(cells) < width else "Check its delimiters."
                raise self.error(row, f"has {len(cells)} cells where {width} are expected. {cause}")
        return [cells if any(cells) else [""] * width for cells in rows]

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        table, lines = self.table, self.lines
        if table.decimal == "," and table.delimiter != "," and "." not in "".join(lines):
            lines = [line.replace(",", ".") for line in lines]
        if table.decimal == "." or lines is not self.lines:
            try:
                values = np.loadtxt(lines, delimiter=table.delimiter, comments=None, ndmin=2)
            except ValueError:
                pass
            else:
                if values.shape == (len(lines), table.width):
                    return values, np.zeros(values.shape, bool)
        values = np.empty((len(lines), table.width))
        words = np.zeros(values.shape, bool)
        for column, cells in zip(range(table.width), zip(*self.cells, strict=False), strict=False):
            known = {cell: parse_number(cell, table.decimal) for cell in set(cells)}
            numbers = [known[cell] for cell in cells]
            values[:, column] = np.array(numbers, float)
            words[:, column] = [number is None for number in numbers]
        return values, words

    @property
    def values(self) -> np.ndarray:
        """The numbers [rows, columns], with NaN for empty cells and for words."""
        return self._parsed[0]

    @property
    def words(self) -> np.ndarray:
        """Which cells are neither numbers nor empty."""
        return self._parsed[1]

    def numbers(self, columns: Sequence[int], complete: bool = False) -> np.ndarray:
        """Columns that must be numbers. If `complete`, they must be finite too."""
        values = self.values[:, columns]
        bad = ~np.isfinite(values) if complete else self.words[:, columns]
        if bad.any():
            row, at = np.argwhere(bad)[0]
            column, names = columns[at], self.table.names
            where = f"'{names[column]}'" if names and names[column] else str(column + 1)
            cell = self.cells[row][column]
            found = f"'{cell[:40]}'" if cell else "nothing"
            remedy = "Write it as 1234.5" if re.search(r"\d[.,]\d", cell) else "Correct that row"
            if re.search(r"\d+[-/.]\w+[-/.]\d+", cell):
                remedy = "Write dates and times as in ISO 8601: 2024-03-04T09:00:00"
            raise self.error(row, f"has {found} in column {where}, not a number. {remedy}.")
        return values

    def times(self, column: int) -> np.ndarray:
        """A column of numbers, or of dates and times as seconds."""
        if self.words[:, column].any():
            moments = [moment_of(row[column]) if row[column] else math.nan for row in self.cells]
            if None not in moments:
                return np.array(moments, float)
        return self.numbers([column])[:, 0]

    def error(self, row: int, what: str) -> InputError:
        """An error that names a row's line."""
        return InputError(f"Line {self.line_numbers[row]} of {self.table.path} {what}")
