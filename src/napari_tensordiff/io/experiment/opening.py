"""From a path and a choice of series to a `Survey`."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import SeveralSeriesError, reading
from ..image import Image
from ..opening import Contents
from ..readers.detect import reader_for
from .survey import Survey, attempted

_ONLY_IMAGES = (
    "Only the images, with their geometry, channels and times, are in the result. Whatever else the source "
    "holds, such as regions of interest, annotations or instrument settings, is not copied."
)


def means_all(contents: Contents, series: object) -> bool:
    """Whether a choice of series asks for every image. One that is really named "all" wins."""
    return isinstance(series, str) and series.lower() == "all" and series not in contents.names


def survey(contents: Contents, series: Any, opened: Callable[[Any], Image]) -> Survey:
    """Open one series or all, by calling `opened` with each. No pixel is read.

    Of all series, one that cannot be opened is an error only if no other can.
    """
    if means_all(contents, series):
        names = _distinct([contents.names[number] for number in contents.distinct])
        pairs = zip(names, contents.distinct, strict=True)
        members = [attempted(name, partial(opened, number)) for name, number in pairs]
        if members[0].error and all(member.error for member in members):
            raise members[0].error
        if len(members) == 1 and members[0].image:
            members = [replace(members[0], name=members[0].image.name)]
        found, chosen = Survey(tuple(members), whole=True), list(contents.distinct)
    else:
        try:
            found, chosen = Survey.of_image(opened(series)), [series]
        except SeveralSeriesError as error:
            if series is None:
                error.args = (f'{error} To take every image, pass series="all" or --series all.',)
            raise
    if reader_for(contents.request.path) != "zarr_store":
        return replace(found, notes=(_ONLY_IMAGES,)) if len(found.members) > 1 else found
    from .ngff import with_store_extras  # zarr is slow to import

    with reading(contents.request.path):
        return with_store_extras(found, contents.request, chosen)


def _distinct(names: list[str]) -> list[str]:
    """Make the names of series differ, by adding its number to each that is empty or shared."""
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'series'} ({k})" for k, name in enumerate(names)
    ]
