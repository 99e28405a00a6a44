"""The text files beside a NIfTI that say what its volumes are: b-values as FSL has them, and BIDS' JSON."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ..gradients import by_volume, table_rows
from ..source import small_text
from .same_scene import diffusion_names, echo_names


class Volumes(NamedTuple):
    """What a sidecar says that the volumes are, and a name for each."""

    kind: str
    names: tuple[str, ...]
    tables: Mapping[str, Path] = {}  #: of diffusion volumes, the files of b-values and directions by ending


def described_volumes(path: str, count: int) -> tuple[Volumes | None, tuple[str, ...]]:
    """What the `count` volumes of a NIfTI are, if a sidecar says so, and a note on one that does not fit."""
    file = Path(path)
    stem = re.sub(r"(\.nii)?(\.gz)?$", "", file.name, count=1, flags=re.IGNORECASE)
    if values := _table(file, stem, ".bval"):
        if len(b_values := _b_values(values)) != count:
            return None, (f"The .bval file beside it does not list {count} b-values, and is not used.",)
        tables, directions = {".bval": values}, _table(file, stem, ".bvec")
        if directions and by_volume(small_text(directions), ".bvec", count):
            tables, directions = tables | {".bvec": directions}, None
        note = f"The .bvec file beside it does not list {count} directions, and is not copied."
        return Volumes("diffusion volumes", diffusion_names(b_values), tables), (note,) * bool(directions)
    if len(times := _echo_times(file.with_name(stem + ".json"))) == count and len(set(times)) > 1:
        return Volumes("echoes", echo_names(times)), ()
    return None, ()


def _table(image: Path, stem: str, ending: str) -> Path | None:
    """Find an image's .bval or .bvec file, under the names that programs give it."""
    names = [stem + ending, f"{stem}{ending}s", stem + ending.upper()]
    names += [f"{ending[1:]}s"] * (stem == "data")  # FSL's own layout
    return next(filter(Path.is_file, map(image.with_name, names)), None)


def _b_values(path: Path) -> list[float]:
    try:
        return [float(word) for row in table_rows(small_text(path)) for word in row]
    except ValueError:
        return []


def _echo_times(path: Path) -> list[float]:
    """Read the volumes' echo times in milliseconds. BIDS lists them, in seconds, only if they differ."""
    try:
        times = json.loads(small_text(path))["EchoTime"]
        return [1e3 * float(time) for time in times] if isinstance(times, list) else []
    except ValueError, TypeError, KeyError, RecursionError:
        return []
