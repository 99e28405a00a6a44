"""What may be written to, and what may be replaced."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..io.errors import refusal
from ..io.exporting import is_dicom, names_image
from ..io.results import result_files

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
    """Refuse to replace anything unasked, and a folder of more than a zarr store or our DICOM at all."""
    if not place.exists():
        return
    whole = place.is_dir() and (_is_only_zarr(place) if store else is_dicom(place) and _is_only_result(place))
    if not (place.is_file() or whole):
        raise refusal(place, "it holds other files than an image, and is never replaced", _ELSEWHERE)
    if overwrite:
        return
    if names_image(place) and not result_files(place) and not (place.is_dir() and not _entries(place)):
        raise FileExistsError(
            f"{place}: it exists and is not a result of tensordiff, so it may be raw data. "
            f"If it is an input, name the output last, as in denoised/; else {_ELSEWHERE}."
        )
    raise FileExistsError(f"{place}: it exists; pass overwrite=True or --overwrite to replace it.")


def _entries(folder: Path) -> list[Path]:
    return [entry for entry in folder.iterdir() if entry.name not in _LITTER]


def _is_only_result(folder: Path) -> bool:
    return set(_entries(folder)) <= result_files(folder)


def _inside(path: Path, outer: Path) -> bool:
    """Compares files, not names, to see through hard links, mounts and file systems that ignore case."""
    path = path.resolve()
    return outer.exists() and any(each.exists() and each.samefile(outer) for each in (path, *path.parents))


def _is_only_zarr(folder: Path) -> bool:
    entries = _entries(folder)
    return not entries or (
        _is_node(folder)
        and all(e.name in _METADATA or _CHUNK.fullmatch(e.name) or _is_node(e) for e in entries)
    )


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA)
