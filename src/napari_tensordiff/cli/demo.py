"""`demo`: the whole way from a Dask array to a store, on data that need no download."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.ImageDraw
import PIL.ImageFont

from ..io.image import dimensions
from ..runs.staging import Staging
from ..tasks.process import process
from ..tasks.samples import fluorescence_volume
from .console import Console

_ZOOM, _MARGIN, _HEADING = 3, 12, 44


def demo(options: Namespace, console: Console) -> None:
    store, picture = Path(options.folder, "denoised.ome.zarr"), Path(options.folder, "before-after.png")
    noisy, clean = fluorescence_volume(), fluorescence_volume(noisy=False).pixels.astype(float)
    console.say(f"Denoising a generated volume of {dimensions(noisy.shape)} voxels.")
    with console.progress("Denoising") as progress:
        source = replace(noisy, pixels=noisy.data.rechunk((16, 96, 96)))
        result = process(source, store, overwrite=True, progress=progress)
    volumes = {"Before": noisy.pixels, "After": np.asarray(result.pixels)}
    titles = [f"{name}: {_psnr(volume, clean):.1f} dB" for name, volume in volumes.items()]
    planes = [volume[len(volume) // 2] for volume in volumes.values()]
    with Staging(picture, overwrite=True).file() as path:
        _side_by_side(planes, titles, clean.min(), clean.max()).save(path, "PNG")
    print(f"PSNR against the noise-free volume. {'. '.join(titles)}.\nVolume:  {store}\nPicture: {picture}")


def _psnr(volume: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(np.ptp(clean) ** 2 / np.mean((volume - clean) ** 2)))


def _side_by_side(planes: list[np.ndarray], titles: list[str], low: float, high: float) -> PIL.Image.Image:
    height, width = (_ZOOM * side for side in planes[0].shape)
    sheet = PIL.Image.new("L", (len(planes) * (width + _MARGIN) + _MARGIN, _HEADING + height + _MARGIN), 255)
    for k, (plane, title) in enumerate(zip(planes, titles, strict=True)):
        grey = np.rint(255 * np.clip((plane - low) / (high - low), 0, 1)).astype(np.uint8)
        left = _MARGIN + k * (width + _MARGIN)
        sheet.paste(PIL.Image.fromarray(grey.repeat(_ZOOM, 0).repeat(_ZOOM, 1)), (left, _HEADING))
        PIL.ImageDraw.Draw(sheet).text((left, _MARGIN), title, fill=0, font=PIL.ImageFont.load_default(22))
    return sheet
