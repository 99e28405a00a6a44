"""ScanImage, whose pages run through channels, the frames of a slice, slices, flyback and volumes."""

import math
import re
import struct
from array import array
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ....regions import Region, extent, positions
from ...errors import COPY_AGAIN, refusal
from ...image import Image
from ...pixels import LazyPixels, Picked
from ...units import positive
from ..channels import Channel, with_channels
from ..geometry import calibrated
from ..request import UNKNOWN, Request
from ..timing import cut_short_note, timed
from .files import check_linked, is_cut, page_run
from .pages import is_one_run, series_pixels
from .planes import PLACE, Planes
from .scanimage_settings import Settings, settings_of

_FIRST_FRAME = re.compile(r"^frameNumberAcquisition = +(\d+)", re.MULTILINE)
_LINKED_BYTES = 2**31  # beyond which the links between the pages of a classic file overflow


class _Chosen(LazyPixels):
    """The pages whose numbers an array holds, along that array's axes."""

    def __init__(self, pages: LazyPixels, numbers: np.ndarray) -> None:
        self.pages, self.numbers = pages, numbers
        chunks = pages.chunks and (1,) * numbers.ndim + pages.chunks[1:]
        super().__init__(pages.path, numbers.shape + pages.shape[1:], pages.dtype, chunks)

    def read(self, region: Region) -> np.ndarray:
        out, split = np.empty(extent(region), self.dtype), self.numbers.ndim
        for here, there in positions(region[:split]):
            out[here] = self.pages[(int(self.numbers[there]), *region[split:])]
        return out


def read(request: Request, tiff: Any) -> Image:
    """Open the only series of a file."""
    request.choose(["series 0"])
    pages, notes = _pages(request.path, tiff)
    image = _arranged(request, tiff, pages, bool(notes))
    return replace(image, notes=notes + image.notes)


def _pages(path: str, tiff: Any) -> tuple[LazyPixels, tuple[str, ...]]:
    """All pages in a row, and a note if the last is cut off. Only their offsets are kept."""
    first, length = tiff.pages.first, tiff.filehandle.size
    places = _offsets(tiff) if first.is_final else None
    if places is None:
        check_linked(path, tiff)
        return series_pixels(path, 0, 0, page_run(tiff)), ()
    offsets, complete = places
    whole = offsets[offsets + first.nbytes <= length]
    notes: tuple[str, ...] = ()
    if len(whole) < len(offsets) or not complete:
        if tiff.is_bigtiff or not whole.size:
            raise refusal(path, f"truncated after page {len(whole)}", COPY_AGAIN)
        notes = (f"The file is cut short, or was not closed: its {len(whole)} complete pages are read.",)
    placed = np.zeros(len(whole), PLACE)
    placed["offset"] = whole
    return Planes(path, [path], placed, first.shape, first.dtype.newbyteorder(tiff.byteorder)), notes


def _offsets(tiff: Any) -> tuple[np.ndarray, bool] | None:
    """Where each page's pixels start, and whether the file ends as it should. None if they are in pieces."""
    length, pages = tiff.filehandle.size, tiff.pages
    pages.cache, pages.useframes = False, True
    if (
        not tiff.is_bigtiff and length > _LINKED_BYTES
    ):  # all pages have one length, so the links are not needed
        starts = [pages[k].dataoffsets[0] for k in range(4)]
        if (step := starts[2] - starts[1]) == starts[3] - starts[2] >= pages.first.nbytes:
            return np.append(starts[0], np.arange(starts[1], length, step)), (
                length - pages[1].offset
            ) % step == 0
    offsets = array("q")
    try:
        for page in pages:
            if not is_one_run(page):
                return None
            offsets.append(page.dataoffsets[0])
    except struct.error, tifffile.TiffFileError:  # the file ends within a page's tags
        return np.array(offsets), False
    return np.array(offsets), not is_cut(tiff)


