"""Which reader a path needs. Content decides; the ending only speaks for files without a signature."""

import importlib
from pathlib import Path
from types import ModuleType

from ..errors import refusal, require
from ..source import Gzipped, open_source

# Reader: (offset, bytes). DICOM is first because its preamble may itself be a TIFF header.
_SIGNATURES = {
    "dicom": [(128, b"DICM")],
    "tiff": [(0, b"II*\0"), (0, b"MM\0*"), (0, b"II+\0"), (0, b"MM\0+")],
    "picture": [(0, b"\x89PNG"), (0, b"\xff\xd8\xff")],
    "npy": [(0, b"\x93NUMPY")],
    "hdf5": [(0, b"\x89HDF"), (512, b"\x89HDF")],
    "nifti": [(344, b"n+1\0"), (4, b"n+2\0")],
    "mrc": [(208, b"MAP ")],
    "zarr_store": [(0, b"PK\3\4")],
}
_ENDINGS = {
    "dicom": (".dcm", ".ima"),
    "hdf5": (".h5", ".hdf5"),
    "mrc": (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"),
}
_LIBRARIES = {"dicom": "pydicom", "hdf5": "h5py", "mrc": "mrcfile", "nifti": "nibabel"}
_READS_GZIP = ("nifti", "mrc", "npy")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def identify(path: Path) -> str | None:
    """The name of the module that reads a file, or None."""
    source = open_source(str(path))
    head = source.head(1024)
    name = path.name.lower().removesuffix(".gz")
    signed = (r for r, marks in _SIGNATURES.items() if any(head.startswith(m, at) for at, m in marks))
    reader = next(signed, None) or next((r for r, ends in _ENDINGS.items() if name.endswith(ends)), None)
    if reader and isinstance(source, Gzipped) and reader not in _READS_GZIP:
        raise refusal(path, "only NIfTI, MRC and .npy are read through gzip", "unpack it first")
    return reader


def reader_for(location: str) -> str:
    """The name of the module that reads a file, a folder or a URL."""
    if "://" in location:
        return "zarr_store"
    path = Path(location)
    if path.is_dir():
        return "zarr_store" if any((path / marker).exists() for marker in _ZARR_MARKERS) else "folder"
    if reader := identify(path):
        return reader
    cause = "not a known kind of image" if path.stat().st_size else "the file is empty"
    raise refusal(path, cause, "give TIFF, zarr, DICOM, NIfTI, MRC, HDF5, .npy, PNG or JPEG")


def load_reader(name: str, location: str) -> ModuleType:
    """Import a reader, and with it its library, only now that its format has been met."""
    if name in _LIBRARIES:
        require(_LIBRARIES[name], f"{location}: reading this format")
    return importlib.import_module(f".{name}", __package__)
