import io
import struct

import mrcfile
import numpy as np
import pytest

from napari_tensordiff.io import Image, export

# mrcfile's own reader does this, which NumPy 2.5 deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array")


def save(path, values, voxel_size=0, **fields):
    with mrcfile.new(path, values, compression="gzip" if path.suffix == ".gz" else None) as file:
        file.voxel_size = voxel_size
        for name, value in fields.items():
            file.header[name] = value
    return path


@pytest.mark.parametrize(("name", "dtype"), [("a.mrc", "<f4"), ("a.mrc", ">i2"), ("a.map.gz", "f2")])
def test_voxel_size_zero_is_unknown(tmp_path, noise, opens_as, name, dtype):
    values = noise(5, 6, 7, dtype=dtype)
    image = opens_as(save(tmp_path / name, values), "ZYX", values)
    assert (image.spacing, image.units, image.notes) == (None, None, ())


def test_permuted_axes_and_their_copy(tmp_path, noise, opens_as):
    values = noise(5, 6, 7, dtype="f4")
    fields = {"mapc": 3, "mapr": 1, "maps": 2, "nxstart": 10, "cellb": (90, 94, 90)}
    image = opens_as(save(tmp_path / "a.map", values, (1, 2, 3), **fields), "YXZ", values)
    assert (image.spacing, image.unit, image.origin) == ((2, 1, 3), "angstrom", (0, 0, 30))
    assert "not orthogonal" in image.notes[0]
    export(image, tmp_path / "b.map")
    with mrcfile.open(tmp_path / "b.map") as copy:
        np.testing.assert_array_equal(copy.data, values)
        assert {name: copy.header[name].item() for name in fields} == fields
        assert copy.voxel_size.item() == (1, 2, 3)


@pytest.mark.parametrize(
    ("imod", "dmax", "dtype"),
    [((1146047817, 0), 0, "u1"), ((1146047817, 1), 200, "i1"), ((0, 0), 200, "u1"), ((0, 0), 99, "i1")],
)
def test_the_sign_of_bytes(tmp_path, opens_as, imod, dmax, dtype):
    values = np.arange(256, dtype="u1").reshape(4, 8, 8)
    content = bytearray(save(tmp_path / "a.rec", values.view("i1"), dmin=0, dmax=dmax).read_bytes())
    struct.pack_into("<2i", content, 152, *imod)
    (tmp_path / "a.rec").write_bytes(content)
    opens_as(tmp_path / "a.rec", "ZYX", values.view(dtype))


def test_stacks(tmp_path, noise, opens_as):
    values = noise(2, 5, 6, 7)
    opens_as(save(tmp_path / "a.mrc", values), "TZYX", values)
    assert "--axes ZYX" in opens_as(save(tmp_path / "a.mrcs", values[0], ispg=0), "TYX", values[0]).notes[0]
    assert "--axes TYX" in opens_as(save(tmp_path / "a.rec", values[0], ispg=0), "ZYX", values[0]).notes[0]


def test_an_absurd_header(tmp_path, noise, refused):
    refused(save(tmp_path / "a.mrc", noise(5, 6, 7), nx=2**30, ny=2**30), "limit of 256 TiB")
    refused(save(tmp_path / "b.mrc", noise(5, 6, 7), nx=-7), "no image")


@pytest.mark.parametrize("dtype", ["f4", "u1"])
def test_output_is_valid(tmp_path, noise, dtype):
    values = noise(5, 300, 400, dtype=dtype) + np.arange(100, 125, 5, dtype)[:, None, None]
    export(
        Image(values, "ZYX", (3, 2, 1), ("nanometer",) * 3, (1, 2, 3)), tmp_path / "a.mrc", {"a": "b" * 999}
    )
    report = io.StringIO()
    assert mrcfile.validate(tmp_path / "a.mrc", report), report.getvalue()
    with mrcfile.open(tmp_path / "a.mrc") as file:
        np.testing.assert_array_equal(file.data, values)
        assert (file.voxel_size.item(), file.header.origin.item()) == ((10, 20, 30), (30, 20, 10))
