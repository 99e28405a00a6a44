"""File names for images whose own names may hold any character."""

import re
from collections.abc import Iterable

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f\x7f\ud800-\udfff]')
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)  # Windows has no such files
_LONGEST_BYTES = 120


def file_stems(names: Iterable[str]) -> list[str]:
    """Names that every system takes, and that differ even where it ignores case."""
    stems: dict[str, str] = {}
    for name in names:
        short = _FORBIDDEN.sub("_", name).encode()[:_LONGEST_BYTES].decode(errors="ignore")
        plain = short.strip(". ") or "image"
        stem = plain = f"_{plain}" if _DEVICE.match(plain) else plain
        number = 1
        while stem.casefold() in stems:
            number += 1
            stem = f"{plain} ({number})"
        stems[stem.casefold()] = stem
    return list(stems.values())
