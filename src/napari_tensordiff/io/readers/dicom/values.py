"""Between the numbers that DICOM stores and the values that they stand for, in both directions."""

from typing import Any, NamedTuple

import numpy as np

from ...pixels import LazyPixels, LookedUp, Rescaled
from .tags import FrameTags


class Scale(NamedTuple):
    """A straight line, or else a table whose first entry is for the stored number `first`."""

    slope: float = 1.0
    intercept: float = 0.0
    table: np.ndarray | None = None
    first: int = 0

    def applied(self, pixels: LazyPixels) -> LazyPixels:
        """The values of stored pixels."""
        if self.table is not None:
            return LookedUp(pixels, self.table, self.first)
        return (
            pixels if (self.slope, self.intercept) == (1, 0) else Rescaled(pixels, self.slope, self.intercept)
        )

    def stored(self, values: np.ndarray) -> np.ndarray:
        """The numbers, not yet rounded, that stand for some values. A table gives its nearest entry."""
        if self.table is None:
            return (values.astype(float) - self.intercept) / self.slope
        entries, places = np.unique(self.table, return_index=True)
        return (places + float(self.first))[np.searchsorted((entries[1:] + entries[:-1]) / 2, values)]


def modality_table(dataset: Any) -> Scale | None:
    """The table that holds for all frames of a file, if it has one."""
    if not dataset.get("ModalityLUTSequence"):
        return None
    item = dataset.ModalityLUTSequence[0]
    count, first, _ = item.LUTDescriptor
    count, entries = count % 2**16 or 2**16, item.LUTData
    if isinstance(entries, bytes):
        order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
        entries = np.frombuffer(entries, f"{order}u2" if len(entries) >= 2 * count else "u1")
    if dataset.get("PixelRepresentation") and first >= 2**15:  # its type follows that of the pixels
        first -= 2**16
    return Scale(table=np.ravel(entries)[:count].astype(np.float32), first=first)


def line_of(tags: FrameTags) -> Scale:
    """A frame's slope and intercept. A dose has a factor of its own, which gives grays."""
    slope = tags.number("DoseGridScaling") or tags.number("RescaleSlope") or 1.0
    return Scale(slope, tags.number("RescaleIntercept") or 0.0)


def window_of(tags: FrameTags) -> tuple[float, float] | None:
    """The first display window, if it is one of values."""
    centre, width = tags.number("WindowCenter"), tags.number("WindowWidth")
    if (
        centre is None
        or not width
        or width < 0
        or not str(tags.get("PhotometricInterpretation")).startswith("MONO")
    ):
        return None
    if tags.get("ModalityLUTSequence") and tags.get("Modality") in ("XA", "RF"):  # shown without their table
        return None
    factor = tags.number("DoseGridScaling") or 1.0
    return (centre - width / 2) * factor, (centre + width / 2) * factor
