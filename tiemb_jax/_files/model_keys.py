"""A model as the sections and keys of its file, and changes to it by `section.key`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.arrays import load_image, load_series
from tiemb_jax._files.tables import load_positions
from tiemb_jax._models.background import Background
from tiemb_jax._models.birth import BirthComponent, DataBirth, FixedBirth
from tiemb_jax._models.fields import check_choice, suggestion
from tiemb_jax._models.geometry import Grid, Sensors
from tiemb_jax._models.manoeuvres import CoordinatedTurn, Switching
from tiemb_jax._models.model import Model
from tiemb_jax._models.motion import Brownian, ConstantVelocity, LinearMotion
from tiemb_jax._models.noise import GaussianNoise, KNoise, PoissonNoise, RayleighNoise, RiceNoise
from tiemb_jax._models.radar import AXES_OF, RadarGrid
from tiemb_jax._models.settings import Filter, Metric
from tiemb_jax._models.signal import GaussianSpot, LinkShadow, SignalStrength
from tiemb_jax._models.table import TabulatedSpot
from tiemb_jax._models.validate import checked

# For each section that has several kinds: the key that chooses, and the kinds, default first.
KINDS: dict[str, tuple[str, dict[str, type]]] = {
    "signal": (
        "shape",
        {
            "gaussian": GaussianSpot,
            "rssi": SignalStrength,
            "link": LinkShadow,
            "table": TabulatedSpot,
        },
    ),
    "noise": (
        "model",
        {
            "gaussian": GaussianNoise,
            "rice": RiceNoise,
            "rayleigh": RayleighNoise,
            "poisson": PoissonNoise,
            "k": KNoise,
        },
    ),
    "motion": (
        "model",
        {
            "constant-velocity": ConstantVelocity,
            "brownian": Brownian,
            "linear": LinearMotion,
            "coordinated-turn": CoordinatedTurn,
            "switching": Switching,
        },
    ),
}
_PLAIN: dict[str, type] = {
    "grid": Grid,
    "sensors": Sensors,
    "filter": Filter,
    "background": Background,
    "score": Metric,
}
_SECTIONS = (*KINDS, "birth", *_PLAIN, "per_frame")
_CODE_ONLY = ("survival_factor",)
# Keys that an estimate may hold unasked. They go when their section changes to a kind without them.
_LEARNT = {
    "signal": ("width_spread", "width_drift", "elongation", "skew", "flatness", "halo"),
    "noise": ("shot",),
    "motion": ("shares", "switching", "still", "speed", "acceleration", "jitter"),
}

Document = dict[str, Any]


def model_from(document: Document, changes: Mapping[str, Any]) -> Model:
    """The model that a parsed file describes, after some changes to it."""
    for section, table in document.items():
        _check_section(section, table)
    for name, value in changes.items():
        _change(document, name, value)
    if "grid" in document and "sensors" in document:
        raise InputError("Give [grid] or [sensors], not both.")
    motion = document.get("motion", {})
    if (
        str(document.get("grid", {}).get("kind")).lower() == "range-doppler"
        and "names" not in motion
    ):
        motion.setdefault("dimensions", 1)
    parts = {name: _part(name, document.get(name, {})) for name in ("birth", *KINDS)}
    parts |= {name: _part(name, document[name]) for name in _PLAIN if name in document}
    parts["per_frame"] = _part("per_frame", document.get("per_frame", {}))
    model = Model(**{_field_name(section): part for section, part in parts.items()})
    checked(model)
    return model


def document_from(model: Model) -> Document:
    """The sections of a model, each with the keys that are not at their defaults."""
    sections = {_section_name(model, f.name): f.name for f in dataclasses.fields(model)}
    return {section: _table(section, getattr(model, f)) for section, f in sections.items()}


def changed(model: Model, changes: Mapping[str, Any]) -> Model:
    """A copy of a model with new values for some of the model file's keys.

    For example `changed(model, {"filter.update": "ukf", "signal.amplitude": 6})`.
    """
    document = document_from(model)
    for name, value in changes.items():
        _change(document, name, value)
    touched = {name.lower().partition(".")[0] for name in changes}
    parts = {
        _field_name(section): _part(section, document[section], model)
        for section in _SECTIONS
        if section in touched
    }
    return dataclasses.replace(model, **parts)


def _field_name(section: str) -> str:
    return "geometry" if section in ("grid", "sensors") else section


def _section_name(model: Model, field: str) -> str:
    if field != "geometry":
        return field
    return "grid" if isinstance(model.geometry, Grid) else "sensors"


def _check_section(section: str, table: Any) -> None:
    if section not in _SECTIONS:
        homes = [f"{s}.{section}" for s in _SECTIONS if section in _all_keys(s)]
        advice = f"Did you mean '{homes[0]}'?" if homes else suggestion(section, _SECTIONS)
        raise InputError(f"Unknown section '{section}'. {advice}")
    if not isinstance(table, dict):
        raise InputError(f"'{section}' must be a section, headed [{section}].")


def _change(document: Document, name: str, value: Any) -> None:
    section, *path = name.lower().split(".")
    _check_section(section, {})
    table = document.setdefault(section, {})
    if section == "per_frame" and path:
        table[".".join(path)] = load_series(value) if isinstance(value, str) else value
        return
    if section == "birth" and path[:1] == ["components"] and len(path) == 3:
        components = table.get("components", [])
        if not path[1].isdecimal() or int(path[1]) >= len(components):
            raise InputError(f"Cannot set {name}: there are {len(components)} components, from 0.")
        table, path = components[int(path[1])], path[2:]
    if len(path) != 1:
        raise InputError(f"Cannot set '{name}'. Name a section and a key, as in signal.amplitude.")
    # One kind of birth takes the place of the other.
    if section == "birth" and path == ["rate"]:
        table.pop("components", None)
    elif section == "birth" and path == ["components"]:
        table.clear()
    elif (section, path) == ("sensors", ["positions"]) and isinstance(value, str):
        value = load_positions(value)
    elif (section, path) == ("signal", ["table"]) and isinstance(value, str):
        value = load_image(value)
    elif (section, path) == ("signal", ["shape"]) and "table" in (value, table.get("shape")):
        table.pop("width" if value == "table" else "table", None)  # One takes the other's place.
    if section in KINDS and path[0] == KINDS[section][0]:
        kind = KINDS[section][1].get(str(value).lower())
        for key in set(_LEARNT[section]) - set(_keys(kind) if kind else ()):
            table.pop(key, None)
    table[path[0]] = value


def _keys(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _all_keys(section: str) -> list[str]:
    if section == "per_frame":
        return []
    if section == "birth":
        return [*_keys(DataBirth), "components"]
    if section in _PLAIN:
        return _keys(RadarGrid if section == "grid" else _PLAIN[section])
    selector, kinds = KINDS[section]
    keys = {key: None for kind in kinds.values() for key in _keys(kind) if key not in _CODE_ONLY}
    return [selector, *keys]


def _table(section: str, part: Any) -> Document:
    """The keys of a part that are not at their defaults."""
    if section == "per_frame":
        return dict(part or {})
    table: Document = {}
    if section in KINDS:
        selector, kinds = KINDS[section]
        table.update((selector, name) for name, kind in kinds.items() if type(part) is kind)
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if field.name == "components" and isinstance(part, FixedBirth):
            table[field.name] = [_table("component", component) for component in value]
        elif value is not field.default or (section, field.name) == ("grid", "kind"):
            table[field.name] = value
    return table


def _part(section: str, table: Document, original: Model | None = None) -> Any:
    if section == "per_frame":
        return {key: _numbers(value) for key, value in table.items()} or None
    own = None if original is None else getattr(original, _field_name(section))
    if (
        section in ("birth", "sensors")
        and own is not None
        and not isinstance(own, DataBirth | FixedBirth | Grid | Sensors)
    ):
        return _build(section, type(own), table)
    if section == "birth":
        return _birth(table)
    if section == "grid":
        return _grid(table)
    if section in _PLAIN:
        return _build(section, _PLAIN[section], table)
    selector, kinds = KINDS[section]
    table = dict(table)
    if original is None and (hidden := set(table) & set(_CODE_ONLY)):
        raise InputError(f"{section}.{hidden.pop()} is a function, so set it in Python.")
    if original is not None and selector not in table:
        return _build(section, type(getattr(original, section)), table)
    name = str(table.pop(selector, next(iter(kinds)))).lower()
    check_choice(f"{section}.{selector}", name, kinds)
    for key in table:
        if key in _all_keys(section) and key not in _keys(kinds[name]):
            raise InputError(
                f'{section}.{key} has no meaning with {selector} = "{name}". Remove it.'
            )
    return _build(section, kinds[name], table)


def _grid(table: Document) -> Grid:
    kind = str(table.get("kind", "cartesian")).lower()
    check_choice("grid.kind", kind, ("cartesian", *AXES_OF))
    if kind != "cartesian":
        return _build("grid", RadarGrid, table)
    for key in set(table) & set(_keys(RadarGrid)) - {"kind", *_keys(Grid)}:
        raise InputError(f'grid.{key} needs a radar\'s grid.kind, such as "polar".')
    return _build("grid", Grid, {key: value for key, value in table.items() if key != "kind"})


def _birth(table: Document) -> Any:
    if "components" not in table:
        if not table:
            raise InputError("Set birth.rate, the expected births per frame, or list components.")
        return _build("birth", DataBirth, table)
    for key in table.keys() - {"components"}:
        _check_key("birth", key, _all_keys("birth"))
        raise InputError(f"Give birth.{key} or [[birth.components]], not both.")
    components = table["components"]
    if not isinstance(components, list) or not all(isinstance(c, dict) for c in components):
        raise InputError("Head each birth component with [[birth.components]], in two brackets.")
    return FixedBirth(
        components=tuple(
            _build(f"birth.components.{index}", BirthComponent, component)
            for index, component in enumerate(components)
        )
    )


def _check_key(section: str, key: str, known: list[str]) -> None:
    if key in known:
        return
    homes = [f"{s}.{key}" for s in _SECTIONS if s != section and key in _all_keys(s)]
    advice = suggestion(key, _all_keys(section) if section in KINDS else known)
    if homes and not advice.startswith("Did"):
        advice = f"Did you mean '{homes[0]}'?"
    raise InputError(f"Unknown key '{section}.{key}'. {advice}")


def _build(section: str, kind: type, table: Document) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in table:
        _check_key(section, key, list(fields))
    for name, field in fields.items():
        if field.default is field.default_factory is dataclasses.MISSING and name not in table:
            raise InputError(f"{section}.{name} is missing. Add it.")
    return kind(**{key: _value(fields[key], value) for key, value in table.items()})


def _value(field: dataclasses.Field[Any], value: Any) -> Any:
    """Numbers become floats and lists one array, so that each is one leaf that `grad` accepts."""
    if field.metadata.get("static"):
        if isinstance(value, str):
            return value.lower()
        return tuple(value) if isinstance(value, list) else value
    return _numbers(value)


def _numbers(value: Any) -> Any:
    if type(value) is int:
        return float(value)
    if isinstance(value, list):
        entries = np.array(value, dtype=object).ravel()
        if all(type(entry) in (int, float) for entry in entries):
            return np.array(value, dtype=float)
    return value
