"""NumPy's .npy, which says nothing of axes."""

from numpy.lib import format as npy

from ..image import Image
from ..pixels import LazyPixels, Rearranged
from ..raw import RawPixels
from ..source import open_source
from .request import UNKNOWN, Request


def read(request: Request) -> Image:
    """Open an array. Pickled objects are refused, never loaded."""
    request.only_series()
    source = open_source(request.path)
    with source.stream() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    pixels: LazyPixels = RawPixels(source, offset, shape[::-1] if fortran else shape, dtype)
    axes, notes = request.complete_axes(UNKNOWN * len(shape), shape)
    return Image(Rearranged(pixels, axes[::-1], axes) if fortran else pixels, axes, notes=notes)
