"""Tracks in Matplotlib. Each plot draws on the axes given, or on new ones, and returns them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._files.selection import edges_of, states_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import Geometry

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
    """
    states, true_states = states_of(tracks), None if truth is None else states_of(truth)
    ax = axes_or_new(ax)
    draw_frame(ax, frame, Grid() if model is None else model.geometry)
    draw_tracks(ax, states, true_states, at)
    return ax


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
    if values.ndim != 2:
        raise InputError(
            f"Give one frame of rows × columns, not an array of shape {values.shape}. "
            "For listed sensors, give the model too."
        )
    if geometry.shape not in (None, values.shape):
        raise InputError(f"The frame has shape {values.shape}, but the model's {geometry.shape}.")
    return ax.imshow(values, cmap="gray", extent=extent_of(geometry, values.shape))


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
    if truth is not None:
        paths, ends = _paths(_up_to(truth, at, trail))
        colour = "white" if over_image else "black"
        lines = LineCollection(paths, colors=colour, linestyles="--", linewidths=0.9, label="truth")
        artists.append(ax.add_collection(lines))
        if at is not None:
            x, y = points_of(ends).T
            artists.append(ax.scatter(x, y, c=colour, marker="+", lw=0.9, zorder=3))
    paths, ends = _paths(_up_to(states, at, trail))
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


def _paths(states: Tracks) -> tuple[list[np.ndarray], Tracks]:
    """The points of each trajectory, and the table of their last states."""
    edges = edges_of(states)
    return np.split(points_of(states), edges[1:])[:-1], states[edges[1:] - 1]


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
    spacing = np.asarray(grid.spacing, np.float64)
    left, top = np.asarray(grid.first_centre) - spacing / 2
    return left, left + spacing[0] * shape[1], top + spacing[1] * shape[0], top
