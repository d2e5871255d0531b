"""Princeton Instruments' SPE."""

import weakref
from pathlib import Path

from tiemb_jax._files.stored import Request, Stored, by_entries, library


def open_stored(path: Path, request: Request) -> Stored:
    """All frames. The header has their exposure, but not the time between them."""
    file = library(path, "imageio.v3", "microscopes").imopen(path, "r", plugin="SPE")
    stack = file.properties(index=...)
    sizes = dict(zip("TYX", stack.shape, strict=True))
    read = by_entries(sizes, 2, lambda at: file.read(index=at["T"]))
    weakref.finalize(read, file.close)
    return Stored(str(path), stack.shape, stack.dtype, read, labels="TYX")
