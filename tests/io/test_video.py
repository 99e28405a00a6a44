"""Any frame of a video is the one that playing it gives."""

from fractions import Fraction

import av
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from napari_tensordiff.io import Image, export, open_image
from napari_tensordiff.io.readers.video import frames, reader

STORED = {"ffv1": "gray", "rawvideo": "gray", "mjpeg": "yuvj420p"}


def save(path, values, codec, pixels=None, times=None, options=None, rate=30, **settings):
    given = "rgb24" if values.ndim == 4 else "gray" if values.itemsize == 1 else "gray16le"
    with av.open(str(path), "w", container_options=options or {}) as file:
        stream = file.add_stream(codec, rate, {name: str(value) for name, value in settings.items()})
        stream.cctx.height, stream.cctx.width = values.shape[1:3]
        stream.cctx.pix_fmt = pixels or STORED.get(codec, "yuv420p")
        stream.cctx.thread_count = 1
        if times is not None:
            stream.cctx.time_base = Fraction(1, 1000)
        for number, picture in enumerate(values):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), given)
            frame.pts = number if times is None else times[number]
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def played(path, pixels="gray"):
    with av.open(str(path)) as file:
        return np.array([frame.to_ndarray(format=pixels) for frame in file.decode(video=0)])


@pytest.fixture(scope="module")
def film():
    """A drifting texture, from which codecs predict in both directions."""
    texture = gaussian_filter(np.random.default_rng(0).normal(128, 250, (32, 100)), 2).clip(0, 255)
    return np.array([texture[:, t : t + 48] for t in range(40)], "u1")


OPEN_GOP = {"x264-params": "keyint=8:min-keyint=8:bframes=3:b-adapt=0:open-gop=1:scenecut=0"}


@pytest.mark.parametrize(
    ("name", "codec", "settings"),
    [
        ("a.mp4", "libx264", OPEN_GOP),
        ("a.mkv", "libx264", OPEN_GOP),
        ("a.avi", "libx264", OPEN_GOP),
        ("a.mp4", "libx264", {"x264-params": "keyint=8:intra-refresh=1:bframes=0"}),
        ("a.avi", "mpeg4", {"g": 9, "bf": 2}),
        ("a.mov", "mpeg2video", {"g": 9, "bf": 2}),
        ("a.webm", "libvpx-vp9", {"g": 12, "cpu-used": 8}),
        ("a.avi", "mjpeg", {}),
    ],
)
def test_seeking_gives_what_playing_gives(tmp_path, film, opens_as, monkeypatch, name, codec, settings):
    path = save(tmp_path / name, film, codec, **settings)
    expected = played(path)
    image = opens_as(path, "TYX", expected)
    assert image.frame_time == pytest.approx(1 / 30)
    np.testing.assert_allclose(image.timestamps, np.arange(40) / 30, atol=1e-3)
    (note,) = image.notes
    assert "lossy" in note
    monkeypatch.setattr(reader, "_AHEAD_BYTES", 0)
    pixels = open_image(path).pixels
    for number in reversed(range(40)):
        np.testing.assert_array_equal(pixels[number], expected[number], err_msg=f"frame {number}")


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.avi", "ffv1")])
def test_only_the_frames_near_a_read_are_decoded(tmp_path, film, monkeypatch, name, codec):
    settings = OPEN_GOP if codec == "libx264" else {"g": 8}
    path, count, decode = save(tmp_path / name, film, codec, **settings), [], frames._decoded
    monkeypatch.setattr(
        frames, "_decoded", lambda *args: (count.append(1) or frame for frame in decode(*args))
    )
    pixels = open_image(path).pixels
    assert len(count) < 25
    count.clear()
    for number in range(26, 32):
        pixels[number]
    assert len(count) <= 12


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "dtype", "samples"),
    [
        ("a.avi", "ffv1", "gray", "u1", ()),
        ("a.avi", "rawvideo", "gray", "u1", ()),
        ("a.avi", "rawvideo", "bgr24", "u1", ()),
        ("a.avi", "rawvideo", "bgr24", "u1", (3,)),
        ("a.mkv", "ffv1", "gray16le", "u2", ()),
        ("a.mkv", "ffv1", "bgr0", "u1", (3,)),
    ],
)
def test_lossless_video_gives_its_values(tmp_path, noise, opens_as, name, codec, pixels, dtype, samples):
    values = noise(15, 17, 21, *samples, dtype=dtype) * (2 if dtype == "u1" else 500)
    path = save(tmp_path / name, values, codec, pixels, g=4).rename(tmp_path / "no ending é")
    image = opens_as(path, "TYXS"[: values.ndim], values)
    assert (image.dtype, image.notes) == (dtype, ())


