"""Reading tables of tracks and of sensor positions."""

import numpy as np

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.columns import NAMES, axis_in, position_columns
from tiemb_jax._files.delimited import Block, Table, plain_name
from tiemb_jax._files.graphs import other_format
from tiemb_jax._files.text import PathLike, existing
from tiemb_jax._files.tracks import INDEX_COLUMNS, Tracks

_LABELS = ("", "id", "sensor", "sensor_id", "node", "name", "label", "index", "number", "no", "#")


def load_tracks(path: PathLike) -> Tracks:
    """A CSV table with the columns track, frame, x and usually y. Other numeric ones are kept.

    Other trackers' names are understood. Tracks named by words are numbered from 0 in order of
    appearance, and rows that belong to no track are left out. It also reads the XML of TrackMate
    and of the ISBI challenge, and GEFF.
    """
    if (found := other_format(existing(path))) is not None:
        return found
    table = Table(path)
    columns = _track_columns(table)
    track = columns["track"]
    whole = [columns[name] for name in INDEX_COLUMNS if name in columns and name != "track"]
    needed = whole + [columns[name] for name in "xy" if name in columns]
    known = [columns[name] for name in ("z", "vx", "vy", "existence") if name in columns]
    parts, lines = [np.empty((0, table.width))], [np.empty(0, int)]
    worded = np.zeros(table.width, bool)
    for block in table.blocks():
        block.numbers(needed, complete=True)
        block.numbers(known)
        _check_whole(block, whole)
        worded |= block.words.any(axis=0)
        parts.append(block.values)
        lines.append(np.array(block.line_numbers))
    values = np.concatenate(parts)
    labels = values[~np.isnan(values[:, track]), track]
    if worded[track] or _fractional(labels).any():
        values[:, track] = _numbered(table, track)
    tracked = ~np.isnan(values[:, track]) & (values[:, track] != -1)
    if unlinked := int(np.sum(values[:, track] == -1)):
        log.info(
            f"Left out {unlinked:,} rows of {table.path} whose track is -1, as unlinked spots."
        )
    for line, word in table.totals.items():
        log.info(f"Left out line {line} of {table.path}, which is a {word}.")
    if (
        "z" in columns
        and plain_name(table.names[columns["z"]]) != "z"
        and not values[:, columns["z"]].any()
    ):
        del columns["z"]  # TrackMate gives flat tracks a z of 0.
    if len(values) and not tracked.any():
        raise InputError(f"No row of {table.path} names its track. Link the positions first.")
    tracks = Tracks(
        {name: values[tracked, i] for name, i in columns.items() if i == track or not worded[i]}
    )
    _check_unique(table, tracks, np.concatenate(lines)[tracked])
    return tracks


def _track_columns(table: Table) -> dict[str, int]:
    """The column of each name, in the file's order."""

    def matches(cells: list[str]) -> int:
        plain = set(map(plain_name, cells))
        axes = {own[0] for own in map(axis_in, cells) if own}
        return len(axes) + sum(not plain.isdisjoint(names) for names in NAMES.values())

    if not table.headers:
        raise InputError(f"{table.path} has no header. Its first line should be track,frame,x,y.")
    table.use_header(max(table.headers, key=matches))
    if table.names[0] == "frame" and "frame" in table.names[1:]:
        table.names[0] = ""  # trackpy indexes its tables by frame, and pandas writes the index.
    axes, unit = position_columns(table)
    found = {name: table.column(names) for name, names in NAMES.items()} | {"x": None} | axes
    if unit:
        log.warning(f"The positions in {table.path} are in {unit}, and not in pixels.")
    if found["track"] is None:
        found["track"] = _repeating_id(table)
    for name in ("track", "frame", "x"):
        if found[name] is None:
            raise InputError(
                f"{table.path} has no column '{name}': it has {', '.join(table.names)[:200]}. "
                "A table of tracks needs track, frame, x and y."
            )
    renamed = {column: name for name, column in found.items() if column is not None}
    twins, columns = [plain_name(table.names[i]) for i in renamed], dict[str, int]()
    for i, name in enumerate(map(plain_name, table.names)):
        if i in renamed or (
            name and name not in (*NAMES, *"xyz", *twins) and not name.startswith("unnamed:")
        ):
            columns.setdefault(renamed.get(i, name), i)
    return columns


def _repeating_id(table: Table) -> int | None:
    """The column 'id', unless it differs in every row, as it does where it numbers spots."""
    column = table.column(["id"])
    if column is None:
        return None
    numbers = _numbered(table, column)
    return column if len(numbers) < 2 or len(set(numbers)) < len(numbers) else None


def _fractional(values: np.ndarray) -> np.ndarray:
    """Which values are not whole, or too large for a float to hold exactly."""
    return (values != values.round()) | (np.abs(values) >= 2**53)


def _check_whole(block: Block, columns: list[int]) -> None:
    values = block.values[:, columns]
    bad = _fractional(values)
    if bad.any():
        row, at = np.argwhere(bad)[0]
        name = block.table.names[columns[at]]
        raise block.error(row, f"has {values[row, at]:g} in column '{name}'. Give a whole number.")


def _numbered(table: Table, column: int) -> list[float]:
    numbers: dict[str, int] = {}
    return [
        np.nan
        if row[column].lower() in ("", "none", "nan", "n/a", "na", "-1", "-")
        else numbers.setdefault(row[column], len(numbers))
        for block in table.blocks()
        for row in block.cells
    ]


def _check_unique(table: Table, tracks: Tracks, lines: np.ndarray) -> None:
    keys = np.stack([tracks[name] for name in INDEX_COLUMNS if name in tracks.columns])
    order = np.lexsort(keys[::-1])
    repeated = (np.diff(keys[:, order]) == 0).all(axis=0)
    if repeated.any():
        first, second = order[repeated.argmax() :][:2]
        raise InputError(
            f"Lines {lines[first]} and {lines[second]} of {table.path} give one track two states "
            f"in frame {tracks['frame'][first]}. Remove one, or make each branch its own track."
        )


def load_positions(path: PathLike) -> np.ndarray:
    """Sensor positions [sensors, coordinates] from a table, with or without a header."""
    table = Table(path)
    blocks = list(table.blocks())
    if not blocks:
        raise InputError(f"{table.path} lists no sensors. Give one row of x, y for each.")
    named = position_columns(table)[0]
    columns = list(named.values())
    if not {"x", "y"} <= named.keys():
        columns = list(range(table.width))
        if table.names:
            columns = [i for i in columns if plain_name(table.names[i]) not in _LABELS]
        elif all(block.words[:, 0].all() for block in blocks):
            columns = columns[1:]
    if not columns:
        raise InputError(f"{table.path} has no coordinates. Head their columns x and y.")
    positions = np.concatenate([block.numbers(columns, complete=True) for block in blocks])
    first, count = positions[:, 0], len(positions)
    counts = first[0] in (0, 1) and count > 3 and (np.diff(first) == 1).all()
    if not table.names and len(columns) > 2 and counts:
        raise InputError(
            f"The first column of {table.path} may number the sensors or be their x. "
            "Add a header, such as id,x,y or x,y,z."
        )
    return positions
