import struct
import zlib

import nd2
import numpy as np
import pytest

from napari_tensordiff.io import open_image
from napari_tensordiff.io.opening import Contents

SIGNATURE = b"ND2 CHUNK MAP SIGNATURE 0000001!"


def encoded(name, value):
    """One item of Nikon's binary notation. The items of a list have no names."""
    label = (name + "\0").encode("utf-16-le")
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11, list: 11}[type(value)]
    head = bytes([kind, len(label) // 2]) + label
    if kind == 8:
        return head + (value + "\0").encode("utf-16-le")
    if kind != 11:
        return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)
    items = value.items() if isinstance(value, dict) else [("", item) for item in value]
    body = b"".join(encoded(*item) for item in items)
    return head + struct.pack("<IQ", len(items), len(head) + 12 + len(body)) + body + bytes(8 * len(items))


def loop(axis, count):
    points = [{"dPosX": 10.0 * p, "dPosY": -5.0, "dPosName": f"well {'AB'[p % 2]}"} for p in range(count % 9)]
    kind, settings = {
        "T": (1, {"dStart": 0.0, "dPeriod": 500.0, "dDuration": 0.0}),
        "P": (2, {"Points": points}),
        "Z": (4, {"dZStep": 1.5}),
    }[axis]
    return {"eType": kind, "uLoopPars": {"uiCount": count, **settings}}


def plane(index, samples):
    spectrum = {"pPoint": {"Point0": {"dWavelength": 500.0 + index}}}
    probe = {"m_EmissionSpectrum": spectrum}
    return {"sDescription": f"dye {index}", "uiColor": 255 << 8 * index, "uiCompCount": samples} | {
        "pFluorescentProbe": probe
    }


def save(path, frames, loops, *, samples=1, padding=0, packed=False, calibrated=True, **claims):
    """`frames` has the axes frame, Y, X and component."""
    count, height, width, components = frames.shape
    rows = np.pad(frames.reshape(count, height, -1), [(0, 0), (0, 0), (0, padding)], constant_values=99)
    attributes = {
        "uiWidth": width,
        "uiWidthBytes": rows[0, 0].nbytes,
        "uiHeight": height,
        "uiComp": components,
        "uiBpcInMemory": 8 * frames.itemsize,
        "uiBpcSignificant": 8 * frames.itemsize,
        "uiSequenceCount": count,
        "eCompression": 0 if packed else 2,
    }
    planes = {f"a{c}": plane(c, samples) for c in range(components // samples)}
    picture = {"bCalibrated": calibrated, "dCalibration": 0.25, "dXPos": 1.0, "dYPos": 2.0}
    picture["sPicturePlanes"] = {"uiCount": len(planes), "sPlaneNew": planes}
    experiment = {}
    for axis, steps in reversed(loops.items()):
        experiment = loop(axis, steps) | ({"ppNextLevelEx": [experiment]} if experiment else {})
    times = 500.0 * (np.arange(count) // np.prod([n for axis, n in loops.items() if axis != "T"]))
    chunks = {
        "ImageAttributesLV!": encoded("SLxImageAttributes", attributes | claims),
        "ImageMetadataSeqLV|0!": encoded("SLxPictureMetadata", picture),
        "ImageMetadataLV!": encoded("SLxExperiment", experiment),
        "CustomData|AcqTimesCache!": times.tobytes(),
    }
    for index, frame in enumerate(rows):
        content = zlib.compress(frame.tobytes()) if packed else frame.tobytes()
        chunks[f"ImageDataSeq|{index}!"] = times[index].tobytes() + content
    with path.open("wb") as file:

        def put(name, content, room=4072):
            at = file.tell()
            file.write(
                struct.pack("<IIQ", 0x0ABECEDA, room, len(content)) + name.ljust(room, b"\0") + content
            )
            return name + struct.pack("<QQ", at, len(content))

        put(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
        listing = b"".join(put(name.encode(), content) for name, content in chunks.items())
        put(b"ND2 FILEMAP SIGNATURE NAME 0001!", listing + SIGNATURE + struct.pack("<Q", file.tell()))
    return path


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("padding", [0, 1])
def test_a_time_lapse_with_all_that_describes_it(tmp_path, noise, opens_as, packed, padding):
    frames = noise(12, 6, 7, 2)
    path = save(tmp_path / "a.nd2", frames, {"T": 3, "Z": 4}, packed=packed, padding=padding)
    image = opens_as(path, "TZCYX", np.moveaxis(frames, -1, 1).reshape(3, 4, 2, 6, 7))
    np.testing.assert_array_equal(image.pixels, nd2.imread(path))
    assert (image.spacing, image.unit, image.origin[1:]) == ((1.5, 0.25, 0.25), "micrometer", (2, 1))
    assert (image.channel_names, image.channel_colors) == (("dye 0", "dye 1"), ("#FF0000", "#00FF00"))
    assert image.channel_wavelengths == ((None, 500), (None, 501))
    assert (image.frame_time, image.timestamps, image.notes) == (0.5, (0, 0.5, 1), ())


def test_positions_are_series(tmp_path, noise, opens_as, refused):
    frames = noise(6, 6, 7, 1, dtype="f4")
    path = save(tmp_path / "a.nd2", frames, {"T": 3, "P": 2})
    refused(path, "0: well A", "1: well B")
    assert opens_as(path, "TYX", frames[1::2, ..., 0], series="well B").origin == (-5, 10)
    contents = Contents(path)
    assert [(image.name, image.origin[1]) for image in map(contents.open, (1, 0))] == [
        ("well B", 10),
        ("well A", 0),
    ]


def test_colour_is_turned_into_rgb_and_no_spacing_is_invented(tmp_path, noise, opens_as):
    frames = noise(1, 6, 7, 3, dtype="u1")
    path = save(tmp_path / "a", frames, {}, samples=3, padding=3, calibrated=False)
    image = opens_as(path, "YXS", frames[0, ..., ::-1])
    assert (image.spacing, image.channel_wavelengths) == (None, None)


@pytest.mark.parametrize(("count", "axes", "shape"), [(10, "TZYX", (2, 4)), (3, "ZYX", (3,))])
def test_a_stopped_acquisition_has_no_frames_of_zeros(tmp_path, noise, opens_as, count, axes, shape):
    frames = noise(count, 6, 7, 1)
    expected = frames[: np.prod(shape)].reshape(*shape, 6, 7)
    assert (
        "stopped early" in opens_as(save(tmp_path / "a", frames, {"T": 5, "Z": 4}), axes, expected).notes[0]
    )


def test_damage_and_limits(tmp_path, noise, refused, truncate):
    frames, path = noise(2, 6, 7, 1), tmp_path / "a.nd2"
    refused(truncate(save(path, frames, {"Z": 2})), "truncated")
    refused(save(path, frames, {"Z": 2}, uiHeight=10**6), "truncated")
    refused(save(path, frames, {"Z": 2}, uiHeight=10**9, packed=True), "limit of 4 GiB")
    refused(save(path, frames, {"T": 10**5, "Z": 10**5}), "limit of 10,000,000")
    refused(save(path, frames, {"Z": 2}, eCompression=1), "lossy")
    with pytest.raises(ValueError, match=r"a\.nd2: truncated"):
        open_image(save(path, frames, {"Z": 2}, uiHeight=7)).pixels[0]
