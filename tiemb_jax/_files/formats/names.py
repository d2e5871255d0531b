"""The numbers in the names of frames."""

import re
from collections.abc import Sequence

_WHOLE, _DECIMAL = re.compile(r"(\d+)"), re.compile(r"(\d+(?:\.\d+)?)")


def number_pattern(names: Sequence[str]) -> re.Pattern[str]:
    """A point is a decimal one in 0.05 and 0.1, but parts two counts in 1.9 and 1.10."""
    fractions = {own for name in names for own in re.findall(r"\d\.(\d+)", name)}
    padded = any(own.endswith("0") and own != "0" for own in fractions)
    whole = any(not re.search(r"\d\.\d", name) for name in names)
    return _DECIMAL if not padded and len(set(map(len, fractions))) + whole > 1 else _WHOLE


def numbers_in(name: str, pattern: re.Pattern[str]) -> list[int | float]:
    """In order."""
    return [float(own) if "." in own else int(own) for own in pattern.findall(name)]


def by_value(names: Sequence[str]) -> list[str]:
    """Names in order, with the numbers in them compared by value."""
    pattern = number_pattern(names)

    def key(name: str) -> tuple[list[tuple[str, float]], str]:
        words = pattern.split(name.lower())[::2]
        return list(zip(words, [*numbers_in(name, pattern), -1], strict=True)), name

    return sorted(names, key=key)
