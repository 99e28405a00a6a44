"""Where each image goes in a result: in a plate, in an OME-Zarr collection, or in a folder of files."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from string import ascii_uppercase
from typing import Any, NamedTuple

from ..exporting import check_writable, is_exact, is_zarr
from ..image import Image
from ..writers.names import file_stems
from ..writers.ome_xml import collection_description
from ..writers.ome_zarr import group_documents, ome_attributes
from .survey import Member, Survey

_WELL = re.compile(r"([A-Z]{1,2})[ /_-]?0*([1-9]\d{0,2})")
_ROWS = [*ascii_uppercase, *(first + second for first in ascii_uppercase for second in ascii_uppercase)]
_STORE = ".ome.zarr"


class Slot(NamedTuple):
    """The place of one image in a result."""

    number: int  #: that of the member; label images follow after the last
    name: str  #: for messages
    path: str  #: within the result; empty if the result is this image
    file: str  #: a name whose ending says in which format it is written; empty for that of the result
    member: Member
    owner: int | None = None  #: for a label image, the number of the image that it belongs to


@dataclass
class Arrangement:
    """The slots of a result, and the OME-Zarr groups around them."""

    slots: list[Slot] = field(default_factory=list)
    groups: dict[str, Mapping[str, Any]] = field(default_factory=dict)  #: their OME attributes, by path
    collection: bool = False

    def documents(self, version: str, images: Mapping[str, Image]) -> dict[str, bytes]:
        """The files of the groups, by path. `images` are those that are written, by name."""
        documents: dict[str, bytes] = {}
        for path, ome in self.groups.items():
            stamped = {k: {**v, "version": version} if k in ("plate", "well") else v for k, v in ome.items()}
            own = group_documents(ome_attributes(stamped, version) if ome else {}, version)
            documents |= {str(PurePosixPath(path, name)): content for name, content in own.items()}
        if self.collection:
            documents["OME/METADATA.ome.xml"] = collection_description(images).encode()
        return documents


def arrange(found: Survey, ending: str | None) -> Arrangement:
    """Give each image its place: in a folder of files with this `ending`, or without one in a store."""
    members, arrangement = found.members, Arrangement()
    if ending:
        paths = [stem + ending for stem in file_stems(member.name for member in members)]
    elif found.groups:
        paths, arrangement.groups = [member.name for member in members], dict(found.groups)
    elif len(members) == 1:
        paths = [""]
    elif wells := _wells(members):
        paths, arrangement.groups = _plate(wells)
    else:
        paths, arrangement.collection = [str(number) for number in range(len(members))], True
        arrangement.groups = {"": {"bioformats2raw.layout": 3}, "OME": {"series": paths}}
    for number, (member, path) in enumerate(zip(members, paths, strict=True)):
        arrangement.slots.append(Slot(number, member.name, path, path if ending else "", member))
    labels = list(_label_slots(arrangement.slots))
    if ending and not is_zarr(ending):
        stems = file_stems(
            [*(slot.member.name for slot in arrangement.slots), *(each.name for each in labels)]
        )
        files = [
            stem + _label_ending(each.member, ending)
            for stem, each in zip(stems[len(members) :], labels, strict=True)
        ]
        arrangement.slots += [
            each._replace(path=file, file=file) for each, file in zip(labels, files, strict=True)
        ]
        return arrangement
    for slot in arrangement.slots:
        if names := [label.name for label in slot.member.labels]:
            folder = PurePosixPath(slot.path, "labels")
            between = {str(folder / parent) for name in names for parent in PurePosixPath(name).parents}
            arrangement.groups |= {path: {} for path in sorted(between)} | {str(folder): {"labels": names}}
    arrangement.slots += labels
    return arrangement


def _label_slots(slots: Sequence[Slot]) -> Iterator[Slot]:
    pairs = ((slot, label) for slot in slots for label in slot.member.labels)
    for number, (slot, label) in enumerate(pairs, start=len(slots)):
        name, path = (f"{start}/labels/{label.name}".lstrip("/") for start in (slot.name, slot.path))
        yield Slot(number, name, path, _STORE, label, slot.number)


def _label_ending(label: Member, ending: str) -> str:
    """Choose a label file's ending: that of the other files, or OME-Zarr if they would alter it."""
    try:
        if label.image:
            check_writable(label.image, ending, label.image.dtype)
    except ValueError:
        return _STORE
    return ending if is_exact(ending) else _STORE


def _wells(members: Sequence[Member]) -> list[tuple[str, int] | None]:
    """The row and column of each image that opens, if all of those name a well."""
    named = {
        k: _WELL.fullmatch(str(m.image.header.get("well")).upper()) for k, m in enumerate(members) if m.image
    }
    wells = {k: (match[1], int(match[2])) for k, match in named.items() if match}
    return [wells.get(k) for k in range(len(members))] if len(wells) == len(named) else []


def _plate(wells: Sequence[tuple[str, int] | None]) -> tuple[list[str], dict[str, Mapping[str, Any]]]:
    """The path of each image, and the groups of a plate that reaches from A1 to the last well."""
    fields: dict[tuple[str, int], list[dict[str, str]]] = defaultdict(list)
    paths = []
    for well in wells:
        paths.append(f"{well[0]}/{well[1]}/{len(fields[well])}" if well else "")
        if well:
            fields[well].append({"path": str(len(fields[well]))})
    rows = _ROWS[: 1 + max(_ROWS.index(row) for row, _ in fields)]
    plate = {
        "rows": [{"name": row} for row in rows],
        "columns": [{"name": str(column + 1)} for column in range(max(column for _, column in fields))],
        "wells": [{"path": f"{r}/{c}", "rowIndex": rows.index(r), "columnIndex": c - 1} for r, c in fields],
        "field_count": max(map(len, fields.values())),
    }
    groups: dict[str, Mapping[str, Any]] = {"": {"plate": plate}}
    for (row, column), images in fields.items():
        groups |= {row: {}, f"{row}/{column}": {"well": {"images": images}}}
    return paths, groups
