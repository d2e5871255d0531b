"""Tracks that other programs keep as spots and links: XML files, and GEFF."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.stored import decoding, library
from tiemb_jax._files.text import encoding_of
from tiemb_jax._files.tracks import Tracks, in_order

Columns = dict[str, np.ndarray]
_TRACKMATE = {"FRAME": "frame", "POSITION_X": "x", "POSITION_Y": "y", "POSITION_Z": "z"}


def other_format(path: Path) -> Tracks | None:
    """The tracks of a file that is not a table, or None if it is one."""
    if not path.is_file() and not path.is_dir():
        return None
    with decoding(path):
        if path.is_dir():
            return _geff(path)
        with path.open("rb") as file:
            start = file.read(256)
        if start.decode(encoding_of(start), "ignore").lstrip().startswith("<"):
            return _xml(path)
    return None


def _xml(path: Path) -> Tracks:
    root = ElementTree.parse(path).getroot()
    model = root.find("Model")
    stated = (root if model is None else model).attrib
    if not (unit := stated.get("spatialunits", stated.get("spaceUnits", "pixel"))).startswith(
        "pixel"
    ):
        log.warning(f"The positions in {path} are in {unit}, and not in pixels.")
    if model is not None:
        return _trackmate(path, model)
    if root.tag != "Tracks" and root.find("TrackContestISBI2012") is None:
        raise InputError(f"{path} is XML, but neither TrackMate's nor that of the ISBI challenge.")
    rows = [
        [track, *(float(spot.get(name, 0)) for name in "txyz")]
        for track, particle in enumerate(root.iter("particle"))
        for spot in particle.iter("detection")
    ]
    return _flat(dict(zip(("track", "frame", *"xyz"), np.reshape(rows, (-1, 5)).T, strict=True)))


def _trackmate(path: Path, model: ElementTree.Element) -> Tracks:
    spots = model.findall("AllSpots/SpotsInFrame/Spot")
    columns = {
        n: np.array([own.attrib[key] for own in spots], float) for key, n in _TRACKMATE.items()
    }
    kept = {own.get("TRACK_ID") for own in model.iterfind("FilteredTracks/TrackID")}
    tracks = [
        own
        for own in model.iterfind("AllTracks/Track")
        if own.get("TRACK_ID") in kept or model.find("FilteredTracks") is None
    ]
    links = [
        (edge.attrib["SPOT_SOURCE_ID"], edge.attrib["SPOT_TARGET_ID"], own.attrib["TRACK_ID"])
        for own in tracks
        for edge in own.iter("Edge")
    ]
    names, edges = (
        np.array([own.attrib["ID"] for own in spots], int),
        np.array(links, int).reshape(-1, 3),
    )
    ends, label = _rows(names, edges[:, :2]), np.full(len(names), -1)
    label[ends] = edges[:, 2:]
    # A track of one spot has no link, so we name it among the spot's features.
    own_label = np.array([own.get("TIEMB_TRACK", -1) for own in spots], float).astype(int)
    return _linked(path, columns, ends, np.where(label < 0, own_label, label))


def _geff(path: Path) -> Tracks:
    if not any((path / mark).is_file() for mark in ("zarr.json", ".zgroup")):
        raise InputError(f"{path} is a folder. Name a table of tracks, or a GEFF store.")
    graph = library(path, "geff.core_io", "geff").read_to_memory(path)
    header: Any = graph["metadata"]
    columns = {
        name: own["values"]
        if own["missing"] is None
        else np.where(own["missing"], np.nan, own["values"])
        for name, own in graph["node_props"].items()
        if own["values"].ndim == 1 and own["values"].dtype.kind in "biuf"
    }
    clock = next((axis.name for axis in header.axes or () if axis.type == "time"), "t")
    places = [axis for axis in header.axes or () if axis.type == "space"]
    for axis, usual in zip(places[::-1], "xyz", strict=False):
        columns[axis.name[-1].lower() if axis.name[-1] in "xyzXYZ" else usual] = columns.pop(
            axis.name
        )
    if places and places[-1].unit not in (None, "pixel"):
        log.warning(f"The positions in {path} are in {places[-1].unit}, and not in pixels.")
    frames = next((name for name in ("frame", "FRAME", clock) if name in columns), None)
    if frames is None or "x" not in columns:
        raise InputError(f"{path} names no axes of time and space, so its nodes have no place.")
    columns["frame"] = columns.pop(frames)
    if (columns["frame"] % 1).any():
        columns["time"] = columns["frame"]
        columns["frame"] = np.unique(columns["time"], return_inverse=True)[1]
    label = columns.pop((header.track_node_props or {}).get("tracklet", ""), None)
    return _linked(path, columns, _rows(graph["node_ids"], graph["edge_ids"]), label)


def _rows(names: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(names)
    return order[np.searchsorted(names[order], wanted)]


def _linked(path: Path, columns: Columns, ends: np.ndarray, label: np.ndarray | None) -> Tracks:
    """Each chain of links as a track. It keeps its `label` unless that is one of a tree."""
    from scipy import sparse

    count = len(columns["frame"])
    early, late = np.take_along_axis(ends, np.argsort(columns["frame"][ends], axis=1), 1).T
    plain = (np.bincount(early)[early] == 1) & (np.bincount(late)[late] == 1)
    if label is None or not plain.all():
        links = sparse.coo_array((1.0 * plain[plain], (early[plain], late[plain])), (count, count))
        chains = sparse.csgraph.connected_components(links, directed=False)[1]
        label = chains if label is None else np.where(label >= 0, chains, -1)
    if not plain.all():
        log.info(f"Tracks in {path} split or merge. Each branch is a track of its own.")
    return _flat({name: own[label >= 0] for name, own in (columns | {"track": label}).items()})


def _flat(columns: Columns) -> Tracks:
    """In order, and without a z that is 0 throughout."""
    names = dict.fromkeys(["track", "frame", *(a for a in "xyz" if a in columns), *columns])
    return in_order(Tracks({n: columns[n] for n in names if n != "z" or columns[n].any()}))
