import numpy as np
import PIL.Image
import pytest
import tifffile

from napari_tensordiff.io import open_image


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
