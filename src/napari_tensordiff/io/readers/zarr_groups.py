"""Finding the images in a zarr hierarchy: plates, wells, bioformats2raw collections and plain groups."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import count, takewhile
from typing import Any
from xml.etree import ElementTree

import zarr
from zarr.core.array import parse_array_metadata
from zarr.core.group import GroupMetadata
from zarr.core.sync import sync
from zarr.storage import LocalStore

COLLECTION = "bioformats2raw.layout"
COLLECTION_XML = "OME/METADATA.ome.xml"


def ome_of(group: Any) -> dict[str, Any]:
    """What OME-Zarr defines of a group's attributes. From 0.5 on, that has a key of its own."""
    attributes = group.metadata.attributes
    return attributes.get("ome", attributes)


def child(group: Any, path: str) -> Any:
    """The group or array at a path below a group, or None.

    On a disk the metadata are read directly. That is ten times as fast as through zarr's event loop, and a
    plate has thousands of them.
    """
    if not isinstance(group.store, LocalStore) or group.metadata.consolidated_metadata:
        return group.get(path)
    place = group.store_path / path  # zarr refuses ".." in the path

    def document(name: str) -> bytes | None:
        path = f"{group.store.root}/{place.path}/{name}"
        with suppress(FileNotFoundError, NotADirectoryError), open(path, "rb") as file:  # noqa: PTH123
            return file.read()
        return None

    if group.metadata.zarr_format == 3:
        description, attributes = document("zarr.json"), None
    else:
        description, attributes = document(".zarray") or document(".zgroup"), document(".zattrs")
    if description is None:
        return None
    values = _merged(description, attributes)
    if "shape" in values:
        return zarr.Array(zarr.AsyncArray(_array_metadata(description, attributes), place))
    return zarr.Group(zarr.AsyncGroup(GroupMetadata(values["attributes"], group.metadata.zarr_format), place))


def _merged(description: bytes, attributes: bytes | None) -> dict[str, Any]:
    values = json.loads(description)
    return values | {"attributes": (json.loads(attributes) if attributes else values.get("attributes")) or {}}


@lru_cache(16)
def _array_metadata(description: bytes, attributes: bytes | None) -> Any:
    """Parse an array's metadata. It is cached: parsing is slow, and a plate's fields are mostly alike."""
    return parse_array_metadata(_merged(description, attributes))


def entries(group: Any) -> list[str]:
    """The names of the files and folders in a group. There are none where a store cannot list, as by HTTP."""
    if isinstance(group.store, LocalStore):
        return os.listdir(group.store.root / group.path)  # noqa: PTH208

    async def listed() -> list[str]:
        return [name async for name in group.store.list_dir(group.path)]

    protocol = getattr(getattr(group.store, "fs", None), "protocol", ())
    return [] if "http" in protocol else sync(listed())


def image_paths(group: Any) -> Iterator[str]:
    """The paths of the images below a group. Metadata come first, since HTTP cannot list folders.

    A well that cannot be read is given itself, so that it fails alone when it is opened.
    """
    ome = ome_of(group)
    if "plate" in ome:
        for path in dict.fromkeys(well["path"] for well in ome["plate"]["wells"]):
            try:
                well = child(group, path)
            except ValueError:
                well = None
            yield from [path] if well is None else (f"{path}/{field}" for field in image_paths(well))
    elif "well" in ome:
        yield from dict.fromkeys(field["path"] for field in ome["well"]["images"])
    elif COLLECTION in ome:
        listing = child(group, "OME")
        listed = ome_of(listing).get("series") if listing is not None else None
        yield from listed or takewhile(lambda path: child(group, path) is not None, map(str, count()))
    else:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of stray files in the store
            members = sorted(group.members(), key=lambda member: member[0])
        for name, node in members:
            if isinstance(node, zarr.Group) and "multiscales" not in ome_of(node):
                yield from (f"{name}/{below}" for below in image_paths(node))
            elif isinstance(node, zarr.Group) or node.ndim >= 2:
                yield name


def image_names(group: Any, paths: list[str]) -> list[str]:
    """The names that a collection's OME-XML gives its images, or else their paths."""
    ome = ome_of(group)
    if (
        COLLECTION not in ome
        or "plate" in ome
        or not (text := sync((group.store_path / COLLECTION_XML).get()))
    ):
        return paths
    try:
        root = ElementTree.fromstring(text.to_bytes())
    except ElementTree.ParseError:
        return paths
    names = [image.get("Name", "") for image in root.iterfind("{*}Image")]
    # In another program's collection, a number goes on meaning the path.
    numbers = root.get("Creator") != "napari-tensordiff" and any(name.isdecimal() for name in names)
    return names if len(names) == len(paths) and all(names) and not numbers else paths
