"""CSV and other text with one row for each frame."""

import contextlib
import re
import tempfile
from pathlib import Path

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.delimited import Table, plain_name
from tiemb_jax._files.formats.raw import RawArray
from tiemb_jax._files.stored import Request, Stored
from tiemb_jax._files.times import TIME_NAMES
from tiemb_jax._files.units import seconds

_COUNTERS = ("frame", "index", "step", "sample", "", "unnamed:_0")


def open_stored(path: Path, request: Request) -> Stored:
    """The table's values. It is parsed once into a temporary file, so faults show at the start."""
    table = Table(path)
    if table.column(["x", "position_x"]) is not None and table.column(["frame"]) is not None:
        raise InputError(f"{path} is a table of positions. Give the frames that were measured.")
    notes = _numbered_header(table)
    time, others = _special_columns(table, request, notes)
    columns = [i for i in range(table.width) if i != time and i not in others]
    columns = _sensor_columns(table, columns, notes)
    stamps = [np.empty(0)]
    count = gaps = pending = 0
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(tempfile.TemporaryFile())
        for block in table.blocks(keep_empty=time is None):
            values = block.numbers(columns)
            if time is not None:
                stamps.append(block.times(time))
            for row, line in zip(values, block.lines, strict=True):
                # Rows of empty cells are missing frames, except the padding at either end.
                if not line.strip(f' "{table.delimiter or ""}'):
                    pending += count > 0
                    continue
                file.write(np.full(pending * len(columns), np.nan).tobytes() + row.tobytes())
                count, gaps, pending = count + pending + 1, gaps + pending, 0
        if not count or not columns:
            raise InputError(f"{path} holds no numbers. It needs one row of values for each frame.")
        stack.pop_all()
    if gaps:
        notes.append(f"Took {gaps} row(s) of empty cells in {path} as missing frames.")
    notes += [
        f"Left out line {n} of {path}, which is a {word}." for n, word in table.totals.items()
    ]
    shape, dtype = (count, len(columns)), np.dtype(np.float64)
    read = RawArray(path, file, 0, shape, dtype)
    times = None if time is None else np.concatenate(stamps)
    tick = None if time is None else _tick(table, time)
    return Stored(
        str(path), shape, dtype, read, habit="always first", times=times, tick=tick, notes=(*notes,)
    )


def _tick(table: Table, column: int) -> float | None:
    """The seconds in a unit of a column of times, if it holds dates or its name says."""
    if next(table.blocks()).words[:, column].any():
        return 1.0
    words = re.findall(r"[^\W_]+", table.names[column]) if table.names else []
    return seconds(1, words[-1]) if words else None


def _numbered_header(table: Table) -> list[str]:
    """Take a first row that counts the columns, as pandas writes it, for the header."""
    block = None if table.names else next(table.blocks(), None)
    if block is None or table.width < 3:
        return []
    cells = block.cells[0][: table.width]
    labelled = plain_name(cells[0]) in (*TIME_NAMES, *_COUNTERS)
    numbers = cells[labelled:]
    counts = any(numbers == [str(i + one) for i in range(len(numbers))] for one in (0, 1))
    if not counts and not _are_labels(numbers, block.values[1:, labelled:]):
        return []
    table.use_header(cells)
    table.first_line = block.line_numbers[0] + 1
    return [f"Took the first row of {table.path}, which numbers the columns, as its header."]


def _are_labels(cells: list[str], below: np.ndarray) -> bool:
    """Whether a row is rising whole numbers, each far from all the values in its column."""
    if not all(map(str.isdecimal, cells)) or len(below) < 3 or np.isnan(below).all(axis=0).any():
        return False
    own, low, high = np.array(cells, float), np.nanmin(below, axis=0), np.nanmax(below, axis=0)
    far = np.maximum(low - own, own - high) > 3 * (high - low) + 1
    return bool((np.diff(own) > 0).all() and far.all())


def _special_columns(
    table: Table, request: Request, notes: list[str]
) -> tuple[int | None, list[int]]:
    """The column of times or else of frame numbers, and other columns that are not sensors."""
    if table.names:
        plain = [plain_name(name) for name in table.names]
        counters = [i for i, name in enumerate(plain) if name in _COUNTERS and (name or i == 0)]
        timed = [i for i, name in enumerate(plain) if name in TIME_NAMES or name[:5] == "time_"]
        found = timed + counters
        if found:
            names = ", ".join(table.names[i] or "the unnamed first" for i in found)
            notes.append(f"Took these columns of {table.path} as time, not as sensors: {names}.")
        return (found[0] if found else None), found[1:]
    block = next(table.blocks(), None)
    if block is None or request.frame_shape is None:
        return None, []
    if table.width == np.prod(request.frame_shape) + 1:
        for column in (0, table.width - 1):
            if len(block.lines) > 2 and (np.diff(block.times(column)) > 0).all():
                notes.append(f"Took column {column + 1} of {table.path}, which rises, as time.")
                return column, []
    return None, []


def _sensor_columns(table: Table, columns: list[int], notes: list[str]) -> list[int]:
    """The columns that are not remarks."""
    block = next(table.blocks(), None)
    if block is None or not table.names:
        return columns
    remarks = block.words.any(axis=0) & np.isnan(block.values).all(axis=0)
    notes += [
        f"Ignored the column '{table.names[i]}' of {table.path}, which holds words."
        for i in columns
        if remarks[i]
    ]
    columns = [i for i in columns if not remarks[i]]
    numbers = [[*map(int, re.findall(r"\d+", table.names[i]))] for i in columns]
    if all(numbers) and numbers != sorted(numbers):
        notes.append(f"Took the sensors of {table.path} in the order of its columns, not by name.")
    return columns
