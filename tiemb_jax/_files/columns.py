"""Which column of a table holds what, in the words of other programs."""

import re

from tiemb_jax._errors import InputError
from tiemb_jax._files.delimited import Table, plain_name
from tiemb_jax._files.units import micrometres

_PLACE = "position|pos|centre|center|centroid|coord|coordinate|location|loc"
_PIXELS = ("", "px", "pix", "pixel", "pixels", "cell", "cells")
# In order of preference.
NAMES = {
    "track": (
        *("track", "track_id", "trackid", "particle", "trajectory", "track_number", "target"),
        *("trajectory_id", "particle_id", "traj", "traj_id", "track_no", "track_nr", "track_n°"),
        *("track_index", "tracknumber", "target_id", "object_id"),
    ),
    "frame": ("frame", "frame_id", "frame_number", "frame_index", "frame_no", "slice_n°", "slice"),
}


def axis_in(name: str) -> tuple[str, str] | None:
    """The axis whose position a column's name stands for, and any unit in it."""
    found = re.fullmatch(
        rf"(?:(?:{_PLACE})_?)?([xyz])(?:_?(?:{_PLACE}))?(?:_(\w+))?", plain_name(name)
    )
    if found is None or not _is_unit(found[2] or ""):
        return None
    bracketed = re.search(r"[(\[](.*)[)\]]\W*$", name)
    return found[1], found[2] or (bracketed[1].strip() if bracketed else "")


def _is_unit(word: str) -> bool:
    return word.lower() in (*_PIXELS, "km") or micrometres(1, word) is not None


def position_columns(table: Table) -> tuple[dict[str, int], str]:
    """The column of each axis, and their unit unless that is pixels or is not stated."""
    found: dict[str, dict[int, str]] = {}
    for column, name in enumerate(table.names):
        if (named := axis_in(name)) is not None:
            below = (row[column] for row in table.headers if len(row) > column)
            stated = (cell.strip("()[] ") for cell in below if re.fullmatch(r"[(\[].*[)\]]", cell))
            found.setdefault(named[0], {})[column] = named[1] or next(stated, "")
    columns, units = {}, {}
    for axis, own in sorted(found.items()):
        # The plainest name comes first, and then pixels.
        ranks = {
            i: (plain_name(table.names[i]) != axis, own[i].lower() not in _PIXELS) for i in own
        }
        best = [i for i in own if ranks[i] == min(ranks.values())]
        if len(best) > 1 and not table.alike(best):
            names = " and ".join(f"'{table.names[i]}'" for i in best)
            raise InputError(
                f"{table.path} has two columns named '{axis}' or like it: {names}. Remove one."
            )
        columns[axis], units[axis] = (
            best[0],
            "" if own[best[0]].lower() in _PIXELS else own[best[0]],
        )
    if "x" in columns and "y" not in columns:
        twin = re.sub("x", "y", plain_name(table.names[columns["x"]]))
        like = (name for name in table.names if re.match(rf"{twin}[_\d]", plain_name(name)))
        if (other := next(like, None)) is not None:
            raise InputError(f"{table.path} has x but no y. If '{other}' is that, rename it to y.")
    if len({micrometres(1, units[axis]) for axis in "xy" if axis in units}) > 1:
        names = " and ".join(f"'{table.names[columns[axis]]}'" for axis in "xy")
        raise InputError(f"{table.path} gives {names} in different units. Convert one of them.")
    return columns, units.get("x", "")
