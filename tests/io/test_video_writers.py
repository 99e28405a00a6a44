"""What FFmpeg decodes of the videos that are written."""

import json

import av
import numpy as np
import pytest

from napari_tensordiff.io import Image, check_writable, default_dtype, export

RECIPE = {"note": 'µ "=;\n'}


def played(path, format):
    """The frames, their times, the codec and the stored recipe."""
    with av.open(path) as file:
        frames = list(file.decode(video=0))
        [comment] = (text for name, text in file.metadata.items() if name.lower() == "comment")
        pixels = np.array([frame.to_ndarray(format=format) for frame in frames])
        codec = file.streams.video[0].codec_context.name
        return pixels, [frame.time for frame in frames], codec, json.loads(comment)["tensordiff"]["recipe"]


@pytest.mark.parametrize("name", ["a.mkv", "é b.AVI"])
@pytest.mark.parametrize(
    ("shape", "dtype", "format"),
    [
        ((3, 17, 35), "u1", "gray"),
        ((3, 17, 35), "u2", "gray16le"),
        ((1, 2, 1), "u2", "gray16le"),
        ((3, 17, 35, 3), "u1", "rgb24"),
        ((3, 17, 35, 3), "u2", "rgb48le"),
        ((3, 17, 35, 4), "u1", "rgba"),
        ((3, 17, 35, 4), "u2", "rgba64le"),
    ],
)
def test_ffv1_loses_nothing(tmp_path, name, shape, dtype, format):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    export(Image(values, "TYXS"[: len(shape)], frame_time=0.05), tmp_path / name, RECIPE)
    pixels, times, codec, recipe = played(tmp_path / name, format)
    np.testing.assert_array_equal(pixels, values, strict=True)
    assert (times, codec, recipe) == (pytest.approx(0.05 * np.arange(len(values))), "ffv1", RECIPE)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
@pytest.mark.parametrize(
    ("timing", "expected"),
    [
        ({"timestamps": (5, 5.03, 5.2, 9)}, [0, 0.03, 0.2, 4]),
        ({"frame_time": 600}, [0, 600, 1200, 1800]),
        ({"frame_time": 1e-5}, [0, 0.001, 0.002, 0.003]),
        ({}, [0, 0.04, 0.08, 0.12]),
    ],
)
def test_frame_times(tmp_path, name, timing, expected):
    export(Image(np.zeros((4, 16, 16), "u1"), "TYX", **timing), tmp_path / name)
    assert played(tmp_path / name, "gray")[1] == pytest.approx(expected)


@pytest.mark.parametrize("x264", [True, False])
def test_mp4_shows_all_frames_in_one_range(tmp_path, monkeypatch, x264):
    if not x264:
        monkeypatch.setattr(av, "codecs_available", set())
    ramp = np.linspace(0, 1, 65) * np.ones((33, 1)) * np.array([1, 0.5, 1])[:, None, None]
    values = (1000 + 3000 * ramp).astype("f4")
    values[0, 0, 0] = np.nan
    export(Image(values, "TYX"), tmp_path / "a.mp4", RECIPE)
    pixels, _, codec, recipe = played(tmp_path / "a.mp4", "gray")
    assert (pixels.shape, codec, recipe) == ((3, 34, 66), "h264" if x264 else "mpeg4", RECIPE)
    np.testing.assert_allclose(pixels[:, :33, :65], 255 * ramp, atol=5)


def test_mp4_keeps_colours_and_follows_the_window(tmp_path):
    colour = np.broadcast_to(np.uint8([200, 90, 30]), (2, 32, 32, 3))
    export(Image(colour, "TYXS"), tmp_path / "a.mp4")
    np.testing.assert_allclose(played(tmp_path / "a.mp4", "rgb24")[0], colour, atol=3)
    export(
        Image(np.full((2, 32, 32), 150, "i2"), "TYX", window=(100, 300), inverted=True), tmp_path / "b.mp4"
    )
    np.testing.assert_allclose(played(tmp_path / "b.mp4", "gray")[0], 191, atol=2)


@pytest.mark.parametrize(
    ("name", "axes", "dtype", "words"),
    [
        ("a.mkv", "ZYX", "u1", "--axes TYX"),
        ("a.mp4", "TCYX", "u1", "frames along T"),
        ("a.avi", "TYX", "f4", "--dtype with one of uint8, uint16"),
    ],
)
def test_what_is_no_film_is_refused(name, axes, dtype, words):
    with pytest.raises(ValueError, match=words):
        check_writable(Image(np.zeros((2,) * len(axes), dtype), axes), name)


def test_default_types():
    image = Image(np.zeros((2, 6, 7), "u2"), "TYX")
    assert [default_dtype(image, name) for name in ("a.mkv", "a.avi", "a.mp4")] == ["u2", "u2", "f4"]
