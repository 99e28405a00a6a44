"""Opening files."""

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from pydicom import examples
from qtpy.QtWidgets import QDialog, QLabel, QLineEdit, QListWidget

import napari_tensordiff as td
from napari_tensordiff.io import export
from napari_tensordiff.widgets.opening import get_reader


@pytest.fixture
def answer(monkeypatch):
    """Set what the user does in a dialog. The function returns whether they accept."""
    return lambda action: monkeypatch.setattr(QDialog, "exec", lambda dialog: action(dialog))


def hyperstack(path, pixels, axes):
    metadata = {"axes": axes, "spacing": 0.054455, "unit": "um"}
    tifffile.imwrite(path, pixels, imagej=True, resolution=(2, 2), metadata=metadata)
    return path


def test_channels_become_layers_in_their_colours(open_file, tmp_path, noisy):
    pixels = noisy(3, 16, 16) * np.float32([[[1]], [[10]], [[100]]])
    channels = {"Name": ["DAPI", "<b>GFP", "third"], "Color": [0x0000FFFF, 0x00FF00FF, 0x7F4000FF]}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels, metadata={"axes": "CYX", "Channel": channels})
    layers = open_file(tmp_path / "a.ome.tif")
    assert [layer.name for layer in layers] == ["a DAPI", "a <b>GFP", "a third"]
    colours = [np.rint(255 * layer.colormap.colors[-1, :3]).tolist() for layer in layers]
    assert colours == [[0, 0, 255], [0, 255, 0], [127, 64, 0]]
    for layer, plane in zip(layers, pixels, strict=True):
        np.testing.assert_array_equal(layer.data, plane)
        assert layer.contrast_limits == pytest.approx(np.percentile(plane, (0.1, 99.9)))


def test_every_slice_can_be_reached(viewer, open_file, tmp_path):
    """With this step, 24 * step / step is just under 24."""
    export(td.Image(np.zeros((25, 4, 4), "u1"), "ZYX", (0.0544550018, 1, 1)), tmp_path / "a.ome.tif")
    open_file(tmp_path / "a.ome.tif")
    assert viewer.dims.nsteps[0] == 25


def test_a_pyramid_of_another_writer_is_multiscale(open_file, tmp_path, noisy):
    group, pixels = zarr.create_group(tmp_path / "a.ome.zarr", zarr_format=2), noisy(2, 32, 32)
    datasets = []
    for k in range(2):
        group.create_array(str(k), data=pixels[:, :: 2**k, :: 2**k])
        scale = {"type": "scale", "scale": [1, 0.5 * 2**k, 0.5 * 2**k]}
        datasets.append({"path": str(k), "coordinateTransformations": [scale]})
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space", "unit": "nanometer"} for n in "yx"),
    ]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    _, layer = open_file(tmp_path / "a.ome.zarr")
    np.testing.assert_array_equal(layer.data[1], pixels[1, ::2, ::2])
    assert (layer.scale * layer.units[0]).to("nm").magnitude == pytest.approx([0.5, 0.5])


def test_dicom_opens_with_its_window_and_a_slider_that_reaches_beyond(open_file, tmp_path):
    slice_ = examples.ct
    slice_.update({"PhotometricInterpretation": "MONOCHROME1", "WindowCenter": 40, "WindowWidth": 400})
    slice_.save_as(tmp_path / "IM0001")
    for path in tmp_path, tmp_path / "IM0001":
        (layer,) = open_file(path)
        assert layer.colormap.name == "gray_r"
        assert layer.contrast_limits == pytest.approx([-160, 240], abs=1)
        assert layer.contrast_limits_range == [layer.data.min(), layer.data.max()]


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_image_without_contrast_opens(open_file, tmp_path, value):
    np.save(tmp_path / "a.npy", np.full((8, 8), value, "f4"))
    ((data, keywords, _),) = get_reader(str(tmp_path / "a.npy"))(str(tmp_path / "a.npy"))
    assert (data.shape, "contrast_limits" in keywords) == ((8, 8), False)


def test_the_user_chooses_among_several_images(open_file, open_widget, answer, tmp_path, noisy):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for name, size in ("first", 8), ("second", 24):
            file.write(noisy(size, size), metadata={"Name": name})
    answer(lambda dialog: False)
    assert open_file(tmp_path / "a.ome.tif") == []
    answer(lambda dialog: dialog.findChild(QListWidget).setCurrentRow(1) or True)
    (layer,) = open_file(tmp_path / "a.ome.tif")
    assert (layer.data.shape, "second" in layer.name) == ((24, 24), True)
    assert "series=1" in open_widget("Magnify").python()


def test_the_user_names_axes_that_a_file_leaves_open(open_file, answer, tmp_path, noisy):
    def name_them(dialog):
        assert "(5, 6, 8, 8)" in dialog.findChild(QLabel).text()
        dialog.findChild(QLineEdit).setText("tzyx")
        return True

    np.save(tmp_path / "a.npy", noisy(5, 6, 8, 8))
    answer(name_them)
    assert open_file(tmp_path / "a.npy")[0].axis_labels == tuple("TZYX")


@pytest.mark.parametrize(("axes", "spacing"), [("ZYX", (0.054455, 0.5, 0.5)), ("TYX", (0.5, 0.5))])
def test_a_layer_of_another_reader_gets_its_files_geometry(
    viewer, open_widget, tmp_path, noisy, axes, spacing
):
    (layer,) = viewer.open(hyperstack(tmp_path / "a.tif", noisy(5, 16, 16), axes), plugin="napari")
    source = open_widget("Magnify").source
    assert (source.axes.value, source.spacing.numbers, source.guessed) == (axes, spacing, False)
    assert source.spacing.native.parent().findChild(QLabel).text().split()[-3:] == ["X", "in", "µm"]
    assert not layer.metadata
    layer.scale = 1, 3, 2
    assert source.spacing.numbers[-2:] == (3, 2)


def test_what_is_no_image_is_declined_and_a_damaged_one_is_named(open_file, tmp_path, noisy):
    (tmp_path / "notes.txt").write_text("no image")
    assert get_reader(str(tmp_path / "notes.txt")) is get_reader(str(tmp_path / "missing.dcm")) is None
    np.save(tmp_path / "cut.npy", noisy(8, 8))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"cut\.npy: truncated"):
        open_file(tmp_path / "cut.npy")


def test_an_oblique_volume_is_shown_along_its_own_axes(open_file, tmp_path, noisy):
    affine = np.array([[0.6, 0, -1.6, 0], [0, 1, 0, 0], [0.8, 0, 1.2, 0], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(noisy(20, 20, 6), affine), tmp_path / "tilted.nii")
    (layer,) = open_file(tmp_path / "tilted.nii")
    assert layer.scale == pytest.approx([2, 1, 1])
    np.testing.assert_array_equal(layer.data, td.open_image(tmp_path / "tilted.nii").data)
