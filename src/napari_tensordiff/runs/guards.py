"""What may be written to, and what may be replaced."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..io.errors import refusal

_METADATA = {"zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata"}
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_CHUNK = re.compile(r"(c\.?)?[\d.]*")
_ELSEWHERE = "choose another destination"


def check_local(place: object) -> None:
    if "://" in str(place):
        raise refusal(place, "results are not written to URLs", "give a path on a mounted disk")


def check_apart(place: Path, sources: Iterable[Path]) -> None:
    """Refuse a place that is an input, holds one or lies in one, whatever links lead there."""
    for source in sources:
        if _inside(place, source):
            relation = "is" if _inside(source, place) else "lies inside"
            raise refusal(place, f"it {relation} the input {source}, which is never written to", _ELSEWHERE)
        linked = source.iterdir() if source.is_dir() and place.exists() else ()
        if any(_inside(path, place) for path in (source, *linked)):
            raise refusal(place, f"it holds the input {source}, which is never written to", _ELSEWHERE)


def check_replaceable(place: Path, overwrite: bool, store: bool) -> None:
    """Refuse to replace anything unasked, and a folder that is not purely a zarr store at all."""
    if not place.exists():
        return
    if not place.is_file() and not (store and place.is_dir() and _is_only_zarr(place)):
        raise refusal(place, "it holds other files than an image, and is never replaced", _ELSEWHERE)
    if not overwrite:
        raise FileExistsError(f"{place}: it exists; pass overwrite=True or --overwrite to replace it.")


def _inside(path: Path, outer: Path) -> bool:
    """Compares files, not names, to see through hard links, mounts and file systems that ignore case."""
    path = path.resolve()
    return outer.exists() and any(each.exists() and each.samefile(outer) for each in (path, *path.parents))


def _is_only_zarr(folder: Path) -> bool:
    entries = [entry for entry in folder.iterdir() if entry.name not in _LITTER]
    return not entries or (
        _is_node(folder)
        and all(e.name in _METADATA or _CHUNK.fullmatch(e.name) or _is_node(e) for e in entries)
    )


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA)
