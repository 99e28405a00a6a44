"""Opening a TIFF together with the other files of its set, wherever its OME description lies."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring, tostring

import tifffile

from ...errors import COPY_AGAIN, check_planes, refusal, unlogged
from ...source import Source
from . import ome_xml

_TEXT = (1, 2, 7)  # the types of tag whose values are bytes


@dataclass
class TiffSet:
    """An open TIFF through which every plane of the set is reached."""

    tiff: Any
    ome: Element | None = None
    files: list[str] = field(default_factory=list)  #: those that were read for the description
    notes: tuple[str, ...] = ()

    @property
    def is_scanimage(self) -> bool:
        """Whether ScanImage wrote it, and no other program has described it since."""
        tiff = self.tiff
        return bool(tiff.pages and tiff.pages.first.is_scanimage) and not (
            tiff.is_shaped or tiff.is_imagej or tiff.is_ome
        )

    @cached_property
    def series(self) -> list[Any]:
        """Return tifffile's series, but ScanImage's pages as a plain run: tifffile misreads their axes."""
        return [page_run(self.tiff)] if self.is_scanimage else self.tiff.series

    @cached_property
    def ome_images(self) -> list[Element]:
        """The OME description of each image whose planes are in TIFF files."""
        return [] if self.ome is None else ome_xml.images(self.ome)

    @contextmanager
    def reopened(self) -> Iterator[TiffSet]:
        """Use the set again after it was closed, with all that has been parsed of it."""
        self.tiff.filehandle.open()
        try:
            with unlogged("tifffile"):
                yield self
        finally:
            self.tiff.close()


def page_run(tiff: Any) -> Any:
    """All pages as one series. Only the first keeps its tags, which may be long."""
    tiff.pages.useframes = True
    pages, first = list(tiff.pages), tiff.pages.first
    shape, axes = (len(pages), *first.shape), "I" + first.axes
    return tifffile.TiffPageSeries(pages, shape, first.dtype, axes, kind="generic")


def next_page(tiff: Any) -> int:
    """The link that follows the last readable page: zero in a complete file."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize:
        return tiff.filehandle.size
    return int.from_bytes(link, "little" if tiff.byteorder == "<" else "big")


def is_cut(tiff: Any) -> bool:
    """Whether the chain of pages leads to one that the file does not hold in full."""
    link, layout = next_page(tiff), tiff.tiff
    tags = layout.tagnosize + len(tiff.pages.first.tags) * layout.tagsize + layout.offsetsize
    return link > 0 and link > tiff.filehandle.size - tags


def has_cut_tags(tiff: Any) -> bool:
    """Whether a value of the first page, such as its description, ends beyond the file. tifffile drops it."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    entries = struct.iter_unpack(
        tiff.byteorder + ("HHQQ" if tiff.is_bigtiff else "HHII"), file.read(count * layout.tagsize)
    )
    ends = (
        start + length for _, kind, length, start in entries if kind in _TEXT and length > layout.offsetsize
    )
    return max(ends, default=0) > file.size


def check_linked(path: str, tiff: Any) -> None:
    """Refuse a cut file, of which tifffile would give the pages before the damage."""
    if is_cut(tiff):
        raise refusal(path, f"truncated after page {len(tiff.pages)}", COPY_AGAIN)


@contextmanager
def open_tiff(path: str | Path, **options: Any) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF without tifffile's log lines: the damage that it logs and reads past is raised here.

    Its shortcut through ScanImage files is off, since that misses their last page.
    """
    with unlogged("tifffile"), tifffile.TiffFile(path, is_scanimage=False, **options) as tiff:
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
    """Wrap an open TIFF with its own OME description, or with the one in the file to which it points."""
    if tiff.is_mmstack:
        facts = tiff.micromanager_metadata
        planned = (
            int(facts["Summary"].get(name, 1)) for name in ("Channels", "Slices", "Frames", "Positions")
        )
        listed = (int(last) + 1 for last in facts["IndexMap"][:, :4].max(0, initial=0))
        check_planes(path, math.prod(map(max, planned, listed, strict=False)))
    if not tiff.ome_metadata:
        note = (
            "The file is cut short and its description is lost; check its axes and spacing, or copy it again."
        )
        return TiffSet(tiff, notes=(note,) if tiff.pages and not tiff.is_ndpi and has_cut_tags(tiff) else ())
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
