"""A pydicom decoder plugin over imagecodecs, for the kinds of JPEG that Pillow cannot decode.

`DECODER_DEPENDENCIES`, `is_available` and `decode_frame` are the names that pydicom asks of a plugin.
"""

import threading
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from pydicom import uid
from pydicom.pixels import get_decoder

from ...errors import refusal, require

_CODECS = {
    uid.JPEGExtended12Bit: "jpeg8_decode",
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.JPEG2000Lossless: "jpeg2k_decode",
    uid.JPEG2000: "jpeg2k_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
    uid.HTJ2K: "jpeg2k_decode",
}
DECODER_DEPENDENCIES = dict.fromkeys(_CODECS, ("imagecodecs",))
_registering = threading.Lock()


def is_available(syntax: str) -> bool:
    """Whether this plugin decodes a transfer syntax."""
    return syntax in _CODECS


def decode_frame(encoded: bytes, runner: Any) -> bytes:
    """Decode one frame to interleaved, little-endian samples."""
    import imagecodecs

    frame = getattr(imagecodecs, _CODECS[runner.transfer_syntax])(encoded)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", 0)
    return frame.astype(f"<{frame.dtype.kind}{runner.bits_allocated // 8}").tobytes()


def ensure_decoder(path: str, syntax: Any) -> None:
    """Make sure that this process can decode a transfer syntax. pydicom's own plugins go first."""
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        cause = f"its compression ({syntax.name}) cannot be read"
        raise refusal(path, cause, "export it uncompressed") from None
    if syntax not in _CODECS:
        return
    if not decoder.is_available or syntax == uid.JPEGExtended12Bit:  # Pillow takes only its 8-bit form
        require("imagecodecs", f"{path}: {syntax.name}")
    if find_spec("imagecodecs"):  # Pillow also fails on JPEG 2000 in deep colour or in a container
        with _registering, suppress(ValueError):  # raised if it is there already
            decoder.add_plugin("tensordiff", (__name__, "decode_frame"))
