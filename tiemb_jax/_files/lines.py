"""The lines of a text file of any length."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from tiemb_jax._errors import InputError
from tiemb_jax._files.text import encoding_of

_PIECE_CHARACTERS = 2**18
_MOST_LINE_CHARACTERS = 2**26
_MOST_LINES_IN_A_CELL = 100


def _as_western(error: UnicodeError) -> tuple[str, int]:
    # Numbers are ASCII, so a wrong guess of code page can change only names.
    assert isinstance(error, UnicodeDecodeError)
    if error.encoding != "utf-8":
        return "\0", error.end
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("tiemb_western", _as_western)


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The rows that are not blank, with the numbers of their lines from 1.

    A quoted cell may hold line breaks. Where a quote is never closed, each line is a row.
    """
    held: list[tuple[int, str]] = []
    for number, line in _lines(path):
        if not held and not _leaves_a_cell_open(line):
            yield number, line
            continue
        held.append((number, line))
        if (row := "\n".join(own for _, own in held)).count('"') % 2 == 0:
            yield held[0][0], row
            held = []
        elif len(held) > _MOST_LINES_IN_A_CELL:
            yield from held
            held = []
    yield from held


def _leaves_a_cell_open(line: str) -> bool:
    """Whether its last quote is unpaired, and starts a cell or is doubled. Inches are neither."""
    if line.count('"') % 2 == 0 or line.startswith("#"):
        return False
    return line.rpartition('"')[0][-1:] in ("", ",", ";", "\t", "|", '"')


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Decoded as by `read_text`."""
    try:
        with path.open("rb") as binary:
            encoding = encoding_of(binary.read(4))
        with path.open(encoding=encoding, errors="tiemb_western") as file:
            number, rest = 1, ""
            while piece := file.read(_PIECE_CHARACTERS):
                if "\0" in piece or len(rest) > _MOST_LINE_CHARACTERS:
                    raise InputError(
                        f"{path} is not a text table, or is cut short. Save it as CSV."
                    )
                *lines, rest = (rest + piece.replace("\x1a", "").replace("\ufeff", "")).split("\n")
                yield from [pair for pair in enumerate(lines, number) if pair[1].strip(" \xa0")]
                number += len(lines)
            if rest.strip():
                yield number, rest
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
