"""The size of a cell and the time between frames, in micrometres and seconds."""

import math
from typing import Any, NamedTuple

_PREFIXES = {"": 1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}
_LENGTHS = {f"{p}{n}": 1e6 * size for p, size in _PREFIXES.items() for n in ("m", "meter", "metre")}
_LENGTHS |= {"un": 1, "angstrom": 1e-4, "å": 1e-4}
_TIMES = {f"{p}{n}": size for p, size in _PREFIXES.items() for n in ("s", "sec", "second")}
_TIMES |= {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}


class Units(NamedTuple):
    """Each is None where it is not known."""

    x: float | None = None
    y: float | None = None
    z: float | None = None
    interval: float | None = None

    @classmethod
    def of(cls, **values: Any) -> "Units":
        """From numbers, of which those that are not positive stand for unknown ones."""
        return cls(**{k: float(v) for k, v in values.items() if v and 0 < v < math.inf})

    def over(self, others: "Units") -> "Units":
        """These, with the others' where these lack one."""
        return Units._make(own or other for own, other in zip(self, others, strict=True))

    def __str__(self) -> str:
        sizes = " × ".join(f"{size:.6g}" for size in self[:3] if size)
        parts = [f"cells of {sizes} µm"] * bool(sizes)
        parts += [f"frames {self.interval:.6g} s apart"] if self.interval else []
        return " and ".join(parts)


def micrometres(value: Any, unit: Any) -> float | None:
    """A length, or None if it has none or its unit is not one of length."""
    return _converted(value, unit, _LENGTHS)


def seconds(value: Any, unit: Any) -> float | None:
    """A time, likewise. The unit may go on, as in "ms since 1970"."""
    return _converted(value, unit, _TIMES)


def _converted(value: Any, unit: Any, known: dict[str, float]) -> float | None:
    word = (unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)).lower()
    word = word.strip().partition(" ")[0]
    for long, short in (_WORDS | dict.fromkeys(("µ", "μ", "\\u00b5"), "u")).items():
        word = word.replace(long, short)
    factor = known.get(word) or known.get(word.removesuffix("s"))
    return None if value is None or factor is None else float(value) * factor
