"""Files in and out. Every reader returns an `Image`, and every writer takes one."""

from .exporting import check_writable, default_dtype, export, is_zarr
from .image import Image
from .opening import open_image
from .pyramid import Level, downsample
from .writers.ome_zarr import ZarrLayout, create_levels, write_metadata

__all__ = [
    "Image",
    "Level",
    "ZarrLayout",
    "check_writable",
    "create_levels",
    "default_dtype",
    "downsample",
    "export",
    "is_zarr",
    "open_image",
    "write_metadata",
]
