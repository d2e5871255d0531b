"""Tracks in the forms that other programs take."""

import datetime
import importlib
import itertools
import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from numpy.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._files.selection import axes_of, checked_table, edges_of, in_run, states_of
from tiemb_jax._files.text import PathLike, check_writable, replacing
from tiemb_jax._files.tracks import Tracks

if TYPE_CHECKING:
    from tiemb_jax._models.model import Model

_EPOCH = datetime.datetime(1970, 1, 1)
_LONGEST_MATLAB_NAME = 63
_LINK = "SPOT_SOURCE_ID", "SPOT_TARGET_ID", "LINK_COST"
_DIMENSIONS = dict.fromkeys(("POSITION_X", "POSITION_Y", "POSITION_Z"), "POSITION")
_DIMENSIONS |= {"POSITION_T": "TIME", "RADIUS": "LENGTH", "QUALITY": "QUALITY"}


def to_pandas(tracks: Tracks) -> Any:
    """A pandas table of the states, with the column `particle` that trackpy groups by.

    `particle` is the track's number or, with several runs, one that no other run uses.
    """
    pandas = _optional("pandas", "pandas")
    states = states_of(tracks)
    edges = edges_of(states)
    batch = "run" in states.columns and len(np.unique(states["run"])) > 1
    particle = np.repeat(np.arange(len(edges) - 1), np.diff(edges)) if batch else states["track"]
    return pandas.DataFrame(states.to_dict() | {"particle": particle})


def to_napari(tracks: Tracks, *, model: "Model | None" = None) -> np.ndarray:
    """Rows of track, frame, (z,) y and x, for napari's `add_tracks`.

    With `model`, y and x become rows and columns of its grid, so that they lie over the frames.
    """
    columns = _in_cells(tracks, model).to_dict()
    names = ["track", "frame", *(axis for axis in "zyx" if axis in columns)]
    return np.stack([columns[name] for name in names], axis=1, dtype=np.float64)


def from_napari(rows: ArrayLike) -> Tracks:
    """The tracks in the `data` of napari's Tracks layer, or in an array from `to_napari`."""
    values = np.asarray(rows, np.float64)
    if values.ndim != 2 or values.shape[1] not in (4, 5):
        raise InputError(
            f"napari's rows are track, frame, (z,) y and x, not of shape {values.shape}."
        )
    places = dict(zip("xyz", values[:, :1:-1].T, strict=False))
    return Tracks({"track": values[:, 0], "frame": values[:, 1]} | places)


def to_stonesoup(
    tracks: Tracks,
    *,
    columns: Sequence[str] | None = None,
    start: datetime.datetime = _EPOCH,
    period: float = 1.0,
) -> set[Any]:
    """A set of Stone Soup tracks, with frame k at `start` + k × `period` seconds.

    The state vector holds `columns`, by default the position. States are Gaussian if the table has
    the standard deviation of each of them. Other columns become each state's metadata.
    """
    kinds = _optional("stonesoup.types.state", "stonesoup")
    track_kind = _optional("stonesoup.types.track", "stonesoup").Track
    if not 0 < period < math.inf:
        raise InputError(f"The period must be a positive number of seconds, not {period}.")
    table = states_of(in_run(checked_table(tracks), None))
    names = axes_of(table) if columns is None else list(columns)
    if not names or not set(names) <= set(table.columns):
        raise InputError(f"Choose columns among {', '.join(table.columns)}, not {names}.")
    means = np.stack([table[name] for name in names], axis=1, dtype=np.float64)
    times = [start + datetime.timedelta(seconds=k * period) for k in table["frame"].tolist()]
    covariances = _covariances(table, names)
    if covariances is None:
        states = list(map(kinds.State, means, times))
    else:
        states = list(map(kinds.GaussianState, means, covariances, times))
    others = {n: table[n].tolist() for n in table.columns if n not in ("track", *names)}
    result = set()
    for first, stop in itertools.pairwise(edges_of(table)):
        track = track_kind(states[first:stop], id=str(table["track"][first]))
        track.metadatas = [{n: v[row] for n, v in others.items()} for row in range(first, stop)]
        result.add(track)
    return result


def save_isbi(tracks: Tracks, path: PathLike, *, model: "Model | None" = None) -> None:
    """Write the XML of the ISBI 2012 particle tracking challenge.

    Its positions are in pixels: give `model` if the tracks are in the units of its grid.
    """
    table = _in_cells(tracks, model)
    if table["frame"].min(initial=0) < 0:
        raise InputError("The ISBI format has no negative frames. Count the frames from 0.")
    z = table.to_dict().get("z", np.zeros(len(table)))
    detection = '      <detection t="{}" x="{!s}" y="{!s}" z="{!s}"/>\n'.format
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n<root>\n  <TrackContestISBI2012>\n')
        for own in itertools.starmap(slice, itertools.pairwise(edges_of(table))):
            rows = map(detection, table["frame"][own], table["x"][own], table["y"][own], z[own])
            file.write(f"    <particle>\n{''.join(rows)}    </particle>\n")
        file.write("  </TrackContestISBI2012>\n</root>\n")


