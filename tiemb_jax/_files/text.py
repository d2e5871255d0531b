"""Reading text however it was saved, and writing files that appear whole or not at all."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from tiemb_jax._errors import InputError

PathLike = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: PathLike) -> Path:
    """The path, or an `InputError` if nothing is there."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the working directory.")
    return path


def read_text(path: PathLike, most_bytes: int | None = None) -> str:
    """A file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    path = existing(path)
    try:
        with path.open("rb") as file:
            data = file.read(-1 if most_bytes is None else most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if most_bytes is not None and len(data) > most_bytes:
        raise InputError(f"{path} is over {most_bytes:,} bytes. Is it the right file?")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so a wrong guess of code page can change only comments.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is cut short.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def encoding_of(data: bytes) -> str:
    """The codec for a file that begins with these bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:4].count(0) == 2:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def is_stream(path: PathLike) -> bool:
    """Whether an output is a device or a pipe, such as standard output, and not a file."""
    return Path(path).exists() and not Path(path).is_file()


def check_writable(path: PathLike) -> None:
    """Raise an `InputError` now if the file could not be written once the work is done."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    if not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    target = path if path.exists() else path.resolve().parent
    if not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write. It replaces `path` if the block ends without an error."""
    check_writable(path)
    path = Path(path)
    if is_stream(path):
        yield path
        return
    target = path.resolve()
    temporary = target.with_name(f".{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)
