"""Siemens mosaics: the slices of a volume, laid side by side in one square frame."""

import math
from typing import Any

import numpy as np

from ....regions import Region
from ...errors import refusal
from .measures import Place
from .tags import Vector, private_value

_CONVERT = "convert the series to NIfTI with dcm2niix"


def is_mosaic(dataset: Any) -> bool:
    """Whether the scanner marks a frame as one."""
    return "MOSAIC" in (dataset.get("ImageType") or ())


def _scanner_header(dataset: Any) -> tuple[Any, Any]:
    """The number of slices and the direction in which they follow, if Siemens' own header is there."""
    try:
        from nibabel.nicom import csareader

        header = csareader.get_csa_header(dataset)
        return csareader.get_n_mosaic(header), csareader.get_slice_normal(header)
    except Exception:  # anonymisers remove or garble it, and nibabel may be missing
        return None, None


def tiles(path: str, dataset: Any) -> list[Region]:
    """Where each slice lies in the frame. The rest of the last rows is blank."""
    count = private_value(dataset, 0x0019, "SIEMENS MR HEADER", 0x0A) or _scanner_header(dataset)[0]
    count = int.from_bytes(count, "little") if isinstance(count, bytes) else int(count or 0)
    side = math.isqrt(max(count, 1) - 1) + 1
    if count < 1 or dataset.Rows % side or dataset.Columns % side:
        raise refusal(
            path, "it is a Siemens mosaic that does not say into how many slices it falls", _CONVERT
        )
    height, width = dataset.Rows // side, dataset.Columns // side
    corners = (divmod(index, side) for index in range(count))
    return [(slice(r * height, (r + 1) * height), slice(c * width, (c + 1) * width)) for r, c in corners]


def places(
    dataset: Any, place: Place, spacing: Vector, step: float, boxes: list[Region]
) -> tuple[list[Place], tuple[str, ...]]:
    """Return the position of each slice of a mosaic, and notes.

    The file's own position is the corner of an imagined slice that is as large as the whole mosaic.
    """
    rows, columns = boxes[0]
    margins = np.multiply([dataset.Rows - rows.stop, dataset.Columns - columns.stop], spacing) / 2
    shift = margins[::-1] @ np.reshape(place.orientation, (2, 3))
    stated = _scanner_header(dataset)[1]
    across = place.normal * step * (-1 if stated is not None and stated @ place.normal < 0 else 1)
    note = "The mosaic does not say in which direction its slices follow, so the volume may be mirrored."
    return [place.moved(shift + k * across) for k in range(len(boxes))], (note,) * (stated is None)
