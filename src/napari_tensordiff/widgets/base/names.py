"""The formats that the viewer offers to write, and names for their files."""

import re
from pathlib import Path

from ...io.image import Image

#: By title; the first ending is the usual one.
FORMATS = {
    "OME-TIFF": (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    "OME-Zarr": (".ome.zarr", ".zarr"),
    "NIfTI": (".nii.gz", ".nii"),
    "MRC": (".mrc", ".mrcs", ".map", ".rec"),
    "DICOM": (".dcm",),
    "PNG": (".png",),
    "Lossless video": (".mkv", ".avi"),
    "MP4": (".mp4",),
}

_ENDING = re.compile(
    r"(\.ome)?(\.(tiff?|zarr|nii|mrcs?|map|rec|png|dcm|mkv|avi|mp4))?(\.gz)?(?=$|\s)", re.IGNORECASE
)


def file_stem(name: str) -> str:
    """Turn a layer's name into a file name that every system accepts, without a format's ending."""
    return re.sub(r"[^\w.]+", "_", _ENDING.sub("", name)).strip("_.") or "image"


def format_of(path: str | Path) -> str | None:
    """The title of the format that a name's ending asks for."""
    name = Path(path).name.lower()
    return next((title for title, endings in FORMATS.items() if name.endswith(endings)), None)


def formats_for(image: Image, first: str | None = None) -> list[str]:
    """The formats to offer. The first is by default that of the image's file."""
    dicom = "dicom" in image.header  # it is written only from DICOM
    own = "DICOM" if dicom else next(map(format_of, image.files), None)
    first = first or ("Lossless video" if own == "MP4" else own)  # MP4 is only for showing
    film = image.sizes.get("T", 1) > 1
    suits = {"DICOM": dicom, "Lossless video": film, "MP4": film}
    return sorted((name for name in FORMATS if suits.get(name, True)), key=lambda name: name != first)


def with_ending(path: str | Path, format: str) -> Path:
    """The path, with the format's ending unless it has that of any format."""
    return Path(path) if format_of(path) else Path(f"{path}{FORMATS[format][0]}")


def without_ending(path: Path) -> Path:
    """The path without the ending of its format."""
    endings = FORMATS.get(format_of(path) or "", ())
    length = max((len(ending) for ending in endings if path.name.lower().endswith(ending)), default=0)
    return path.with_name(path.name[: len(path.name) - length] or path.name)
