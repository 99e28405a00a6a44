"""PicoQuant PTU: a list of photons, which ptufile sorts into a histogram for each pixel.

Each detector is a series, with its frames summed as SymPhoTime shows them. Further series keep the frames
apart, or join neighbouring bins.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ptufile

from ....regions import Region, extent, pieces
from ...errors import check_length, refusal, unlogged
from ...image import Image, dimensions
from ...pixels import LazyPixels
from ...raw import RawPixels
from ...source import Unpacked
from ..geometry import at_stage, calibrated
from ..request import Request
from ..timing import timed
from .bins import decay_image

_RECORD_BYTES = 4
_BAND_BYTES = 64 << 20  # of histograms, from one pass over the photons
_FEW_BINS = 256  # what a fit of lifetimes needs; a file may have tens of thousands


class Scan(NamedTuple):
    """What one pass over the photons tells of a file."""

    shape: tuple[int, ...]  #: frames, rows, columns, detectors and bins
    detectors: tuple[int, ...]  #: the numbers of those that counted photons
    bin_seconds: float
    frame_time: float
    tags: dict[str, Any]


class Histograms(LazyPixels):
    """The counts of one detector. Every read goes through all the photons of the file."""

    def __init__(self, path: str, scan: Scan, detector: int, *, frames: bool, binning: int) -> None:
        self.detector, self.binning, self.bins = detector - scan.detectors[0], binning, scan.shape[-1]
        shape = (*scan.shape[0 if frames else 1 : 3], math.ceil(self.bins / binning))
        super().__init__(path, shape, np.uint32)

    def read(self, region: Region) -> np.ndarray:
        *frames, rows, columns, bins = region
        joined = slice(bins.start * self.binning, min(bins.stop * self.binning, self.bins), self.binning)
        summed = slice(None, None, -1)  # ptufile's way to ask for a sum
        with _opened(self.path) as file:
            wanted = [frames[0] if frames else summed, rows, columns, self.detector, joined]
            return file.decode_image(wanted, dtype=self.dtype).reshape(extent(region))


class _Sorted(Unpacked):
    """Histograms in a temporary file, so that the photons are not gone through again for every tile."""

    def __init__(self, histograms: Histograms) -> None:
        super().__init__(histograms.path)
        self.histograms = histograms

    def pieces(self) -> Iterator[Any]:
        rows, *rest = self.histograms.shape
        count = max(1, _BAND_BYTES // (math.prod(rest) * self.histograms.dtype.itemsize))
        for band in pieces((slice(0, rows),), [count]):
            yield self.histograms[band].reshape(-1).view(np.uint8).data


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    with unlogged("ptufile"), ptufile.PtuFile(path, memmap=True) as file:
        needed = file.record_offset + max(file.number_records, 1) * _RECORD_BYTES
        check_length(path, Path(path).stat().st_size, needed)
        yield file


def _scan(path: str) -> Scan:
    with _opened(path) as file:
        if not (file.is_t3 and file.is_image):
            cause = "it holds a point or line measurement, or times in T2 mode"
            raise refusal(path, cause, "give an image that was recorded in T3 mode")
        if "ImgHdr_LineStart" not in file.tags or not file.number_photons:
            raise refusal(
                path, "it holds no photons between line markers", "export it from SymPhoTime as TIFF"
            )
        return Scan(file.shape, file.active_channels, file.tcspc_resolution, file.frame_time, file.tags)


def read(request: Request) -> Image:
    """Open the decays of one detector."""
    scan = request.once("scan", lambda: _scan(request.path))
    count, *_, bins = scan.shape
    kinds = {"": (False, 1)}
    if count > 1:
        kinds[" frames"] = (True, 1)
    if bins > 2 * _FEW_BINS:
        kinds[" binned"] = (False, math.ceil(bins / _FEW_BINS))
    choices = {
        f"detector {detector}{word}": Histograms(request.path, scan, detector, frames=frames, binning=binning)
        for word, (frames, binning) in kinds.items()
        for detector in scan.detectors
    }
    details = [f"{'TYXC'[-item.ndim :]} {dimensions(item.shape)}" for item in choices.values()]
    name = list(choices)[request.choose(list(choices), details, distinct=range(len(scan.detectors)))]
    histograms = choices[name]
    summed = histograms.ndim == 3
    pixels = RawPixels(_Sorted(histograms), 0, histograms.shape, histograms.dtype) if summed else histograms
    image = decay_image(pixels, scan.bin_seconds * histograms.binning)
    notes = _notes(scan, name) if name in list(choices)[: len(scan.detectors)] else ()
    image = replace(image, notes=notes, name=name if len(scan.detectors) > 1 else image.name)
    image = calibrated(image, dict.fromkeys("YX", scan.tags.get("ImgHdr_PixResol")), "um")
    stage = {axis: scan.tags.get(f"ImgHdr_{axis}0", 0) for axis in "ZYX"}
    return timed(at_stage(image, stage), step=scan.frame_time)


def _notes(scan: Scan, name: str) -> tuple[str, ...]:
    count, *_, bins = scan.shape
    notes = []
    if count > 1:
        notes.append(f"Its {count} frames are summed; the series '{name} frames' keeps them apart.")
    if bins > 2 * _FEW_BINS:
        notes.append(f"It has {bins:,} bins; the series '{name} binned' joins them into {_FEW_BINS} at most.")
    if scan.tags.get("TTResult_NumberOfRecords", 0) <= 0:
        notes.append("The recording was not closed properly; the photons that the file holds are read.")
    return tuple(notes)
