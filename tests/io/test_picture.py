import struct
import zlib

import imagecodecs
import numpy as np
import PIL.Image
import pytest

from napari_tensordiff.io import Image, export, open_image


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png_against_libpng(tmp_path, opens_as, dtype, samples):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (9, 8, *samples), dtype)
    axes = "YXS"[: values.ndim]
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values))
    export(opens_as(tmp_path / "a.png", axes, values), tmp_path / "b.png")
    np.testing.assert_array_equal(imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), values)


@pytest.mark.parametrize(
    ("name", "mode", "shown"), [("a.png", "P", "RGB"), ("a.png", "1", "L"), ("a.jpg", "RGB", "RGB")]
)
def test_other_modes(tmp_path, noise, opens_as, name, mode, shown):
    PIL.Image.fromarray(noise(9, 8, 3, dtype="u1")).convert(mode).save(tmp_path / name)
    with PIL.Image.open(tmp_path / name) as picture:
        values = np.asarray(picture.convert(shown))
    opens_as(tmp_path / name, "YXS"[: values.ndim], values)


def test_truncated_jpeg(tmp_path, noise, truncate):
    PIL.Image.fromarray(noise(90, 80, dtype="u1")).save(tmp_path / "a.jpg")
    with pytest.raises(ValueError, match=r"a\.jpg: .*truncated"):
        open_image(truncate(tmp_path / "a.jpg")).data.compute()


def test_an_absurd_header(tmp_path, noise, refused):
    export(Image(noise(9, 8), "YX"), tmp_path / "a.png")
    content = bytearray((tmp_path / "a.png").read_bytes())
    struct.pack_into(">2I", content, 16, 10**6, 10**6)
    struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    refused(tmp_path / "a.png", "limit of 4 GiB")
