"""ScanImage, whose pages run through channels, the frames of a slice, slices, flyback and volumes."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ....regions import Region, extent, positions
from ...image import Image
from ...pixels import LazyPixels, Picked
from ...units import positive
from ..channels import Channel, with_channels
from ..geometry import calibrated
from ..request import UNKNOWN, Request
from ..timing import timed

_SETTING = re.compile(r"^(?:scanimage\.)?SI\.([\w.]+) = (.*?)\s*$", re.MULTILINE)
_FIRST_FRAME = re.compile(r"^frameNumberAcquisition = +(\d+)", re.MULTILINE)
Settings = dict[str, Any]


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


def arranged(request: Request, tiff: Any, pages: LazyPixels) -> Image:
    """Sort a run of pages into time, depth and channels."""
    settings = _settings(tiff)
    saved = [int(number) for number in _numbers(settings, "hChannels.channelSave")]
    if not saved or pages.shape[0] % len(saved) or pages.ndim != 3:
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


def _settings(tiff: Any) -> Settings:
    """They follow the header of a BigTIFF; older files repeat them in the tags of every page."""
    if stored := tiff.scanimage_metadata.get("FrameData"):
        return {name.removeprefix("SI."): value for name, value in stored.items()}
    page = tiff.pages.first
    pairs = _SETTING.findall(f"{page.software}\n{page.description}")
    wanted = ("hChannels.", "hStackManager.", "hFastZ.", "hRoiManager.", "hScan2D.")
    return {name: tifffile.matlabstr2py(text) for name, text in pairs if name.startswith(wanted)}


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
        volumes, depth = 1, count // repeats
    grid = np.ogrid[: max(volumes, 0), :repeats, :depth]
    frames = (start + grid[0] * period + grid[1] + grid[2] * repeats).reshape(-1, max(depth, 1))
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
    if len(corners) != 4:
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
