"""Tracks in Matplotlib. Each plot draws on the axes given, or on new ones, and returns them."""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._files.selection import axes_of, edges_of, states_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import Geometry
from tiemb_jax._models.radar import RadarGrid
from tiemb_jax._models.validate import checked
from tiemb_jax._views.radar import in_own_axes

# The palette of Okabe and Ito, which is safe for colour blindness, less its black.
COLOURS = ("#e69f00", "#56b4e9", "#009e73", "#d55e00", "#cc79a7", "#0072b2", "#f0e442")
# An ellipse of this many standard deviations holds 95% of a Gaussian in the plane.
_DEVIATIONS = 2.4477


def plot_tracks(
    tracks: Tracks,
    frame: ArrayLike | None = None,
    *,
    model: Model | None = None,
    truth: Tracks | None = None,
    at: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw tracks over one frame, and the truth as dashed lines. `model` places the cells.

    With `at`, the number of a frame, it draws the tracks that are in that frame, up to there, each
    with the ellipse that holds its position with a probability of 95%.

    A volume is projected along z. With the model of a profile, `frame` may be all the frames, and
    time then runs down the picture.
    """
    states, true_states = states_of(tracks), None if truth is None else states_of(truth)
    ax = axes_or_new(ax)
    rank = np.ndim(np.asarray(frame))
    geometry = geometry_of(model, states, rank)
    if model is not None and frame is not None:
        placed = functools.partial(in_own_axes, checked(model), np.shape(frame))
        states, true_states = placed(states), None if true_states is None else placed(true_states)
    if isinstance(geometry, Grid) and geometry.rank == 1 and rank == 2:
        draw_frame(
            ax,
            frame,
            Grid(
                spacing=np.append(geometry.spacing, 1),
                first_centre=np.append(geometry.first_centre, 0),
            ),
        )
        ax.set(ylabel="frame", aspect="auto")
        states = _in_time(states)
        true_states = None if true_states is None else _in_time(true_states)
    else:
        draw_frame(ax, frame, geometry)
    draw_tracks(ax, states, true_states, at)
    return ax


def _in_time(states: Tracks) -> Tracks:
    return Tracks(states.to_dict() | {"y": states["frame"]})


def geometry_of(model: Model | None, states: Tracks, rank: int) -> Geometry:
    """The model's geometry, or else pixels: along `rank` axes if the states have as many."""
    if model is not None:
        return checked(model).geometry
    return pixels(rank if rank == len(axes_of(states)) else 2)


def pixels(rank: int) -> Grid:
    """A grid whose units are its cells."""
    return Grid(spacing=np.ones(rank), first_centre=np.zeros(rank))


def flat_picture(values: np.ndarray) -> np.ndarray:
    """A profile as one row, or a volume as its brightest values along z."""
    return np.fmax.reduce(values, axis=0) if values.ndim == 3 else np.atleast_2d(values)


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def draw_frame(ax: Axes, frame: ArrayLike | None, geometry: Geometry) -> ScalarMappable | None:
    """Draw a frame's values where its sensors are, and return what shows them."""
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    values = None if frame is None else np.asarray(frame, float)
    if isinstance(geometry, Sensors):
        return _draw_sensors(ax, values, sensor_places(geometry))
    if values is None:
        return None
    if values.ndim != geometry.rank:
        axes = " × ".join(("slices", "rows", "columns")[-geometry.rank :])
        raise InputError(
            f"Give one frame of {axes}, not an array of shape {values.shape}. "
            "For listed sensors, give the model too."
        )
    if geometry.shape not in (None, values.shape):
        raise InputError(f"The frame has shape {values.shape}, but the model's {geometry.shape}.")
    if not isinstance(geometry, Grid):
        x, y, *_ = (*np.broadcast_arrays(*geometry.coordinates(values.shape)), 0 * values)
        return ax.scatter(x, y, c=values, cmap="gray", s=12, lw=0, plotnonfinite=True)
    extent, aspect = extent_of(geometry, values.shape), "auto" if values.ndim == 1 else "equal"
    if isinstance(geometry, RadarGrid):
        ax.set(xlabel=geometry.axes[0], ylabel=geometry.axes[1])
        aspect = "auto"
    return ax.imshow(flat_picture(values), cmap="gray", extent=extent, aspect=aspect)  # type: ignore[arg-type]


def _draw_sensors(ax: Axes, values: np.ndarray | None, places: np.ndarray) -> ScalarMappable | None:
    if values is not None and values.shape != places.shape[:1]:
        raise InputError(f"Give one value for each of {len(places)} sensors, not {values.shape}.")
    x, y = places.reshape(-1, 2).T
    if values is not None and places.shape[1] == 1:
        return ax.scatter(x, y, c=values, cmap="Greys", edgecolors="0.6", plotnonfinite=True)
    ax.scatter(x, y, c="0.4", marker="^", zorder=2)
    if values is None:
        return None
    links = LineCollection(list(places), array=values, cmap="Greys", linewidths=0.8, zorder=1)
    ax.add_collection(links)
    return links


def draw_tracks(
    ax: Axes, states: Tracks, truth: Tracks | None, at: int | None, trail: int | None = None
) -> list[Any]:
    """Draw ordered states, and return the artists. A frame that is drawn keeps its limits."""
    artists: list[Any] = []
    over_image = bool(ax.images)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    sides = np.ptp(list(limits.values()), axis=1) if over_image else np.full(2, np.inf)
    if truth is not None:
        paths, ends = _paths(_up_to(truth, at, trail), sides)
        colour = "white" if over_image else "black"
        lines = LineCollection(paths, colors=colour, linestyles="--", linewidths=0.9, label="truth")
        artists.append(ax.add_collection(lines))
        if at is not None:
            x, y = points_of(ends).T
            artists.append(ax.scatter(x, y, c=colour, marker="+", lw=0.9, zorder=3))
    paths, ends = _paths(_up_to(states, at, trail), sides)
    colours = [COLOURS[number % len(COLOURS)] for number in ends["track"]]
    width = 1.6 if len(paths) < 50 else 0.8
    lines = LineCollection(paths, colors=colours, linewidths=width, label="tracks")
    artists.append(ax.add_collection(lines))
    x, y = points_of(ends).T
    artists.append(ax.scatter(x, y, c=colours, s=5 * width**2, lw=0, zorder=3))
    if at is not None and len(ends) and {"sigma_x", "sigma_y"} <= set(ends.columns):
        artists.append(ax.add_collection(_ellipses(ax, ends, colours), autolim=False))
    if over_image:
        ax.set(**limits)
    else:
        ax.autoscale_view()
    return artists


def _up_to(states: Tracks, at: int | None, trail: int | None) -> Tracks:
    if at is None:
        return states
    frame = states["frame"]
    states = states[(frame <= at) & (frame >= (-np.inf if trail is None else at - trail))]
    edges = edges_of(states)
    return states[np.repeat(states["frame"][edges[1:] - 1] == at, np.diff(edges))]


def _paths(states: Tracks, sides: np.ndarray) -> tuple[list[np.ndarray], Tracks]:
    """The points of each trajectory, and the table of their last states."""
    edges = edges_of(states)
    # A path that jumps across the picture has gone round an axis that wraps.
    paths = []
    for own in np.split(points_of(states), edges[1:])[:-1]:
        jumps = np.abs(np.diff(own, axis=0)) / sides
        paths.append(
            np.insert(
                own,
                np.flatnonzero(((jumps > 0.7) & (jumps < 1.01)).any(axis=1)) + 1,
                np.nan,
                axis=0,
            )
        )
    return paths, states[edges[1:] - 1]


def _ellipses(ax: Axes, states: Tracks, colours: list[str]) -> EllipseCollection:
    x, y = states["sigma_x"], states["sigma_y"]
    cross = states.to_dict().get("correlation", 0) * x * y
    middle, half = (x**2 + y**2) / 2, np.hypot((x**2 - y**2) / 2, cross)
    return EllipseCollection(
        2 * _DEVIATIONS * np.sqrt(middle + half),
        2 * _DEVIATIONS * np.sqrt(np.maximum(middle - half, 0)),
        np.degrees(np.arctan2(2 * cross, x**2 - y**2) / 2),
        units="xy",
        offsets=points_of(states),
        offset_transform=ax.transData,
        facecolors="none",
        edgecolors=colours,
    )


def points_of(states: Tracks) -> np.ndarray:
    """(x, y) of each row. Tracks along a line have y = 0."""
    y = states.to_dict().get("y", np.zeros(len(states)))
    return np.stack([states["x"], y], axis=1, dtype=np.float64)


def sensor_places(sensors: Sensors) -> np.ndarray:
    """(x, y) [sensors, ends, 2] of each sensor, or of both ends of each link."""
    positions = np.asarray(sensors.positions, np.float64)
    ends = 2 if positions.shape[1] in (4, 6) else 1
    places = positions.reshape(len(positions), ends, -1)
    return np.pad(places, [(0, 0), (0, 0), (0, 1)])[..., :2]


def extent_of(grid: Grid, shape: tuple[int, ...]) -> Any:
    """The left, right, bottom and top edges of a frame that is shown with its first row on top."""
    spacing, first = (np.append(grid.spacing, 1.0)[:2], np.append(grid.first_centre, 0.0)[:2])
    (left, top), (rows, columns) = first - spacing / 2, (1, *shape)[-2:]
    return left, left + spacing[0] * columns, top + spacing[1] * rows, top
