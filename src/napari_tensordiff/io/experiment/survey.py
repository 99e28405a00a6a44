"""The images of a source, with their places in a plate and the label images that belong to them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..image import Image

_LISTED = 3


@dataclass(frozen=True)
class Member:
    """One image of a source. It has either an `image`, or the `error` that opening it gave."""

    name: str
    image: Image | None
    error: Exception | None = None
    acquisition: Any = None  #: in a plate, the identifier of the run that took it
    label: Mapping[str, Any] | None = None  #: for a label image, its "image-label" attributes
    labels: tuple[Member, ...] = ()  #: the label images that belong to it


@dataclass(frozen=True)
class Survey:
    """The images of a source that go into one result, with the metadata around them."""

    members: tuple[Member, ...]
    whole: bool = False  #: whether all images of a path were asked for, and not just one
    #: Of an OME-Zarr plate or well, the attributes of its groups by path. Members are named by their paths.
    groups: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  #: on what the source holds besides

    @classmethod
    def of_image(cls, image: Image) -> Survey:
        """Make the survey of a single image, without labels or a plate."""
        return cls((Member(image.name, image),))

    @property
    def images(self) -> list[Image]:
        """All images that could be opened, label images included."""
        return [each.image for member in self.members for each in (member, *member.labels) if each.image]

    def without_labels(self, reason: str | None = None) -> Survey:
        """Drop the label images. With a `reason`, a note names them."""
        names = list(dict.fromkeys(label.name for member in self.members for label in member.labels))
        notes = (f"The label images ({listed(names)}) are not copied: {reason}.",) if names and reason else ()
        members = tuple(replace(member, labels=()) for member in self.members)
        return replace(self, members=members, notes=self.notes + notes)


def attempted(name: str, opened: Callable[[], Image]) -> Member:
    """Call `opened`, and return a member with its image, or with its error if it fails."""
    try:
        return Member(name, opened())
    except (ValueError, OSError) as error:
        return Member(name, None, error)


def listed(names: Iterable[str]) -> str:
    """The first few of some names, for a message."""
    names = list(names)
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
