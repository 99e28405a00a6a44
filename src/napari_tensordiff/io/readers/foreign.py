"""Well-known formats that are not read, so that a refusal can name them and a way to convert them."""

from pathlib import Path
from typing import NamedTuple

from ..errors import FileError, refusal

_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats (`bfconvert IN OUT.ome.tif`, or Fiji)"
_NIBABEL = "convert it to NIfTI with nibabel (`nib-convert IN OUT.nii.gz`)"
_SLICER = "save it as NRRD or NIfTI from 3D Slicer or ITK-SNAP"
_FFMPEG = "convert it without loss (`ffmpeg -i IN -c:v ffv1 OUT.mkv`)"
_PICTURE = "save it as PNG or TIFF, for example with Fiji or ImageMagick"
_HYPERSPY = "save it as TIFF from its own program, or with HyperSpy"
_NUMPY = "load the array in Python and pass it to denoise, or save it with numpy.save"


class Foreign(NamedTuple):
    title: str
    fix: str
    endings: str
    marks: tuple[tuple[int, bytes], ...] = ()  #: offsets and bytes, of which one is enough


#: These start like a format that is read, so their ending must speak first.
_DISGUISED = (
    Foreign("an Olympus cellSens VSI", _BIO_FORMATS, ".vsi"),
    Foreign("a NumPy archive", _NUMPY, ".npz"),
    Foreign("an EER movie of electron events", "convert it with relion_convert_to_tiff", ".eer"),
    Foreign("a 3DHISTECH slide", "convert it to OME-Zarr with bioformats2raw", ".mrxs"),
)
_OTHERS = (
    Foreign("an Olympus FluoView file", _BIO_FORMATS, ".oib .oif .oir", ((0, b"OLYMPUSRAWFORMAT"),)),
    Foreign("a DeltaVision file", _BIO_FORMATS, ".dv .r3d", ((96, b"\xa0\xc0"),)),
    Foreign("a Zeiss AxioVision ZVI", _BIO_FORMATS, ".zvi"),
    Foreign("a Zeiss Xradia file", _BIO_FORMATS, ".txm .txrm"),
    Foreign("the index of a Leica project", "give one of its .lof or TIFF files", ".xlef .xlif .xlcf .lei"),
    Foreign("the index of a MetaMorph experiment", "give the folder of its TIFF files", ".nd"),
    Foreign("a SlideBook file", _BIO_FORMATS, ".sld .sldy"),
    Foreign("an Image Cytometry Standard file", _BIO_FORMATS, ".ics .ids"),
    Foreign("a Hamamatsu DCIMG", _BIO_FORMATS, ".dcimg", ((0, b"DCIMG"),)),
    Foreign("an Andor SIF", _BIO_FORMATS, ".sif", ((0, b"Andor Technology"),)),
    Foreign("an Amira mesh", _BIO_FORMATS, ".am", ((0, b"# AmiraMesh"), (0, b"# Avizo"))),
    Foreign("a raw list of photons", "save it as .sdt or .ptu from its own program", ".spc .pt3 .ht3"),
    Foreign("a Gatan DigitalMicrograph file", "convert it to MRC with IMOD's dm2mrc", ".dm3 .dm4"),
    Foreign("a TIA series", _HYPERSPY, ".ser .emi"),
    Foreign("a FITS file", _PICTURE, ".fits .fit .fts", ((0, b"SIMPLE  ="),)),
    Foreign("a MetaImage", _SLICER, ".mha .mhd", ((0, b"ObjectType"),)),
    Foreign("a VTK image", _SLICER, ".vtk .vti", ((0, b"# vtk DataFile"),)),
    Foreign("half of an Analyze or NIfTI pair", _NIBABEL, ".hdr .img", ((344, b"ni1\0"), (4, b"ni2\0"))),
    Foreign("a FreeSurfer volume", _NIBABEL, ".mgh .mgz"),
    Foreign("a MINC file", _NIBABEL, ".mnc"),
    Foreign("a Philips PAR/REC", "convert it to NIfTI with dcm2niix or parrec2nii", ".par"),
    Foreign("a MATLAB file", _NUMPY, ".mat", ((0, b"MATLAB 5"),)),
    Foreign("a HEIF or AVIF picture", _PICTURE, ".heic .heif .avif", ((4, b"ftyphei"), (4, b"ftypavif"))),
    Foreign(
        "an MPEG stream or Windows Media video", _FFMPEG, ".mpg .mpeg .mts .m2ts .wmv", ((0, b"\0\0\1\xba"),)
    ),
    Foreign("a GIF", _FFMPEG, ".gif", ((0, b"GIF8"),)),
    Foreign("a BMP picture", _PICTURE, ".bmp"),
    Foreign("a WebP picture", _PICTURE, ".webp", ((8, b"WEBP"),)),
    Foreign("a JPEG 2000 picture", _PICTURE, ".jp2 .j2k .jpx", ((4, b"jP  "),)),
    Foreign("a Netpbm picture", _PICTURE, ".pbm .pgm .ppm .pnm"),
    Foreign("an OpenEXR picture", _PICTURE, ".exr", ((0, b"v/1\x01"),)),
    Foreign("a file of pixels without a header", _NUMPY, ".raw"),
)


def check_not_disguised(path: Path, name: str) -> None:
    """Refuse a file that would open, but not as what it is. `name` is in lower case, without .gz."""
    if found := next((kind for kind in _DISGUISED if name.endswith(tuple(kind.endings.split()))), None):
        raise foreign_refusal(path, found.title, found.fix)


def check_not_foreign(path: Path, name: str, head: bytes) -> None:
    """Refuse by its format's name a file that no reader takes."""
    if name.endswith(".nd2") and head.startswith(b"jP  ", 4):
        raise foreign_refusal(path, "a Nikon ND2 of the first kind, in JPEG 2000", _BIO_FORMATS)
    named = (kind for kind in _OTHERS if name.endswith(tuple(kind.endings.split())))
    marked = (kind for kind in _OTHERS if any(head.startswith(mark, at) for at, mark in kind.marks))
    if found := next(named, None) or next(marked, None):
        raise foreign_refusal(path, found.title, found.fix)


def foreign_refusal(path: object, title: str, fix: str) -> FileError:
    """Build the error for a format that is known and not read."""
    return refusal(path, f"it is {title}, which is not read", fix)
