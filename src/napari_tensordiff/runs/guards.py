"""Refuse a destination that would overwrite an input, or data that are not a result of this package."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..io.errors import refusal
from ..io.exporting import is_dicom, names_image
from ..io.opening import is_url
from ..io.results import result_files
from .location import Local, Location
from .remote import Remote

ZARR_METADATA = {"zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata"}
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_CHUNK = re.compile(r"(c\.?)?[\d.]*")
_FOREIGN = "it holds other files than an image, and is never replaced"
_ELSEWHERE = "choose another destination"


def check_local(place: object) -> None:
    if is_url(str(place)):
        raise refusal(place, "only OME-Zarr is written to a URL", "give a path on a mounted disk")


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
    whole = place.is_dir() and (
        _is_only_zarr(Local(place, place)) if store else is_dicom(place) and _is_only_result(place)
    )
    if not (place.is_file() or whole):
        raise refusal(place, _FOREIGN, _ELSEWHERE)
    if overwrite:
        return
    if names_image(place) and not _is_ours(place) and not (place.is_dir() and not _entries(place)):
        raise FileExistsError(
            f"{place}: it exists and is not a result of tensordiff, so it may be raw data. "
            f"If it is an input, name the output last, as in denoised/; else {_ELSEWHERE}."
        )
    raise _exists(place)


def check_sidecar(place: Path, overwrite: bool, sources: Iterable[Path]) -> None:
    """Refuse to write a text file beside a result where it would replace an input, or anything unasked."""
    check_apart(place, sources)
    if place.is_dir():
        raise refusal(place, _FOREIGN, _ELSEWHERE)
    if place.exists() and not overwrite:
        raise _exists(place)


def check_folder_replaceable(place: Path, overwrite: bool, files: Iterable[str]) -> None:
    """For a folder of `files`: it must be new or empty, or hold only earlier results under those names."""
    if not place.exists() or (place.is_dir() and not _entries(place)):
        return
    names = set(files)
    if not (
        place.is_dir() and all(entry.name in names and _is_plain_result(entry) for entry in _entries(place))
    ):
        cause = "it holds other files than earlier results for these images, and is never replaced"
        raise refusal(place, cause, "name a new folder")
    if not overwrite:
        raise _exists(place)


def check_remote_apart(place: Remote, sources: Iterable[str]) -> None:
    """Refuse a place that is, holds or lies in an input. Those are paths without their protocol."""
    here = f"{place.path.strip('/')}/"
    for source in (f"{path.strip('/')}/" for path in sources):
        if here.startswith(source) or source.startswith(here):
            raise refusal(
                place, "it is, holds or lies inside an input, which is never written to", _ELSEWHERE
            )


def check_remote_replaceable(place: Remote, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and anything but a zarr store at all."""
    if place.is_file() or not _is_only_zarr(place):
        raise refusal(place, _FOREIGN, _ELSEWHERE)
    if place.names() and not overwrite:
        raise _exists(place)


def _exists(place: object) -> FileExistsError:
    return FileExistsError(f"{place}: it exists; pass overwrite=True or --overwrite to replace it.")


def _is_ours(place: Path) -> bool:
    """Whether a path holds a result of this package: one image, or a store of several."""
    return bool(result_files(place) or result_files(place, series=0))


def _is_plain_result(entry: Path) -> bool:
    """Whether it is one of our results with nothing of the user's inside, or a text file beside one."""
    if not names_image(entry):
        return entry.is_file()
    if entry.is_dir() and not (
        _is_only_result(entry) if is_dicom(entry) else _is_only_zarr(Local(entry, entry))
    ):
        return False
    return bool(result_files(entry))


def _entries(folder: Path) -> list[Path]:
    return [entry for entry in folder.iterdir() if entry.name not in _LITTER]


def _is_only_result(folder: Path) -> bool:
    return set(_entries(folder)) <= result_files(folder)


def _inside(path: Path, outer: Path) -> bool:
    """Whether `path` is `outer` or lies in it.

    It compares files, not names, to see through hard links, mounts and file systems that ignore case.
    """
    path = path.resolve()
    return outer.exists() and any(each.exists() and each.samefile(outer) for each in (path, *path.parents))


def _is_only_zarr(folder: Location) -> bool:
    names = set(folder.names()) - _LITTER
    return not names or (
        bool(names & ZARR_METADATA)
        and all(name in ZARR_METADATA or _CHUNK.fullmatch(name) or _is_node(folder / name) for name in names)
    )


def _is_node(folder: Location) -> bool:
    return any((folder / name).is_file() for name in sorted(ZARR_METADATA, reverse=True))