def _arranged(request: Request, tiff: Any, pages: LazyPixels, ends_early: bool) -> Image:
    """Sort a run of pages into time, depth and channels. If it `ends_early`, that may be within a frame."""
    settings = settings_of(tiff)
    saved = [int(number) for number in _numbers(settings, "hChannels.channelSave")]
    cut = pages.shape[0] % max(len(saved), 1)
    if not saved or (cut and not ends_early) or pages.ndim != 3:
        return _unsorted(request, pages)
    begun = _FIRST_FRAME.search(tiff.pages.first.description)
    frames, notes = _frames(settings, pages.shape[0] // len(saved), int(begun[1]) - 1 if begun else 0)
    if not frames.size:
        return _unsorted(request, pages)
    numbers = frames[..., np.newaxis] * len(saved) + np.arange(len(saved))
    axes = "".join(axis for axis, size in zip("TZC", numbers.shape, strict=True) if size > 1)
    image = _calibrated(Image(_Chosen(pages, np.squeeze(numbers)), axes + "YX", notes=notes), settings)
    names = dict(enumerate(np.ravel(settings.get("hChannels.channelName", ())), start=1))
    image = with_channels(image, [Channel(names.get(number)) for number in saved])
    return timed(image, step=_frame_time(settings, "Z" in axes))


def _unsorted(request: Request, pages: LazyPixels) -> Image:
    pixels = Picked(pages, {0: 0}) if pages.shape[0] == 1 else pages
    plane = "YXS"[: pages.ndim - 1]
    axes, notes = request.complete_axes(UNKNOWN * (pixels.ndim - len(plane)) + plane, pixels.shape)
    note = "Its ScanImage settings do not explain its pages, so channels and slices may alternate among them."
    return Image(pixels, axes, notes=(note, *notes))


def _numbers(settings: Settings, name: str) -> np.ndarray:
    """A setting's numbers: none if it is absent, or is text in place of a MATLAB object."""
    try:
        return np.ravel(settings.get(name, ())).astype(float)
    except ValueError:
        return np.empty(0)


def _count(settings: Settings, *names: str) -> int:
    """The first of some settings that is a finite, positive number, or 0."""
    return int(next(filter(None, (positive(settings.get(name)) for name in names)), 0))


def _averaged(settings: Settings) -> int:
    """How many scanned frames make a stored one."""
    return _count(settings, "hScan2D.logAverageFactor") or 1


def _repeats(settings: Settings) -> int:
    """How many frames of a slice are stored in a row."""
    return max(1, _count(settings, "hStackManager.framesPerSlice") // _averaged(settings))


def _frames(settings: Settings, count: int, before: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """The number of the frame at each time and depth. `before` frames were scanned into earlier files."""
    depth = _count(settings, "hStackManager.actualNumSlices", "hStackManager.numSlices")
    if depth < 2 or not settings.get("hStackManager.enable", True):
        return np.arange(count).reshape(-1, 1), ()
    repeats, notes = _repeats(settings), []
    period = depth * repeats + _flyback(settings)
    start = -(before // _averaged(settings)) % period
    volumes = (count - start + _flyback(settings)) // period
    if volumes < 1 and not start:  # one stack, which was stopped
        notes.append(cut_short_note(count // repeats, depth, "slices"))
        volumes, depth = 1, count // repeats
    if volumes < 1 or depth < 1:
        return np.empty((0, 1), int), ()
    grid = np.ogrid[:volumes, :repeats, :depth]
    frames = (start + grid[0] * period + grid[1] + grid[2] * repeats).reshape(-1, depth)
    if left := start + max(count - start - volumes * min(period, count), 0):
        notes.append(f"{left} frames belong to no complete volume, and are left out.")
    if repeats > 1 and volumes > 1:
        notes.append(f"Time runs through the {repeats} frames of each slice, and then through the volumes.")
    return frames, tuple(notes)


def _flyback(settings: Settings) -> int:
    """The frames after each volume during which the focus returns."""
    if total := _count(settings, "hStackManager.numFramesPerVolumeWithFlyback"):
        return total - (_count(settings, "hStackManager.numFramesPerVolume") or total)
    discarding = settings.get("hFastZ.enable") and settings.get("hFastZ.discardFlybackFrames", True)
    return _count(settings, "hFastZ.numDiscardFlybackFrames") if discarding else 0


def _calibrated(image: Image, settings: Settings) -> Image:
    if settings.get("hRoiManager.mroiEnable"):
        note = "Its regions of interest lie one below the other, and are smoothed as one picture."
        return replace(image, notes=(*image.notes, note))
    corners = _numbers(settings, "hRoiManager.imagingFovUm").reshape(-1, 2)
    if len(corners) != 4:  # before 2016 the field of view was not recorded
        return image
    sides = {"X": math.dist(corners[0], corners[1]), "Y": math.dist(corners[1], corners[2])}
    steps = {axis: side / image.sizes[axis] for axis, side in sides.items()}
    depths = np.diff(np.unique(_numbers(settings, "hStackManager.zs")))
    if not depths.size:
        nominal = settings.get("hStackManager.actualStackZStepSize") or settings.get(
            "hStackManager.stackZStepSize"
        )
        steps["Z"] = positive(nominal) or 0
    elif np.allclose(depths, depths.mean(), rtol=0.05):
        steps["Z"] = float(f"{depths.mean():.9g}")
    return calibrated(image, steps, "um")


def _frame_time(settings: Settings, volumes: bool) -> float | None:
    rate = positive(settings.get("hRoiManager.scanVolumeRate" if volumes else "hRoiManager.scanFrameRate"))
    if not rate or (volumes and _repeats(settings) > 1):
        return None
    return (1 if volumes else _averaged(settings)) / rate
