"""Opening a TIFF together with the other files of its set, wherever its OME description lies."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring, tostring

import tifffile

from ...errors import check_planes, refusal, unlogged
from ...source import Source
from . import ome_xml


@dataclass
class TiffSet:
    """An open TIFF through which every plane of the set is reached."""

    tiff: Any
    ome: Element | None = None
    files: list[str] = field(default_factory=list)  #: those that were read for the description
    notes: tuple[str, ...] = ()

    @cached_property
    def series(self) -> list[Any]:
        """As tifffile finds them, but ScanImage's as a plain run of pages: it takes volumes for depth."""
        found = self.tiff.series
        if not found or found[0].kind != "scanimage":
            return found
        pages, first = list(self.tiff.pages), found[0].keyframe
        shape, axes = (len(pages), *first.shape), "I" + first.axes
        return [tifffile.TiffPageSeries(pages, shape, first.dtype, axes, kind="scanimage", squeeze=False)]


@contextmanager
def open_tiff(path: str | Path, **options: Any) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF without tifffile's log lines: the damage that it logs and reads past is raised here."""
    with unlogged("tifffile"), tifffile.TiffFile(path, **options) as tiff:
        yield tiff


@contextmanager
def open_set(path: str) -> Iterator[TiffSet]:
    """Open a TIFF, or the companion file that describes a set of them."""
    holder = Path(path)
    if _is_tiff(holder):
        with open_tiff(path) as tiff:
            found = _described(holder, tiff)
            if found.ome is None or tiff.is_mmstack:  # Micro-Manager has an index of its own
                yield found
                return
            holder, root = Path(found.files[-1]), found.ome
            if not _relink(holder, root) and holder == Path(path):
                ome_xml.check_parts(ome_xml.parts(holder, root))
                yield found
                return
    else:
        root = ome_xml.parse(path, holder.read_bytes())
        _relink(holder, root)
    parts = ome_xml.parts(holder, root)
    ome_xml.check_parts(parts)
    if not (hosts := [holder] if _is_tiff(holder) else parts):
        raise refusal(path, "it describes an image, but names no file of pixels", "give one of the TIFFs")
    with open_tiff(hosts[0], omexml=tostring(root, "unicode"), is_shaped=False) as tiff:
        yield TiffSet(tiff, root, [path, str(holder)])


def _is_tiff(path: Path) -> bool:
    return Source(str(path)).head(2) in (b"II", b"MM")


def _description(path: Path) -> str | bytes:
    if not _is_tiff(path):
        return path.read_bytes()
    with open_tiff(path) as tiff:
        return tiff.ome_metadata or ""


def _described(path: Path, tiff: Any) -> TiffSet:
    """With the file's own OME description, or the one to which it points."""
    if tiff.is_mmstack:
        summary = tiff.micromanager_metadata["Summary"]
        check_planes(
            path, math.prod(int(summary.get(n, 1)) for n in ("Frames", "Positions", "Slices", "Channels"))
        )
    if not tiff.ome_metadata:
        return TiffSet(tiff)
    try:
        root = ome_xml.parse(str(path), tiff.ome_metadata)
    except ParseError:
        if tiff.is_mmstack:  # which leaves it unfinished if it is stopped
            return TiffSet(tiff)
        raise
    if (pointer := root.find("{*}BinaryOnly")) is None:
        return TiffSet(tiff, root, [str(path)])
    holder = path.parent / pointer.get("MetadataFile", "")
    if not holder.is_file():
        holder = _by_uuid(path.parent).get(pointer.get("UUID", ""), holder)
    if holder.is_file():
        return TiffSet(tiff, ome_xml.parse(str(holder), _description(holder)), [str(path), str(holder)])
    note = (
        f"It is part of a set whose description, {holder.name!r}, is missing. Only its own planes are read, "
        "without the set's axes and spacing."
    )
    return TiffSet(tiff, notes=() if tiff.is_mmstack else (note,))


def _relink(holder: Path, root: Element) -> bool:
    """Bring the names of renamed files up to date in a description. Returns whether there were any."""
    links = [link for link in root.iterfind(".//{*}TiffData/{*}UUID") if link.text != root.get("UUID")]
    names = {link.text: link.get("FileName", "") for link in links}
    lost = {uuid for uuid, name in names.items() if not (holder.parent / name).is_file()}
    alone = len(names) == 1 and len(links) == len(root.findall(".//{*}TiffData")) and _is_tiff(holder)
    alone = alone and holder.name not in names.values()
    if alone and root.get("UUID") is None:  # it means itself, even if a file of its old name lies beside it
        moved = dict.fromkeys(names, holder)
    else:
        found = _by_uuid(holder.parent) if lost else {}
        moved = {uuid: found.get(uuid, holder) for uuid in lost if alone or uuid in found}
    for link in links:
        if link.text in moved:
            link.set("FileName", moved[link.text].name)
    return bool(moved)


def _by_uuid(folder: Path) -> dict[str | None, Path]:
    """The OME files of a folder, by the identity that they keep under any name."""
    found: dict[str | None, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".ome"):
            with suppress(Exception):  # a stranger's damage is of no concern here
                found.setdefault(fromstring(_description(path)).attrib["UUID"], path)
    return found
