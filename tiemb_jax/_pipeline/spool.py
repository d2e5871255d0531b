"""Things that are set aside on disk once they are many, so that memory does not grow with time."""

import pickle
import tempfile
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

# The bytes that stay in memory before the rest goes to a temporary file.
_IN_MEMORY = 1 << 25


class Spool:
    """Lists of values, each under a key."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._places: dict[Hashable, list[int]] = {}
        weakref.finalize(self, self._file.close)

    def add(self, value: Any, key: Hashable = None) -> None:
        """Append to a list."""
        self._places.setdefault(key, []).append(self._file.seek(0, 2))
        pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)

    def values(self, key: Hashable = None) -> Iterator[Any]:
        """Read a list."""
        for place in self._places.get(key, ()):
            self._file.seek(place)
            yield pickle.load(self._file)
