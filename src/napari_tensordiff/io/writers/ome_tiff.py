"""OME-TIFF: uncompressed and contiguous, or for slide viewers in compressed tiles with a pyramid."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np
import tifffile

from ..image import Image
from ..pixels import Rearranged
from ..units import convert
from .ome_xml import tiff_description
from .slabs import SLAB_BYTES, write_pixels
from .tiles import level_tiles, pyramid_shapes, tile_shape

DTYPES: tuple[str, ...] = ("float32", "float64", "uint8", "int8", "uint16", "int16", "uint32", "int32")
DTYPES += ("complex64", "complex128")
_CLASSIC_BYTES = 2**32 - 2**25
_STRIP_BYTES = 1 << 20
_DEFLATE_LEVEL = 3  # higher ones take twice as long and save a few per cent
_MOST_THREADS = 8  # one thread reads the tiles, and feeds no more


def objection(image: Image) -> str | None:
    """Why the format cannot hold the image, if so."""
    return "OME-TIFF takes 3 or 4 samples a pixel" if image.sizes.get("S", 1) not in (1, 3, 4) else None


def write(image: Image, path: Path, record: str) -> None:
    """Lay out the pages with tifffile, then stream the pixels into the gap that it leaves."""
    planes, samples = _plane_order(image), image.sizes.get("S", 1)
    pixels = Rearranged(image.pixels, image.axes, planes + ("YXS" if samples > 1 else "YX"))
    dtype = image.dtype.newbyteorder("<")
    overhead = math.prod(pixels.shape[:3]) * 512
    gap = tifffile.imwrite(
        path,
        shape=pixels.shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=math.prod(pixels.shape) * dtype.itemsize + overhead > _CLASSIC_BYTES,
        photometric="rgb" if samples > 1 else "minisblack",
        rowsperstrip=max(1, _STRIP_BYTES // (image.sizes["X"] * samples * dtype.itemsize)),
        description=tiff_description(image, planes, record),
        metadata=None,
        ome=False,
        returnoffset=True,
        **_resolution(image),
    )
    assert gap is not None
    with path.open("r+b") as file:
        file.seek(gap[0])
        write_pixels(file, pixels, dtype)


def write_tiled(image: Image, path: Path, record: str, threads: int) -> None:
    """Hand tifffile one tile at a time. The lower levels are sub-IFDs of each plane, as OME-TIFF has them."""
    planes, samples = _plane_order(image), image.sizes.get("S", 1)
    pixels = Rearranged(image.pixels, image.axes, planes + "YXS")
    shapes, tile = pyramid_shapes(pixels.shape), tile_shape(pixels.shape)
    first = {"description": tiff_description(image, planes, record), "subifds": len(shapes) - 1 or None}
    padded = math.prod(pixels.shape[:3]) * math.prod(np.add(pixels.shape[3:5], tile).tolist()) * samples
    with (
        tifffile.TiffWriter(
            path, bigtiff=2 * padded * image.dtype.itemsize > _CLASSIC_BYTES, byteorder="<", ome=False
        ) as file,
        closing(level_tiles(pixels, path.parent)) as levels,
    ):
        for level, (shape, tiles) in enumerate(zip(shapes, levels, strict=True)):
            file.write(
                tiles,
                shape=shape if samples > 1 else shape[:-1],
                dtype=image.dtype.newbyteorder("<"),
                photometric="rgb" if samples > 1 else "minisblack",
                tile=tile,
                compression="zlib",
                compressionargs={"level": _DEFLATE_LEVEL},
                predictor=image.dtype.kind in "iu",  # many readers lack the one for floats
                maxworkers=min(threads, _MOST_THREADS),
                buffersize=SLAB_BYTES // 2,
                metadata=None,
                **({"subfiletype": 1} if level else first),
                **_resolution(image, 2**level),
            )


def _plane_order(image: Image) -> str:
    """T, C and Z from the slowest to the fastest."""
    return "".join(a for a in "TCZ" if a not in image.axes) + "".join(a for a in image.axes if a in "TCZ")


def _resolution(image: Image, factor: int = 1) -> dict:
    """The plain tags, for programs that do not read OME-XML, where a 32-bit fraction can hold them."""
    steps = image.by_axis(image.spacing)
    if not (image.unit and steps):
        return {}
    density = tuple(1 / convert(factor * steps[axis], image.unit, "centimeter") for axis in "XY")
    fits = all(1e-3 < value < 2**31 for value in density)
    return {"resolution": density, "resolutionunit": "CENTIMETER"} if fits else {}
