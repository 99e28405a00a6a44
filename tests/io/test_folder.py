import numpy as np
import PIL.Image
import pytest
import tifffile

from napari_tensordiff.io import open_image
from napari_tensordiff.io.opening import Contents


@pytest.fixture
def stack(tmp_path, noise):
    values = noise(12, 9, 8)
    for number, plane in enumerate(values, 1):
        path = tmp_path / f"{number}.{'TIF' if number % 2 else 'tif'}"
        tifffile.imwrite(path, plane, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    for junk in ("._1.tif", "Thumbs.db", "notes.txt"):
        (tmp_path / junk).write_text("junk")
    return values


def test_natural_order_without_junk(tmp_path, stack, opens_as):
    image = opens_as(f"{tmp_path}/", "ZYX", stack)
    assert (image.spacing, image.unit, len(image.files)) == ((0.5, 0.5, 0.5), "micrometer", 13)
    assert "--axes TYX" in image.notes[0]
    assert "no step along Z" in image.notes[1]
    movie = opens_as(tmp_path, "TYX", stack, axes="TYX")
    assert (movie.spacing, movie.notes) == ((0.5, 0.5), ())


def test_a_gap_is_named(tmp_path, stack, refused):
    (tmp_path / "7.TIF").unlink()
    refused(tmp_path, "numbered 7", "after 6.tif")


def test_an_odd_size_is_named(tmp_path, stack, noise, refused):
    tifffile.imwrite(tmp_path / "1.TIF", noise(9, 9))
    refused(tmp_path, "1.TIF", "(9, 9)")


def test_a_damaged_or_doubled_file_is_named(tmp_path, stack, refused, truncate):
    truncate(tmp_path / "4.tif", 0.9)
    refused(tmp_path, "4.tif", "truncated")
    tifffile.imwrite(tmp_path / "04.tif", stack[0])
    refused(tmp_path, "04.tif", "same number")


def test_two_stacks_are_listed(tmp_path, stack, opens_as, refused):
    for number in range(2):
        tifffile.imwrite(tmp_path / f"mask{number}.tif", stack[number])
    refused(tmp_path, "mask#", "12 files", "--series")
    opens_as(tmp_path, "ZYX", stack[:2], series="mask#")


def test_letters_before_numbers_name_the_axes(tmp_path, noise, opens_as):
    values = noise(3, 2, 9, 8, dtype="u1")
    for t, c in np.ndindex(3, 2):
        PIL.Image.fromarray(values[t, c]).save(tmp_path / f"exp7_t{5 * t}_ch{c}.png")
    assert not opens_as(tmp_path, "TCYX", values).notes


def test_numbered_volumes_are_time(tmp_path, noise, opens_as):
    values = noise(2, 5, 9, 8)
    for number, volume in enumerate(values):
        tifffile.imwrite(tmp_path / f"v{number}.tif", volume)
    opens_as(tmp_path, "TZYX", values)
    assert open_image(tmp_path, axes="CZYX").axes == "CZYX"


def save_cycles(folder, values):
    """As Prairie does: a file for each frame, and in each the description of all cycles, on a plate."""
    cycles, frames, height, width = values.shape
    names = {at: "scan_Cycle{:05}_{:06}.ome.tif".format(*at) for at in np.ndindex(cycles, frames)}
    sizes = f'SizeX="{width}" SizeY="{height}" SizeZ="1" SizeC="1" SizeT="{frames}"'
    images = (
        '<Plate><Well Row="27" Column="2"><WellSample><ImageRef ID="Image:1"/></WellSample></Well></Plate>'
    )
    for c in range(cycles):
        links = (
            f'<TiffData FirstT="{t}"><UUID FileName="{names[c, t]}">{c}-{t}</UUID></TiffData>'
            for t in range(frames)
        )
        images += f'<Image ID="Image:{c}" Name="cycle {c}"><StageLabel X="{c}" XUnit="mm"/><Pixels {sizes} '
        images += f'DimensionOrder="XYZCT" Type="uint16" PhysicalSizeX="1">{"".join(links)}</Pixels></Image>'
    for (c, t), name in names.items():
        text = f'<?xml version="1.0"?><OME xmlns="http://x" UUID="{c}-{t}">{images}</OME>'
        tifffile.imwrite(folder / name, values[c, t], description=text, metadata=None)


def test_the_folder_of_a_set_with_several_images(tmp_path, noise, opens_as, refused):
    values = noise(2, 3, 6, 7)
    save_cycles(tmp_path, values)
    refused(tmp_path, "0: cycle 0", "1: cycle 1")
    image = opens_as(tmp_path, "TYX", values[1], series=1)
    assert (image.name, image.origin, image.header["well"]) == ("cycle 1", (0, 1000), "AB3")
    tifffile.imwrite(tmp_path / "z projection.tif", values[0, 0])
    refused(tmp_path, "belongs to a set", series=0)


def test_all_series_of_a_set_are_opened_with_one_parse(tmp_path, noise, monkeypatch):
    values, opened, original = noise(3, 2, 6, 7), [], tifffile.TiffFile.__init__
    save_cycles(tmp_path, values)
    contents = Contents(tmp_path)
    assert len(contents.names) == 3
    monkeypatch.setattr(
        tifffile.TiffFile, "__init__", lambda *a, **k: (opened.append(a), original(*a, **k))[1]
    )
    np.testing.assert_array_equal([contents.open(k).pixels[...] for k in contents.distinct], values)
    assert not opened


def test_a_file_alone_keeps_the_numbers_in_its_name(tmp_path, stack, opens_as):
    tifffile.imwrite(tmp_path / "mask7.tif", stack[0])
    assert Contents(tmp_path).names == ("#", "mask7")
    assert opens_as(tmp_path, "YX", stack[0], series="mask#").name == "mask7"