def test_colour_is_never_dropped(tmp_path, film, opens_as):
    values = np.repeat(film[..., None], 3, -1)
    values[7, :4, :4, 0] = 0
    path = save(tmp_path / "a.mkv", values, "ffv1", "bgr0", g=1)
    with pytest.raises(ValueError, match=r"frame 7 is in colour.*series 'colour'"):
        open_image(path).pixels[...]
    opens_as(path, "TYXS", values, series="colour")
    values[:, :8, :8, 2] = 255
    opens_as(save(tmp_path / "a.mp4", values, "libx264"), "TYXS", played(tmp_path / "a.mp4", "rgb24"))


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_uneven_frame_times(tmp_path, film, name):
    image = open_image(save(tmp_path / name, film[:4], "libx264", times=[0, 40, 80, 500]))
    assert image.timestamps == pytest.approx((0, 0.04, 0.08, 0.5))
    assert "0.04 to 0.42 s apart" in image.notes[-1]


def test_a_clip_that_was_trimmed_without_encoding(tmp_path, film, opens_as):
    """Its first frames are in the file only because later ones are made from them."""
    with (
        av.open(str(save(tmp_path / "a.mp4", film, "libx264", g=12))) as source,
        av.open(str(tmp_path / "b.mp4"), "w") as clip,
    ):
        stream = clip.add_stream_from_template(source.streams.video[0])
        for packet in source.demux(video=0):
            if packet.size:
                shift = 5 * packet.duration
                packet.pts, packet.dts, packet.stream = packet.pts - shift, packet.dts - shift, stream
                clip.mux(packet)
    opens_as(tmp_path / "b.mp4", "TYX", played(tmp_path / "a.mp4")[5:])


def test_a_video_with_few_key_frames_is_decoded_once(tmp_path, film, opens_as, monkeypatch):
    monkeypatch.setattr(reader, "_LONGEST_RUN", 10)
    path = save(tmp_path / "a.mp4", film, "libx264", g=999, sc_threshold=0)
    image = opens_as(path, "TYX", expected := played(path))
    path.unlink()
    np.testing.assert_array_equal(image.pixels[33], expected[33])


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [("a.avi", "ffv1", {}), ("a.mkv", "ffv1", {}), ("a.mp4", "mpeg4", {"movflags": "faststart"})],
)
def test_a_cut_file_gives_its_whole_frames_and_says_so(
    tmp_path, film, opens_as, truncate, name, codec, options
):
    path = save(tmp_path / name, film, codec, options=options, g=2)
    expected = played(path)
    count = open_image(truncate(path)).shape[0]
    assert 5 < count < 30
    assert f"its {count} whole frames" in opens_as(path, "TYX", expected[:count]).notes[0]


def test_files_that_cannot_be_used(tmp_path, film, refused, truncate):
    refused(truncate(save(tmp_path / "a.mp4", film, "mpeg4")), "truncated")
    with av.open(str(tmp_path / "sound.mkv"), "w") as file:
        sound = av.AudioFrame.from_ndarray(np.zeros((1, 800), "i2"), layout="mono")
        sound.sample_rate = 8000
        file.mux(file.add_stream("pcm_s16le", 8000, layout="mono").encode(sound))
    refused(tmp_path / "sound.mkv", "holds no image")
    (tmp_path / "list.avi").write_text("ffconcat version 1.0\nfile a.mp4\n")
    refused(tmp_path / "list.avi", "damaged")


@pytest.mark.parametrize(
    ("name", "shape"), [("a.mkv", (5, 17, 21)), ("a.mp4", (5, 17, 21)), ("a.mp4", (5, 18, 20, 4))]
)
def test_our_own_videos_come_back_with_their_size_and_times(tmp_path, noise, name, shape):
    times = tuple(k / 3001 for k in range(5))
    source = Image(noise(*shape, dtype="u1"), "TYXS"[: len(shape)], (0.5, 0.5), timestamps=times)
    export(source, tmp_path / name, {"strength": 1})
    image = open_image(tmp_path / name)
    assert (image.axes, image.shape[:3], image.timestamps) == (source.axes, shape[:3], times)
    assert (image.spacing, image.recipe) == ((0.5, 0.5), {"strength": 1})
