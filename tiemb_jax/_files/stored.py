"""An array as a file stores it, and what all formats share."""

import contextlib
import importlib
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tiemb_jax._errors import Caution, InputError
from tiemb_jax._files.units import Units

if TYPE_CHECKING:
    from tiemb_jax._files.sky import Sky

MOST_CELLS = 2**26
MOST_FRAMES = 10**8

Shape = tuple[int, ...]
Index = tuple[slice, ...]


@dataclass(frozen=True)
class Request:
    """What the user and the model say about a recording."""

    axes: str | None = None
    array: str | None = None
    channel: int | None = None
    frame_shape: Shape | None = None
    sensors: bool = False
    rank: int | None = None
    """How many axes the model's grid has."""


@dataclass(frozen=True)
class Stored:
    """An array that has not been read. It gives either `read` or `stream`."""

    name: str
    shape: Shape
    dtype: np.dtype
    read: Callable[[Index], np.ndarray] | None = None
    """The block at one bounded slice for each axis. It may be masked."""
    stream: Callable[[int], Iterator[np.ndarray]] | None = None
    """The entries along the first axis, which is time, from a given one on."""
    once: bool = False
    """Whether this is an iterator: it can be read once, and `shape[0]` means nothing."""
    labels: str | None = None
    """The axes by the metadata: T, Y, X, S, Z slices, C channels, K colours, P stage positions
    or ? unknown."""
    habit: str = "first"
    """Where time is without metadata: "first" or "last" as a rule, or "always first"."""
    fortran: bool = False
    """Whether the last axis varies slowest in the file."""
    times: np.ndarray | None = None
    tick: float | None = None
    """The seconds in one unit of the times, if that is known."""
    time_axis: int | None = None
    """Which axis is time, where that is known and the others are not."""
    units: Units = Units()
    notes: tuple[str, ...] = ()
    planes: Mapping[str, str] = field(default_factory=dict)
    """The arrays that describe each of its values, by their kind: see `PLANES`."""
    sky: "Sky | None" = None


def sized(shape: Shape) -> str:
    """A shape as messages print it."""
    return " x ".join(map(str, shape)) or "1"


def whole(shape: Shape) -> Index:
    """The index of everything."""
    return tuple(slice(0, size) for size in shape)


def check_cells(name: object, shape: Shape) -> None:
    """Refuse a frame that is over the limit."""
    if math.prod(shape) > MOST_CELLS:
        raise InputError(
            f"{name} claims frames of {sized(shape)}, over the limit of {MOST_CELLS:,} cells. "
            "If the file is not damaged, crop or bin the frames."
        )


def damaged(name: object, cause: object) -> InputError:
    """The error for a file that cannot be decoded."""
    cause = str(cause).strip().rstrip(".")
    return InputError(f"{name} is cut short or damaged: {cause}. Copy or export it again.")


def stopped_early(name: object, held: int, claimed: int | None = None) -> Caution:
    """The note for a file of which only the first frames are whole."""
    of = f" of the {claimed:,} that it declares" if claimed else ""
    return Caution(f"{name} stops early or is cut short. Read its {held:,} whole frames{of}.")


@contextlib.contextmanager
def decoding(name: object) -> Iterator[None]:
    """Turn a library's failure into one message. Decoders raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
    except Exception as error:
        raise damaged(name, str(error) or type(error).__name__) from error


def missing_extra(name: object, package: str, extra: str) -> InputError:
    """The error for an optional library that is not installed."""
    return InputError(
        f'Reading {name} needs {package}. Run pip install ".[{extra}]" from the project\'s folder.'
    )


def library(name: object, module: str, extra: str) -> Any:
    """An optional library, imported when a file needs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(name, module.partition(".")[0], extra) from None


def by_planes(outer: Shape, plane: Callable[[int], np.ndarray]) -> Callable[[Index], np.ndarray]:
    """`read` for an array whose leading axes `outer` number planes that are decoded one by one."""

    def read(index: Index) -> np.ndarray:
        ranges = [range(part.start, part.stop) for part in index[: len(outer)]]
        planes = [
            plane(int(np.ravel_multi_index(at, outer)) if outer else 0)[index[len(outer) :]]
            for at in itertools.product(*ranges)
        ]
        return stacked(planes).reshape(*map(len, ranges), *planes[0].shape)

    return read


def by_entries(
    sizes: Mapping[str, int], inner: int, plane: Callable[[dict[str, int]], np.ndarray]
) -> Callable[[Index], np.ndarray]:
    """`by_planes` for named axes, all but the last `inner` of which say which plane to read."""
    names, outer = list(sizes)[:-inner], tuple(sizes.values())[:-inner]
    lock = threading.Lock()

    def numbered(number: int) -> np.ndarray:
        with lock:
            return plane(dict(zip(names, map(int, np.unravel_index(number, outer)), strict=True)))

    return by_planes(outer, numbered)


def joined_in_time(parts: Sequence[Stored], inner: int) -> Stored:
    """Arrays one after another. Each is a frame of `inner` axes, or a stack of such."""
    shape = parts[0].shape[-inner:]
    ends = np.cumsum([math.prod(part.shape[:-inner]) for part in parts])

    def frame(number: int) -> np.ndarray:
        part = parts[which := int(np.searchsorted(ends, number, "right"))]
        at = number - int(ends[which]) + math.prod(part.shape[:-inner])
        lead = (slice(i, i + 1) for i in np.unravel_index(at, part.shape[:-inner]))
        assert part.read is not None
        return part.read((*lead, *whole(shape))).reshape(shape)

    labels, count = (parts[0].labels or "YX")[-inner:], int(ends[-1])
    dtype, read = np.result_type(*(part.dtype for part in parts)), by_planes((count,), frame)
    return Stored(
        parts[0].name, (count, *shape), dtype, read, labels=f"T{labels}", units=parts[0].units
    )


def stacked(arrays: list[np.ndarray]) -> np.ndarray:
    """`np.stack` that keeps masks."""
    return np.ma.stack(arrays) if any(map(np.ma.isMaskedArray, arrays)) else np.stack(arrays)
