"""Reading and writing the TOML model file."""

import itertools
import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.arrays import load_image, load_series
from tiemb_jax._files.model_keys import KINDS, Document, document_from, model_from
from tiemb_jax._files.tables import load_positions
from tiemb_jax._files.text import PathLike, check_writable, read_text, replacing
from tiemb_jax._models.birth import DataBirth, FixedBirth
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.model import Model
from tiemb_jax._models.radar import RadarGrid
from tiemb_jax._models.validate import checked

FORMAT = 1
MOST_BYTES = 64 << 20
_MOST_LISTED = 10_000


def load_model(path: PathLike, changes: Mapping[str, Any] | None = None) -> Model:
    """Read and check a model file. `changes` overrides it, as in `{"signal.amplitude": 6}`."""
    try:
        document = tomllib.loads(read_text(path, MOST_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    try:
        document = _lower(document)
        version = document.pop("format", FORMAT)
        if version != FORMAT:
            raise InputError(f"It has format {version!r}, not {FORMAT}. Upgrade tiemb-jax.")
        _read_named_files(document, Path(path).parent)
        return model_from(document, changes or {})
    except InputError as error:
        raise InputError(f"{Path(path)}: {error}") from None


def _read_named_files(document: Document, folder: Path) -> None:
    """Some arrays may be given as the name of a file, relative to the model file."""
    named = (("sensors", "positions", load_positions), ("signal", "table", load_image))
    for section, key, load in named:
        table = document.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = load(folder / table[key])
    if isinstance(document.get("per_frame"), dict):
        document["per_frame"] = {
            key: load_series(folder / value) if isinstance(value, str) else value
            for key, value in _dotted(document["per_frame"])
        }


def _dotted(table: Document) -> Iterator[tuple[str, Any]]:
    """TOML nests a key with dots in it, unless it is quoted."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{rest}", inner) for rest, inner in _dotted(value))
        else:
            yield key, value


def save_model(model: Model, path: PathLike) -> None:
    """Write a model file that `load_model` and the command read.

    Large arrays of `per_frame` go to .npy files beside it, which it names.
    """
    series = {key: np.asarray(values) for key, values in (checked(model).per_frame or {}).items()}
    large = {
        key: f"{Path(path).stem}.{key}.npy" for key, v in series.items() if v.size > _MOST_LISTED
    }
    text = model_text(model, large)
    for key, name in large.items():
        with replacing(Path(path).with_name(name)) as temporary:
            np.save(temporary, series[key])
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def save_beside(model: Model, path: Path) -> Path | None:
    """Save a model that nobody asked for. A different one there may hold edits, so it is kept."""
    kept = None
    check_writable(path)
    if path.exists() and path.read_bytes().replace(b"\r", b"") != model_text(model).encode():
        names = (path.with_suffix(f".{number}.toml") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
    save_model(model, path)
    return kept


def model_text(model: Model, files: Mapping[str, str] | None = None) -> str:
    """The model as TOML, with `files` named in `per_frame`. Keys at their defaults are left out."""
    checked(model)
    lines = [f"format = {FORMAT}"]
    for name, kinds in (
        ("geometry", (Grid, RadarGrid, Sensors)),
        ("birth", (DataBirth, FixedBirth)),
    ):
        if type(getattr(model, name)) not in kinds:
            raise InputError(f"A model file cannot hold your own {name}, which is code.")
    for section, table in document_from(model).items():
        if section in KINDS and KINDS[section][0] not in table:
            raise InputError(f"A model file cannot hold your own {section}, which is code.")
        table |= files if files and section == "per_frame" else {}
        groups = [(f"[{section}]", table)] if table else []
        if "components" in table:
            groups = [("[[birth.components]]", component) for component in table["components"]]
        for heading, keys in groups:
            lines += [
                "",
                heading,
                *(f"{k} = {_toml(f'{section}.{k}', v)}" for k, v in keys.items()),
            ]
    return "\n".join(lines) + "\n"


def _toml(name: str, value: Any) -> str:
    if callable(value):
        raise InputError(f"A model file cannot hold {name}, which is code.")
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, tuple) or np.ndim(value):
        return f"[{', '.join(_toml(name, entry) for entry in value)}]"
    return str(np.asarray(value)[()])


def parse_change(text: str) -> tuple[str, Any]:
    """The key and value of `section.key=value`. A word needs no quotes."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not value:
        raise InputError(f"Cannot read {text!r}. Write it as section.key=value.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return name, float(value)
        except ValueError:
            return name, value


def _lower(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    table = {key.lower(): _lower(entry) for key, entry in value.items()}
    if len(table) < len(value):
        raise InputError(f"A key is given twice, in different letter case: {', '.join(value)}.")
    return table
