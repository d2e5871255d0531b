"""Where on the sky each frame's cells are, and when it was exposed, from FITS headers."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiemb_jax._files.tracks import Tracks

_DAY = 86400.0
_EXPOSURES = ("EXPTIME", "EXPOSURE", "XPOSURE")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """astropy warns of each keyword that it mends."""
    with warnings.catch_warnings(action="ignore"):
        yield


def _wcs(header: Any) -> Any:
    """The celestial system of a header's first two axes, or None if they have none."""
    if not all(
        str(header.get(f"CTYPE{n}", ""))[:4].rstrip("-") in ("RA", "DEC", "GLON", "GLAT")
        for n in (1, 2)
    ):
        return None
    from astropy.wcs import WCS

    with _quiet(), contextlib.suppress(ValueError, KeyError, MemoryError):
        return WCS(header, naxis=2)
    return None


def middle_of(header: Any) -> float:
    """The modified Julian date in UTC of the middle of an exposure, or NaN."""
    from astropy.time import Time, TimeDelta

    length = next((header[k] for k in _EXPOSURES if isinstance(header.get(k), int | float)), 0)
    scale, date = str(header.get("TIMESYS", "utc")).strip().lower(), str(header.get("DATE-OBS", ""))
    date += "" if "T" in date else f"T{header.get('TIME-OBS', header.get('UT', ''))}"
    stamps = [
        (header.get("DATE-AVG"), "fits", 0),
        (header.get("MJD-AVG"), "mjd", 0),
        (date, "fits", 0.5),
    ]
    stamps += [
        (header.get(key), kind, 0.5)
        for key, kind in (("MJD-OBS", "mjd"), ("MJD", "mjd"), ("JD", "jd"))
    ]
    for value, kind, share in stamps:
        with _quiet(), contextlib.suppress(ValueError, TypeError):
            start = Time(value, format=kind, scale=scale if scale in Time.SCALES else "utc")
            return float((start + TimeDelta(share * length, format="sec")).utc.mjd)
    return np.nan


class Sky:
    """The headers of some frames. One header serves for all."""

    def __init__(self, headers: Sequence[Any]) -> None:
        self.headers = headers
        self._systems: dict[int, Any] = {}

    @staticmethod
    def of(headers: Sequence[Any]) -> "Sky | None":
        """The sky, if the first frame's header describes one."""
        return Sky(headers) if _wcs(headers[0]) is not None else None

    @functools.cached_property
    def dates(self) -> np.ndarray:
        """Each frame's `middle_of`."""
        return np.array(list(map(middle_of, self.headers)))

    def _system(self, frame: int) -> Any:
        frame = min(frame, len(self.headers) - 1)
        if frame not in self._systems:
            self._systems[frame] = _wcs(self.headers[frame])
        return self._systems[frame]

    def world(self, frame: int, cells: np.ndarray) -> Any:
        """The places in the ICRS of cells [..., (row, column)], or None if the frame has no WCS."""
        with _quiet():
            system = self._system(frame)
            return (
                None if system is None else system.pixel_to_world(cells[..., 1], cells[..., 0]).icrs
            )

    def moved(self, cells: np.ndarray, frame: int) -> np.ndarray | None:
        """Where a frame has the sky that the first has in some cells."""
        if (system := self._system(frame)) is None:
            return None
        with _quiet():
            return np.stack(system.world_to_pixel(self.world(0, cells))[::-1], axis=-1)

    def columns(
        self, table: Tracks, cells: np.ndarray, errors: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The columns of the sky for a table's rows, given their cells and the errors of those."""
        found = np.full((4, len(table)), np.nan)
        for frame in np.unique(table["frame"]).tolist():
            rows = table["frame"] == frame
            steps = np.array([[0, 0], [1, 0], [0, 1]])[:, None]
            if (places := self.world(frame, cells[rows] + steps)) is not None:
                slopes = np.array(
                    [own.arcsec for own in places[0].spherical_offsets_to(places[1:])]
                )
                found[:2, rows] = places[0].ra.deg, places[0].dec.deg
                found[2:, rows] = np.linalg.norm(slopes * errors[rows].T, axis=1)
        columns = dict(zip(("ra", "dec", "sigma_ra", "sigma_dec"), found, strict=True))
        if len(self.headers) > 1 and np.isfinite(self.dates).any():
            dates = self.dates[table["frame"]]
            columns |= {"mjd": dates, "time": np.round((dates - np.nanmin(self.dates)) * _DAY, 5)}
        return columns
