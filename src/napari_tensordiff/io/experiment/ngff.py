"""What a zarr store holds besides its images: the plate's metadata, label images, and the rest."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import zarr

from ..errors import reading
from ..image import Image
from ..readers import zarr_store
from ..readers.request import Request
from ..readers.zarr_groups import COLLECTION, child, entries, ome_of
from ..record import KEY
from .survey import Member, Survey, attempted, listed

#: The attributes and files that a result has its own of, or that say nothing about the specimen.
_CARRIED = {"ome", "version", "multiscales", "omero", "plate", "well", "labels", "image-label", "_creator"}
_CARRIED |= {COLLECTION, KEY, "scene"}
_OWN_FILES = {"zarr.json", "Thumbs.db", "desktop.ini"}


def with_store_extras(found: Survey, request: Request, chosen: Sequence[Any]) -> Survey:
    """Add the plate's metadata, the labels and a note on the rest. `chosen` are the members' series."""
    paths = [zarr_store.chosen_path(replace(request, series=series)) for series in chosen]
    above = {str(parent) for path in paths if path and found.whole for parent in PurePosixPath(path).parents}
    groups = {path: group for path in sorted(above) if (group := _node(request, path.strip("."))) is not None}
    known = {*paths, *above}
    if "." in groups and ome_of(groups["."]).keys() & {COLLECTION, "plate"} == {COLLECTION}:
        known.add("OME")  # the result lists its images in the same way
    left = [item for path, group in groups.items() for item in _left_out(group, path, known)]
    acquisitions = {
        _joined(path, field["path"]): field.get("acquisition")
        for path, group in groups.items()
        for field in ome_of(group).get("well", {}).get("images", ())
    }
    members = []
    for member, path in zip(found.members, paths, strict=True):
        if member.image and isinstance(group := _node(request, path), zarr.Group):
            levels = [dataset["path"] for dataset in ome_of(group)["multiscales"][0]["datasets"]]
            own = {_joined(path, name.split("/")[0]) for name in (*levels, "labels")}
            left += _left_out(group, path, own)
            labels = _labels(request, group, path, member.image)
            if len(paths) == 1:  # a lone image is not held up by a label image that cannot be opened
                left += [f"the damaged label image {label.name}" for label in labels if label.error]
                labels = tuple(label for label in labels if label.image)
            member = replace(
                member, labels=labels, label=ome_of(group).get("image-label") if found.whole else None
            )
        members.append(replace(member, acquisition=acquisitions.get(path)))
    plate = {
        path.strip("."): {key: value for key, value in ome_of(group).items() if key in ("plate", "well")}
        for path, group in groups.items()
    }
    notes = (f"Not copied from the source: {listed(left)}.",) if left else ()
    return replace(found, members=tuple(members), groups=plate if plate.get("") else {}, notes=notes)


def _joined(path: str, name: str) -> str:
    return name if path in ("", ".") else f"{path}/{name}"


def _node(request: Request, path: str) -> Any:
    try:
        return zarr_store.node_at(request, path)
    except ValueError:  # the images below it fail with the same error
        return None


def _left_out(group: Any, path: str, known: set[str]) -> Iterable[str]:
    """The entries and the attributes of a group that no result holds."""
    names = sorted(name for name in entries(group) if name not in _OWN_FILES and not name.startswith("."))
    yield from (entry for name in names if (entry := _joined(path, name)) not in known)
    where = f" of {path}" if path.strip(".") else ""
    for key in sorted({*group.metadata.attributes, *ome_of(group)} - _CARRIED):
        yield f"the attribute {key!r}{where}"


def _labels(request: Request, group: Any, path: str, owner: Image) -> tuple[Member, ...]:
    listing = child(group, "labels")
    if not isinstance(listing, zarr.Group):
        return ()
    labels = []
    for name in dict.fromkeys(ome_of(listing).get("labels", ())):
        place = f"{path}/labels/{name}".lstrip("/")
        label = attempted(name, partial(_label_image, request, place, path, owner))
        attributes = ome_of(zarr_store.node_at(request, place)).get("image-label", {}) if label.image else {}
        labels.append(replace(label, label=attributes))
    return tuple(labels)


def _label_image(request: Request, place: str, owner_place: str, owner: Image) -> Image:
    """Open a label image. If the user has changed its image's spacing, change its own in proportion."""
    with reading(request.path):
        label, stored = (zarr_store.image_at(request, path) for path in (place, owner_place))
    before, after = stored.by_axis(stored.spacing), owner.by_axis(owner.spacing)
    if before == after or not label.spacing:
        return label
    ratios = [after.get(axis, 1) / before.get(axis, 1) for axis in label.by_axis(label.spacing)]
    return label.override(spacing=np.multiply(label.spacing, ratios).tolist())
