"""The text files beside a NIfTI that say what its volumes are: b-values as FSL has them, and BIDS' JSON."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from ..source import small_text
from .same_scene import diffusion_names, echo_names


class Volumes(NamedTuple):
    """What a sidecar says that the volumes are, and a name for each."""

    kind: str
    names: tuple[str, ...]


def described_volumes(path: str, count: int) -> tuple[Volumes | None, tuple[str, ...]]:
    """What the `count` volumes of a NIfTI are, if a sidecar says so, and a note on one that does not fit."""
    file = Path(path)
    stem = re.sub(r"(\.nii)?(\.gz)?$", "", file.name, count=1, flags=re.IGNORECASE)
    for ending in ".bval", ".bvals", ".BVAL":
        if (table := file.with_name(stem + ending)).is_file():
            if len(b_values := _b_values(table)) != count:
                return None, (
                    f"The {ending} file beside it does not list {count} b-values, and is not used.",
                )
            return Volumes("diffusion volumes", diffusion_names(b_values)), ()
    if stem == "data" and len(b_values := _b_values(file.with_name("bvals"))) == count:  # FSL's own layout
        return Volumes("diffusion volumes", diffusion_names(b_values)), ()
    if len(times := _echo_times(file.with_name(stem + ".json"))) == count and len(set(times)) > 1:
        return Volumes("echoes", echo_names(times)), ()
    return None, ()


def _b_values(path: Path) -> list[float]:
    try:
        return [float(word) for word in re.findall(r"[^\s,;]+", re.sub("#.*", "", small_text(path)))]
    except ValueError:
        return []


def _echo_times(path: Path) -> list[float]:
    """Read the volumes' echo times in milliseconds. BIDS lists them, in seconds, only if they differ."""
    try:
        times = json.loads(small_text(path))["EchoTime"]
        return [1e3 * float(time) for time in times] if isinstance(times, list) else []
    except (ValueError, TypeError, KeyError, RecursionError):
        return []
