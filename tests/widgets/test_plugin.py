"""The manifest: menus, samples and the reader."""

import subprocess
import sys

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from pydicom import examples

import napari_tensordiff as td
from napari_tensordiff.io import export
from napari_tensordiff.widgets.opening import get_reader

WIDGETS = [
    "Denoise",
    "Tensor TV",
    "Generalized Beltrami",
    "Trace PDE",
    "Structure tensor",
    "Inpaint",
    "Magnify",
    "Flow picture",
]


def test_every_widget_opens_from_the_filter_menu_and_explains_an_empty_viewer(
    viewer, menu, open_widget, press, errors
):
    assert sorted(menu("Layers", "Filter", "Tensor diffusion")) == sorted(WIDGETS)
    for name in WIDGETS:
        widget = open_widget(name)
        assert widget.viewer is viewer
        press(widget)
        assert "no image" in errors.pop()
        viewer.window.remove_dock_widget(widget.native)


def test_a_script_can_open_the_widget(viewer, noisy, settle):
    layer = viewer.add_image(noisy(48, 48))
    _, widget = viewer.window.add_plugin_dock_widget("napari-tensordiff", "Tensor TV")
    settle(widget)
    assert widget.source.layer is layer


def test_samples_bring_their_axes_and_spacing(viewer, menu, open_widget):
    source = open_widget("Magnify").source
    for name, axes, spacing in [
        ("Noisy colour image", "YXS", (1, 1)),
        ("Fluorescence volume", "ZYX", (0.5, 0.25, 0.25)),
        ("X-ray sequence", "TYX", (0.3, 0.3)),
    ]:
        viewer.layers.clear()
        menu("File", "Open Sample", "Tensor diffusion")[name].trigger()
        assert (source.image().axes, source.image().spacing, source.guessed) == (axes, spacing, False)


@pytest.mark.parametrize("ending", [".nii.gz", ".mrc", ".ome.zarr"])
def test_reader_opens_volumes_with_their_geometry(viewer, tmp_path, noisy, ending):
    image = td.Image(noisy(6, 32, 40), "ZYX", (2.0, 0.5, 0.5), ("millimeter",) * 3)
    result = td.process(image, tmp_path / f"out{ending}", "tensor-tv", strength=0, noise=10)
    (layer,) = viewer.open(tmp_path / f"out{ending}", plugin="napari-tensordiff")
    np.testing.assert_array_equal(layer.data, result.data)
    assert layer.axis_labels == ("Z", "Y", "X")
    assert (layer.scale * layer.units[0]).to("mm").magnitude == pytest.approx([2, 0.5, 0.5])


def test_reader_opens_a_dicom_folder_and_inverts_monochrome1(tmp_path):
    slice_ = examples.ct
    slice_.PhotometricInterpretation = "MONOCHROME1"
    slice_.save_as(tmp_path / "IM0001")
    ((data, keywords, _),) = get_reader(str(tmp_path))(str(tmp_path))
    assert data.shape[-2:] == (128, 128)
    assert keywords["colormap"] == "gray_r"


def test_reader_leaves_other_formats_alone(tmp_path, noisy):
    tifffile.imwrite(tmp_path / "1.tif", noisy(8, 8))
    zarr.create_array(tmp_path / "plain.zarr", data=noisy(8, 8))
    export(td.Image(noisy(8, 8), "YX"), tmp_path / "ours.ome.tif")
    for name in "1.tif", "plain.zarr", "ours.ome.tif", "", "missing.dcm":
        assert get_reader(str(tmp_path / name)) is None


def test_an_oblique_volume_is_shown_along_its_own_axes(viewer, tmp_path, noisy):
    affine = np.array([[0.6, 0, -1.6, 0], [0, 1, 0, 0], [0.8, 0, 1.2, 0], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(noisy(20, 20, 6), affine), tmp_path / "tilted.nii")
    (layer,) = viewer.open(tmp_path / "tilted.nii", plugin="napari-tensordiff")
    assert layer.scale == pytest.approx([2, 1, 1])


def test_the_reader_and_the_verbs_import_no_qt():
    code = (
        "import sys, napari_tensordiff as td, napari_tensordiff.widgets.opening; td.denoise, td.compare;"
        "sys.exit(sorted({'qtpy', 'napari', 'magicgui', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