def save_trackmate(tracks: Tracks, path: PathLike, *, model: "Model | None" = None) -> None:
    """Write a TrackMate session, in pixels and frames. `model` is as for `save_isbi`."""
    table = _in_cells(tracks, model)
    columns, frames, zeros = table.to_dict(), table["frame"], np.zeros(len(table))
    spots = {f"POSITION_{axis.upper()}": columns.get(axis, zeros) for axis in "xyz"}
    spots |= {"POSITION_T": 1.0 * frames, "FRAME": frames, "VISIBILITY": np.ones_like(frames)}
    spots |= {"RADIUS": 2**0.5 * columns.get("width", zeros + 1.5), "TIEMB_TRACK": table["track"]}
    spots["QUALITY"] = columns.get("existence", zeros + 1)
    root = Element("TrackMate", version="7.0.0")
    whole = SubElement(root, "Model", spatialunits="pixel", timeunits="frame")
    declarations = SubElement(whole, "FeatureDeclarations")
    for kind, names in (("Spot", spots), ("Edge", _LINK), ("Track", ["TRACK_ID"])):
        group = SubElement(declarations, f"{kind}Features")
        for name in names:
            counts = str(name not in spots or spots[name].dtype.kind == "i").lower()
            words = dict.fromkeys(("feature", "name", "shortname"), name)
            SubElement(
                group, "Feature", words, dimension=_DIMENSIONS.get(name, "NONE"), isint=counts
            )
    every = SubElement(whole, "AllSpots", nspots=str(len(table)))
    groups = {k: SubElement(every, "SpotsInFrame", frame=str(k)) for k in np.unique(frames)}
    for row, frame in enumerate(frames):
        features = {name: str(values[row]) for name, values in spots.items()}
        SubElement(groups[frame], "Spot", features, ID=str(row), name=f"ID{row}")
    linked, shown = SubElement(whole, "AllTracks"), SubElement(whole, "FilteredTracks")
    for first, stop in itertools.pairwise(edges_of(table).tolist()):
        if stop - first > 1:
            name = str(table["track"][first])
            own = SubElement(linked, "Track", name=f"Track_{name}", TRACK_ID=name)
            SubElement(shown, "TrackID", TRACK_ID=name)
            for row in range(first, stop - 1):
                SubElement(
                    own, "Edge", dict(zip(_LINK, (str(row), str(row + 1), "0"), strict=True))
                )
    with replacing(path) as temporary:
        ElementTree(root).write(temporary, "UTF-8", xml_declaration=True)


def save_geff(tracks: Tracks, path: PathLike, *, model: "Model | None" = None) -> None:
    """Write a GEFF store, which is a folder, in pixels and frames. It keeps all numbers."""
    geff, table = _optional("geff", "geff"), _in_cells(tracks, model)
    if Path(path).exists():
        raise InputError(f"{path} exists, and a store is never overwritten. Delete it, or rename.")
    axes = [{"name": "frame", "type": "time", "unit": "frame"}]
    axes += [{"name": a, "type": "space", "unit": "pixel"} for a in "zyx" if a in table.columns]
    header = geff.GeffMetadata(
        directed=True,
        axes=axes,
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"tracklet": "track"},
    )
    columns = {
        n: v for n, v in table.to_dict().items() if v.dtype.kind in "biuf" and n.isidentifier()
    }
    nodes = np.arange(len(table), dtype=np.uint64)
    edges = np.column_stack([nodes[:-1], nodes[1:]])[np.diff(table["track"]) == 0]
    values = {name: {"values": own, "missing": None} for name, own in columns.items()}
    check_writable(path)
    with tempfile.TemporaryDirectory(".partial", ".", Path(path).resolve().parent) as folder:
        geff.core_io.write_arrays(
            store := Path(folder) / "a.geff", nodes, values, edges, {}, header
        )
        store.rename(path)


def save_matlab(tracks: Tracks, path: PathLike) -> None:
    """Write a MAT file with the whole table as one struct of columns, named `tracks`."""
    from scipy.io import savemat

    fields: dict[str, np.ndarray] = {}
    for name, values in checked_table(tracks).to_dict().items():
        # MATLAB rounds whatever is computed from an integer, so numbers are saved as doubles.
        kind = np.float64 if values.dtype.kind in "iufb" else object
        fields[_field_name(name, fields)] = values.astype(kind).reshape(-1, 1)
    with replacing(path) as temporary, temporary.open("wb") as file:
        savemat(file, {"tracks": fields}, long_field_names=True, do_compression=True)


def _field_name(name: str, taken: dict[str, Any]) -> str:
    """A name that MATLAB allows, and that no earlier column has."""
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    name = (name if name[:1].isalpha() else f"x{name}")[: _LONGEST_MATLAB_NAME - 6]
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(free for free in names if free not in taken)


def _in_cells(tracks: Tracks, model: "Model | None") -> Tracks:
    """One run's states, with x, y and z as columns, rows and slices of the model's grid."""
    columns = states_of(in_run(checked_table(tracks), None)).to_dict()
    columns.setdefault("y", np.zeros_like(columns["x"]))
    grid: Any = None if model is None else model.geometry
    if getattr(grid, "measured", ()):
        columns |= dict(zip("xyz", grid.measure(columns, grid.shape), strict=False))
    for name, change in (("first_centre", np.subtract), ("spacing", np.divide)):
        for axis, value in zip("xyz", getattr(grid, name, ()), strict=False):
            if axis in columns:
                columns[axis] = change(columns[axis], float(value))
    return Tracks(columns)


def _covariances(table: Tracks, names: list[str]) -> np.ndarray | None:
    if not all(f"sigma_{name}" in table.columns for name in names):
        return None
    sigmas = np.stack([table[f"sigma_{name}"] for name in names], axis=1, dtype=np.float64)
    correlations = np.tile(np.eye(len(names)), (len(table), 1, 1))
    if "correlation" in table.columns and {"x", "y"} <= set(names):
        x, y = names.index("x"), names.index("y")
        correlations[:, x, y] = correlations[:, y, x] = table["correlation"]
    return sigmas[:, :, None] * correlations * sigmas[:, None, :]


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'This needs {extra}. Install it with pip install ".[{extra}]".') from None
