"""Units of length and time under their OME names, however a file spells them."""

import math
from typing import Any

# OME name: (size in metres or seconds, OME-XML symbol, other spellings)
_LENGTHS = {
    "picometer": (1e-12, "pm", ()),
    "angstrom": (1e-10, "Å", ("a", "ångström")),
    "nanometer": (1e-9, "nm", ()),
    "micrometer": (1e-6, "µm", ("um", "micron", "\\u00b5m")),
    "millimeter": (1e-3, "mm", ()),
    "centimeter": (1e-2, "cm", ()),
    "inch": (0.0254, "in", ("inches",)),
    "meter": (1.0, "m", ()),
    "kilometer": (1e3, "km", ()),
}
_TIMES = {
    "nanosecond": (1e-9, "ns", ()),
    "microsecond": (1e-6, "µs", ("us", "usec")),
    "millisecond": (1e-3, "ms", ("msec",)),
    "second": (1.0, "s", ("sec",)),
    "minute": (60.0, "min", ()),
    "hour": (3600.0, "h", ("hr",)),
    "day": (86400.0, "d", ()),
}


def _lookup(spelling: object, table: dict[str, Any]) -> str | None:
    text = str(spelling).strip().casefold().replace("metre", "meter")  # casefold unites the two mus
    for name, (_, symbol, others) in table.items():
        words = [word.casefold() for word in (name, symbol, *others)]
        if text in words or (len(text) > 3 and text.removesuffix("s") in words):
            return name
    return None


def length_unit(spelling: object) -> str | None:
    """The OME name of a unit of length, or None for pixels and the unknown."""
    return _lookup(spelling, _LENGTHS)


def length_symbol(unit: str) -> str:
    """The symbol that OME-XML uses for a unit of length."""
    return _LENGTHS[unit][1]


def convert(value: float, unit: str | None, target: str | None) -> float:
    """Express a length in another unit. It stays as it is if either is unknown."""
    if unit is None or target is None or unit == target:
        return value
    return float(f"{value * _LENGTHS[unit][0] / _LENGTHS[target][0]:.15g}")


def positive(value: Any) -> float | None:
    """A header's step as a number, or None if it is absent, zero or nonsense."""
    try:
        number = abs(float(str(value)))  # by way of text, so that a float32 0.1 stays 0.1
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def time_unit_seconds(spelling: object) -> float:
    """The seconds in a unit of time, or NaN if it is unknown."""
    return seconds(1, spelling) or math.nan


def seconds(value: Any, spelling: object) -> float | None:
    """A header's time step in seconds, or None if it or its unit is unknown."""
    step, unit = positive(value), _lookup(spelling, _TIMES)
    return step * _TIMES[unit][0] if step and unit else None
