"""Dataclass fields that say which values they take, and the check that holds them to it.

Constructors check nothing, because JAX rebuilds pytrees around tracers and placeholders.
"""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import traced

Numbers = Any
"""A number, a list of them or an array. `checked` makes each an array."""


class Bounds(NamedTuple):
    """An interval of finite numbers, and how a message describes it."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False
    open_high: bool = False

    def hold(self, values: Any) -> Any:
        """Whether all are inside. It takes traced values too."""
        above = values > self.low if self.open_low else values >= self.low
        below = values < self.high if self.open_high else values <= self.high
        return ((abs(values) < math.inf) & above & below).all()


FINITE = Bounds("finite")
POSITIVE = Bounds("above 0", 0, open_low=True)
NOT_NEGATIVE = Bounds("0 or more", 0)
PROBABILITY = Bounds("from 0 to 1", 0, 1)
FRACTION = Bounds("above 0 and below 1", 0, 1, open_low=True, open_high=True)


def number(bounds: Bounds, default: Any = dataclasses.MISSING, *, ranks: Any = (0,)) -> Any:
    """A leaf: `grad` and `vmap` reach it, and a new value does not recompile."""
    return dataclasses.field(default=default, metadata={"bounds": bounds, "ranks": ranks})


def static(default: Any = dataclasses.MISSING, **rules: Any) -> Any:
    """A field that shapes the compiled code. `rules` may give `choices`, or `least` and `most`.

    With `listed`, it is a tuple of such values, one for each axis.
    """
    return dataclasses.field(default=default, metadata={"static": True, **rules})


def choice(*choices: Any) -> Any:
    """A static field with listed values, the default first."""
    return static(choices[0], choices=choices)


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.6)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Use one of: {', '.join(known)}."


def check_choice(name: str, value: object, choices: Iterable[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in list(choices):
        raise InputError(f"{name} cannot be {value!r}. {suggestion(value, map(str, choices))}")


def check_fields(section: str, part: Any) -> None:
    """Raise an `InputError` for the first field of a dataclass that breaks its rules."""
    for field in dataclasses.fields(part):
        name, value, rules = f"{section}.{field.name}", getattr(part, field.name), field.metadata
        if value is None and field.default is None:
            continue
        if rules.get("listed"):
            _check_listed(name, value, rules)
        elif "choices" in rules:
            check_choice(name, value, rules["choices"])
        elif "least" in rules and not _is_whole(value, rules["least"]):
            least = rules["least"]
            raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
        elif "most" in rules and value > rules["most"]:
            raise InputError(f"{name} is {value:,}, over the limit of {rules['most']:,}. Lower it.")
        elif "bounds" in rules:
            check_number(name, value, rules["bounds"], rules["ranks"])


def _is_whole(value: Any, least: int) -> bool:
    return (
        isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= least
    )


def _check_listed(name: str, value: Any, rules: Mapping[str, Any]) -> None:
    least = rules.get("least")
    listed = isinstance(value, tuple) and 1 <= len(value) <= 3
    if not listed or not all(_is_whole(v, least) if least else type(v) is bool for v in value):
        kind = f"whole numbers of {least} or more" if least else "of true or false"
        raise InputError(f"{name} must list 1 to 3 {kind}, x first, not {value!r}.")


def check_number(name: str, value: Any, bounds: Bounds, ranks: tuple[int, ...]) -> None:
    if traced(value):
        return
    try:
        values = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths.") from None
    if values.dtype.kind not in "iuf" or values.ndim not in ranks or values.size == 0:
        kinds = ("a number", "a list of numbers", "a list of lists of numbers", "a volume")
        expected = " or ".join(kinds[rank] for rank in ranks)
        raise InputError(f"{name} must be {expected}, not {value!r}.")
    if not bounds.hold(values):
        shown = f", not {value}" if values.size <= 8 else ""
        raise InputError(f"{name} must be {bounds.words}{shown}.")
