"""Positions on the sky in ADES, the format that the Minor Planet Center takes."""

import datetime
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.selection import checked_table, edges_of, in_run, states_of
from tiemb_jax._files.text import PathLike, replacing
from tiemb_jax._files.tracks import Tracks

_FIELDS = ("trkSub", "mode", "stn", "obsTime", "ra", "dec", "rmsRA", "rmsDec", "astCat", "notes")
_DAY_ZERO = datetime.datetime(1858, 11, 17)
# A wait of so many days begins another night.
_NIGHT = 0.3


def save_ades(
    tracks: Tracks,
    path: PathLike,
    *,
    station: str,
    submitter: str,
    aperture: float,
    design: str = "reflector",
    detector: str = "CCD",
    catalog: str = "UNK",
) -> None:
    """Write ADES as pipe-separated values, from a table with `ra`, `dec` and `mjd`.

    `station` is the observatory's code, `aperture` is in metres, and `catalog` is the code of the
    stars that the WCS was fitted to. A track's rows are not independent, so only the first, the
    middle and the last of each night are written, marked as coming from stacked images.
    """
    states = states_of(in_run(checked_table(tracks), None))
    if lacking := [name for name in ("ra", "dec", "mjd") if name not in states.columns]:
        raise InputError(
            f"ADES needs the columns ra, dec and mjd, and the table lacks {' and '.join(lacking)}. "
            "Track a folder of FITS files that have a WCS and a date."
        )
    for name, value, pattern, words in (
        ("station", station, r"[A-Za-z0-9]{3,4}", "the observatory's code, as in 568"),
        ("submitter", submitter, r"[^|\x00-\x1f]{1,100}", "a name of one line, without |"),
        ("design", design, r"[^|\x00-\x1f]{1,35}", "a few words, without |"),
        ("detector", detector, "CCD|CMO", "CCD or CMO"),
        ("catalog", catalog, r"[.A-Za-z0-9_]{1,8}", "the catalogue's code, as in Gaia3"),
    ):
        if not re.fullmatch(pattern, value.strip()):
            raise InputError(f"The {name} must be {words}, not {value!r}.")
    if not 0.01 <= aperture < 100:
        raise InputError(f"The aperture must be in metres, not {aperture}.")
    states = states[
        np.isfinite(states["ra"] + states["dec"] + states["mjd"])
        & ~(states.to_dict().get("dark", 0 * states["ra"]) >= 0.5)
    ]
    if not len(states):
        raise InputError("The table has no position with a date, and ADES cannot be empty.")
    lines = ["# version=2022", "# observatory", f"! mpcCode {station.strip()}"]
    for heading in ("submitter", "measurers"):
        lines += [f"# {heading}", f"! name {submitter.strip()}"]
    lines += [
        "# telescope",
        f"! design {design.strip()}",
        f"! aperture {aperture:.4g}",
        f"! detector {detector.strip()}",
    ]
    lines.append("|".join(_FIELDS))
    columns = states.to_dict()
    for row in _chosen(states):
        date = _DAY_ZERO + datetime.timedelta(days=float(columns["mjd"][row]))
        errors = (
            float(columns[name][row]) if name in columns else math.nan
            for name in ("sigma_ra", "sigma_dec")
        )
        fields = (
            f"t{int(columns['track'][row]):06d}",
            detector.strip(),
            station.strip(),
            date.isoformat(timespec="milliseconds") + "Z",
        )
        place = f"{round(columns['ra'][row], 7) % 360:.7f}", f"{columns['dec'][row]:.7f}"
        spread = (f"{max(own, 0.001):.3f}" if own < 1000 else "" for own in errors)
        lines.append("|".join([*fields, *place, *spread, catalog.strip(), "K"]))
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _chosen(states: Tracks) -> Iterator[int]:
    nights = np.flatnonzero(np.diff(states["mjd"]) > _NIGHT) + 1
    for first, stop in itertools.pairwise(np.union1d(edges_of(states), nights).tolist()):
        yield from dict.fromkeys((first, (first + stop) // 2, stop - 1))
