"""Where the scene lies in each frame: a shift, and in an image a small rotation."""

import numpy as np

from tiemb_jax._files.sky import Sky
from tiemb_jax._maths.filters import resampled, scaling
from tiemb_jax._maths.pages import Layout
from tiemb_jax._maths.stacks import Stack


class Poses:
    """For each frame: cell = turn × (place in the scene - middle) + middle + shift.

    Places and shifts are in the order of the array's axes. The canvas is the block of the scene
    that holds every frame.
    """

    def __init__(self, shape: tuple[int, ...], values: np.ndarray) -> None:
        """`values` are [frames, axes + 1]: the shift, and then the angle."""
        self.shape, self.values, self.still = shape, values, not values.any()
        shifts, reach = values[:, :-1], min(np.abs(values[:, -1]).max(), 0.75) * max(shape) / 2
        self.corner = corner = np.floor(-shifts.max(axis=0) - reach)
        far = np.ceil(np.array(shape) - shifts.min(axis=0) + reach)
        self.canvas = tuple((far - corner).astype(int).tolist())
        self.maps = map_of(values, shape, corner)
        """From the canvas to each frame."""
        self.per_page = min(Layout.of(own).frames for own in (shape, self.canvas))
        """The frames that a page holds, in either place."""

    def of_block(self, block: tuple[slice, ...]) -> "Poses":
        """The same motion, of some of the cells."""
        first, stop = np.array([(own.start, own.stop) for own in block]).T
        moved = (first + stop - np.array(self.shape)) / 2
        shifts = (turn_of(self.values) - np.eye(len(block))) @ moved
        return Poses(tuple((stop - first).tolist()), self.values + np.pad(shifts, [(0, 0), (0, 1)]))

    def at_rest(self, image: Stack) -> Stack:
        """What a frame with no shift shows of an image on the canvas."""
        return resampled(image, scaling(1, -self.corner, image.rank), self.shape, closed=True)

    def to_canvas(self, frames: Stack, order: int = 0, numbers: np.ndarray | None = None) -> Stack:
        """Frames as they lie on the canvas. All around them is 0."""
        maps = self.maps if numbers is None else self.maps[numbers]
        return frames if self.still else resampled(frames, maps, self.canvas, order)

    def to_frames(self, image: Stack, order: int = 0) -> Stack:
        """What each frame shows of an image on the canvas. If nothing moves, that is one frame."""
        if self.still:
            return image
        frames = resampled(image, undone(self.maps), self.shape, order, closed=True)
        return frames.paged(self.per_page)

    def cells_at(self, places: np.ndarray) -> np.ndarray:
        """The flat indices [frames, places] of some flat indices of the canvas, or the nearest."""
        points = np.r_[np.unravel_index(places, self.canvas), [np.ones(len(places))]]
        cells = np.rint(self.maps @ points).astype(int).swapaxes(0, 1)
        return np.ravel_multi_index(tuple(cells), self.shape, "clip")


def map_of(poses: np.ndarray, shape: tuple[int, ...], corner: np.ndarray | int = 0) -> np.ndarray:
    """The maps [..., axes, axes + 1] to a frame's cells, from places that count from a corner."""
    turn, middle = turn_of(poses), (np.array(shape) - 1) / 2
    offset = turn @ (corner - middle) + middle + poses[..., :-1]
    return np.concatenate([turn, offset[..., None]], axis=-1)


def undone(maps: np.ndarray) -> np.ndarray:
    """The maps that go the other way."""
    back = maps[..., :-1].mT
    return np.concatenate([back, -back @ maps[..., -1:]], axis=-1)


def turn_of(pose: np.ndarray) -> np.ndarray:
    """The matrices [..., axes, axes] of poses [..., axes + 1]."""
    rank, cosine, sine = pose.shape[-1] - 1, np.cos(pose[..., -1]), np.sin(pose[..., -1])
    if rank != 2:
        return np.broadcast_to(np.eye(rank), (*pose.shape[:-1], rank, rank))
    return np.stack([cosine, -sine, sine, cosine], axis=-1).reshape(*pose.shape[:-1], 2, 2)


def composed(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The poses of moving by one pose, and then by each of some others."""
    return later + np.concatenate(
        [turn_of(later) @ earlier[:-1], np.broadcast_to(earlier[-1], later[..., -1:].shape)],
        axis=-1,
    )


def inverse(pose: np.ndarray) -> np.ndarray:
    """The pose that undoes one."""
    return -np.append(turn_of(pose).T @ pose[:-1], pose[-1])


def poses_on_sky(
    sky: Sky, frames: range, corner: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The poses of a block of cells from those of the first frame, and whether each has a WCS.

    A frame without one keeps the pose of the one before it.
    """
    middle = np.add(corner, (np.array(shape) - 1) / 2)
    arms = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * np.array(shape) / 3
    values, known = np.zeros((len(frames), 3)), np.zeros(len(frames), bool)
    for index, frame in enumerate(frames):
        values[index] = values[index - 1] * bool(index)
        if (cells := sky.moved(middle + arms, frame)) is not None and np.isfinite(cells).all():
            turn = np.vdot(arms @ [1, 1j], (cells - cells.mean(axis=0)) @ [1, 1j])
            values[index], known[index] = [*(cells.mean(axis=0) - middle), np.angle(turn)], True
    return np.round(values, 6), known


def from_middle(values: np.ndarray) -> np.ndarray:
    """Poses from that of the middle frame."""
    own = composed(values, inverse(values[len(values) // 2]))
    own[:, -1] = (own[:, -1] + np.pi) % (2 * np.pi) - np.pi
    return own
