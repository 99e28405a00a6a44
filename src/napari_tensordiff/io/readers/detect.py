"""Which reader a path needs. Content decides; the ending only speaks for files without a signature."""

import importlib
import re
from pathlib import Path
from types import ModuleType

from ..errors import COPY_AGAIN, refusal, require
from ..source import Gzipped, open_source
from .foreign import check_not_disguised, check_not_foreign

# Reader: (offset, bytes). DICOM is first because its preamble may itself be a TIFF header.
_SIGNATURES = {
    "dicom": [(128, b"DICM")],
    "tiff": [(0, b"II*\0"), (0, b"MM\0*"), (0, b"II+\0"), (0, b"MM\0+")],
    "picture": [(0, b"\x89PNG"), (0, b"\xff\xd8\xff")],
    "npy": [(0, b"\x93NUMPY")],
    "hdf5": [(0, b"\x89HDF"), (512, b"\x89HDF")],
    "nifti": [(344, b"n+1\0"), (4, b"n+2\0")],
    "mrc": [(208, b"MAP ")],
    "czi": [(0, b"ZISRAWFILE")],
    "nd2": [(0, b"\xda\xce\xbe\x0a")],
    "nrrd": [(0, b"NRRD000")],
    "flim.ptu": [(0, b"PQTTTR")],
    "flim.sdt": [(42, b"*IDENTIFICATION")],
    "video": [(8, b"AVI "), (0, b"\x1a\x45\xdf\xa3")],
    "zarr_store": [(0, b"PK\3\4")],
}
_PATTERNS = {
    "lif": re.compile(rb"p\0\0\0.{4}\*.{4}[<L]\0", re.DOTALL),
    "tiff": re.compile(rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<(\w+:)?OME\b"),  # a set's companion file
    "video": re.compile(
        rb".{4}(ftyp(?!hei|avif|mif1|crx )|moov|mdat|wide)", re.DOTALL
    ),  # but no still picture
}
_ENDINGS = {
    "dicom": (".dcm", ".ima"),
    "flim.sdt": (".sdt",),
    "hdf5": (".h5", ".hdf5"),
    "mrc": (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"),
}
_LIBRARIES = {
    "dicom": "pydicom",
    "flim.ptu": "ptufile",
    "flim.sdt": "sdtfile",
    "hdf5": "h5py",
    "lif": "liffile",
    "mrc": "mrcfile",
    "nd2": "nd2",
    "nifti": "nibabel",
    "nrrd": "nrrd",
    "video": "av",
}
_PROMISES = {".ims": "Imaris", ".nhdr": "NRRD"} | {
    f".{name.lower()}": name for name in ("CZI", "ND2", "LIF", "NRRD", "PTU", "AVI", "MP4", "MKV")
}
_PACKAGES = ("czi", "dicom", "tiff", "video")
_KNOWN = (
    "TIFF, zarr, CZI, ND2, LIF, Imaris, SDT, PTU, DICOM, NIfTI, NRRD, MRC, HDF5, .npy, video, PNG or JPEG"
)
_HEAD_BYTES = 1024
_READS_GZIP = ("nifti", "mrc", "npy")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def identify(path: Path) -> str | None:
    """The name of the module that reads a file, or None."""
    source = open_source(str(path))
    head = source.head(_HEAD_BYTES)
    signed = (r for r, marks in _SIGNATURES.items() if any(head.startswith(m, at) for at, m in marks))
    matched = (r for r, pattern in _PATTERNS.items() if pattern.match(head))
    named = (r for r, endings in _ENDINGS.items() if _plain_name(path).endswith(endings))
    reader = next(signed, None) or next(matched, None) or next(named, None)
    if reader and isinstance(source, Gzipped) and reader not in _READS_GZIP:
        raise refusal(path, "only NIfTI, MRC and .npy are read through gzip", "unpack it first")
    return reader


def _plain_name(path: Path) -> str:
    return path.name.lower().removesuffix(".gz")


def reader_for(location: str) -> str:
    """The name of the module that reads a file, a folder or a URL."""
    if "://" in location:
        return "zarr_store"
    path = Path(location)
    if path.is_dir():
        return "zarr_store" if any((path / marker).exists() for marker in _ZARR_MARKERS) else "folder"
    check_not_disguised(path, _plain_name(path))
    if reader := identify(path):
        return reader
    if not path.stat().st_size:
        raise refusal(path, "the file is empty", COPY_AGAIN)
    check_not_foreign(path, _plain_name(path), open_source(location).head(_HEAD_BYTES))
    if promised := _PROMISES.get(path.suffix.lower()):
        raise refusal(path, f"damaged: it does not begin as {promised} files do", COPY_AGAIN)
    fix = f"give {_KNOWN}"
    raise refusal(path, "not a known kind of image", fix)


def load_reader(name: str, location: str) -> ModuleType:
    """Import a reader, and with it its library, only now that its format has been met."""
    if name in _LIBRARIES:
        require(_LIBRARIES[name], f"{location}: reading this format")
    return importlib.import_module(f".{name}.reader" if name in _PACKAGES else f".{name}", __package__)
