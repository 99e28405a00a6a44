"""ScanImage, from version 3 on."""

import struct
import tracemalloc

import numpy as np
import PIL.Image
import pytest
import tifffile

from napari_tensordiff.io import open_image
from napari_tensordiff.io.readers.tiff import scanimage


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def write_pages(path, planes, bigtiff=True, **options):
    with tifffile.TiffWriter(path, bigtiff=bigtiff) as tiff:
        for plane in planes:
            tiff.write(plane, metadata=None, **options)
    return path


def save_scanimage(path, pages, first=1, **settings):
    settings = {"hChannels_channelSave": "[1;3]", "hChannels_channelName": "{'green' 'x' 'red'}"} | settings
    settings |= {"hRoiManager_scanFrameRate": 20, "hRoiManager_scanVolumeRate": 4}
    settings["hRoiManager_imagingFovUm"] = "[-7 -3;7 -3;7 3;-7 3]"
    text = "\n".join(f"SI.{name.replace('_', '.')} = {value}" for name, value in settings.items())
    return write_pages(
        path, pages.reshape(-1, 6, 7), software=text, description=f"frameNumberAcquisition = {first}\n"
    )


FAST = {"hFastZ_enable": "true", "hStackManager_numSlices": 3, "hStackManager_stackZStepSize": 5}


@pytest.mark.parametrize(
    "flyback",
    [
        {"hFastZ_numDiscardFlybackFrames": 2},
        {"hStackManager_numFramesPerVolume": 3, "hStackManager_numFramesPerVolumeWithFlyback": 5},
    ],
)
def test_scanimage_volumes_without_their_flyback(path, noise, opens_as, flyback):
    values = noise(4, 5, 2, 6, 7)
    image = opens_as(save_scanimage(path, values, **FAST, **flyback), "TZCYX", values[:, :3])
    assert (image.spacing, image.frame_time, image.notes) == ((5, 1, 2), 0.25, ())
    assert image.channel_names == ("green", "red")
    middle = values.reshape(20, -1)[2:-3]  # a file of a long acquisition starts and ends anywhere
    image = opens_as(save_scanimage(path, middle, 3, **FAST, **flyback), "TZCYX", values[1:3, :3])
    assert "5 frames belong to no complete volume" in image.notes[0]


def test_scanimage_slow_stacks_and_plain_movies(path, noise, opens_as):
    values = noise(3, 4, 2, 6, 7)
    stack = {"hStackManager_numSlices": 3, "hStackManager_framesPerSlice": 8, "hScan2D_logAverageFactor": 2}
    opens_as(save_scanimage(path, values, **stack), "TZCYX", values.swapaxes(0, 1))
    movie = save_scanimage(path, values, hStackManager_enable="false", hStackManager_zs="<object>", **stack)
    assert opens_as(movie, "TCYX", values.reshape(12, 2, 6, 7)).frame_time == 0.1
    odd = save_scanimage(path, values[:, 0, 0])
    assert "do not explain" in opens_as(odd, "ZYX", values[:, 0, 0]).notes[0]


def save_classic(path, pages, text):
    """Each page is its directory, its description and its pixels, and nothing follows the last."""
    content, text = bytearray(b"II*\0\x08\0\0\0"), text.encode() + b"\0"
    for number, plane in enumerate(pages, start=1):
        start = len(content) + 2 + 8 * 12 + 4
        tags = [(256, 3, 1, 7), (257, 3, 1, 6), (258, 3, 1, 16), (262, 3, 1, 1), (270, 2, len(text), start)]
        tags += [(273, 4, 1, start + len(text)), (278, 3, 1, 6), (279, 4, 1, plane.nbytes)]
        content += struct.pack("<H", 8) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        link = (start + len(text) + plane.nbytes) * (number < len(pages))
        content += struct.pack("<I", link) + text + plane.tobytes()
    path.write_bytes(content)
    return path


TWO_CHANNELS = "scanimage.SI.hChannels.channelSave = [1;2]\n"


@pytest.mark.parametrize("linked_bytes", [2**31, 100])
def test_a_classic_file_has_its_last_page(path, noise, opens_as, monkeypatch, linked_bytes):
    monkeypatch.setattr(scanimage, "_LINKED_BYTES", linked_bytes)
    values = noise(6, 2, 6, 7)
    save_classic(path, values.reshape(12, 6, 7), TWO_CHANNELS)
    with PIL.Image.open(path) as plain:
        assert plain.n_frames == 12
    assert not opens_as(path, "TCYX", values).notes
    whole = path.read_bytes()
    for lost in 1, 90, 150, 220:  # within the pixels, the description and the directory
        path.write_bytes(whole[:-lost])
        assert "cut short" in opens_as(path, "TCYX", values[:5]).notes[0]


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"rowsperstrip": 2}])
@pytest.mark.parametrize(
    "text",
    [
        "state.acq.savingChannel1=1\rstate.acq.savingChannel2=0\rstate.acq.savingChannel3=1\r"
        "state.acq.numberOfZSlices={}\rstate.acq.numberOfFrames={}\rstate.acq.frameRate=8\r",
        "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices={}\rstate.acq.numberOfFrames={}\r"
        "state.acq.frameRate=8\r",
        "scanimage.SI4.channelsSave = [1;2]\nscanimage.SI4.stackNumSlices = {}\n"
        "scanimage.SI4.acqNumFrames = {}\nscanimage.SI4.scanFrameRate = 8\n",
    ],
    ids=["3.8", "3.6", "4"],
)
def test_early_versions(path, noise, opens_as, text, options):
    values = noise(6, 2, 6, 7)
    write_pages(path, values.reshape(12, 6, 7), False, description=text.format(1, 6), **options)
    assert opens_as(path, "TCYX", values).frame_time == 0.125
    write_pages(path, values.reshape(12, 6, 7), False, description=text.format(3, 2), **options)
    opens_as(path, "TZCYX", values.reshape(3, 2, 2, 6, 7).swapaxes(0, 1))


def test_settings_that_claim_more_than_there_is(path, noise, opens_as):
    values = noise(4, 2, 6, 7)
    stopped = save_scanimage(path, values, hStackManager_numSlices=10**12)
    assert "4 complete slices of" in opens_as(stopped, "ZCYX", values).notes[0]
    for first, name in (3, "numSlices"), (1, "framesPerSlice"):
        save_scanimage(path, values, first, **{"hStackManager_numSlices": 2, f"hStackManager_{name}": 10**12})
        assert "do not explain" in open_image(path).notes[0]


def test_opening_keeps_no_settings_for_each_page(path, noise):
    save_classic(path, np.zeros((1000, 6, 7), "u2"), "x" * 10_000 + "\n" + TWO_CHANNELS)
    open_image(path)  # so that all is imported
    tracemalloc.start()
    try:
        assert open_image(path).shape == (500, 2, 6, 7)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()
