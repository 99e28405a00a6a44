"""Open, denoise and save, through napari's own opening and saving."""

import nibabel
import numpy as np
import pytest
import tifffile
from pydicom import Dataset, uid
from qtpy.QtWidgets import QFileDialog, QMessageBox

import napari_tensordiff as td
from napari_tensordiff.widgets.base.names import FORMATS, file_stem
from napari_tensordiff.widgets.denoise import applying

OBLIQUE = np.array([[0.6, 0, -1.6, 5], [0, 1, 0, 6], [0.8, 0, 1.2, 7], [0, 0, 0, 1]])


def tiff(folder, noisy):
    metadata = {"axes": "ZCYX", "spacing": 0.054, "unit": "um"}
    pixels = noisy(5, 2, 32, 40).astype("u2")
    tifffile.imwrite(folder / "a.tif", pixels, imagej=True, resolution=(2, 2), metadata=metadata)
    return folder / "a.tif"


def store(folder, noisy):
    image = td.Image(
        noisy(2, 24, 600), "CYX", (0.5, 0.25), ("nanometer",) * 2, (3, 4), channel_names=("a", "b")
    )
    td.process(image, folder / "a.ome.zarr", "tensor-tv", strength=0, noise=10)
    return folder / "a.ome.zarr"


def cine(folder, noisy):
    item = Dataset()
    item.SOPClassUID, item.Modality = uid.XRayAngiographicImageStorage, "XA"
    item.StudyInstanceUID, item.SeriesInstanceUID = "1.2.3", "1.2.3.4"
    item.set_pixel_data(noisy(6, 32, 40).astype("u1"), "MONOCHROME2", 8)
    item.update({"FrameTime": 40, "ImagerPixelSpacing": [0.3, 0.2]})
    item.save_as(folder / "a.dcm", enforce_file_format=True)
    return folder / "a.dcm"


def nifti(folder, noisy):
    volume = nibabel.Nifti1Image(noisy(6, 32, 40).T, OBLIQUE)
    volume.header.set_xyzt_units("mm")
    nibabel.save(volume, folder / "a.nii.gz")
    return folder / "a.nii.gz"


@pytest.fixture
def file_save(menu, monkeypatch):
    """File > Save Selected Layers, with a name and a type of file."""

    def save(path, format):
        def dialog(*arguments, filter, **options):
            return str(path), next(
                entry for entry in filter.split(";;") if f"Tensor diffusion {format}" in entry
            )

        monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)
        menu("File")["Save Selected Layers..."].trigger()

    return save


@pytest.mark.parametrize(
    ("make", "format"),
    [(tiff, "OME-TIFF"), (store, "OME-Zarr"), (cine, "DICOM"), (nifti, "NIfTI"), (nifti, "MRC")],
)
def test_the_saved_file_is_what_process_writes(
    viewer, open_file, open_widget, press, file_save, noisy, tmp_path, monkeypatch, make, format
):
    path, ending = make(tmp_path, noisy), FORMATS[format][0]
    viewer.layers.selection = open_file(path)
    widget = open_widget("Tensor TV")
    press(widget)
    results = [layer for layer in viewer.layers if layer in viewer.layers.selection]
    expected = td.process(path, tmp_path / f"expected{ending}", "tensor-tv")
    monkeypatch.delattr(applying, "compute")
    file_save(tmp_path / "saved", format)

    saved = td.open_image(tmp_path / f"saved{ending}")
    np.testing.assert_allclose(saved.data, expected.data, atol=0.02)
    for name in "axes", "spacing", "units", "origin", "frame_time", "channel_names", "recipe":
        assert getattr(saved, name) == getattr(expected, name), name
    np.testing.assert_array_equal(saved.affine, expected.affine)
    for layer, result in zip(open_file(tmp_path / f"saved{ending}"), results, strict=True):
        assert layer.metadata["tensordiff recipe"] == result.metadata["tensordiff recipe"]
        assert layer.data.shape == result.data.shape


def test_save_as_keeps_typed_geometry_and_asks_before_replacing(
    viewer, open_widget, press, enter, noisy, choose_file, tmp_path, monkeypatch
):
    source = viewer.add_image(noisy(6, 32, 32))
    widget = open_widget("Tensor TV")
    enter(widget.source.axes, "TYX")
    enter(widget.source.spacing, "2, 0.5")
    press(widget)
    path = choose_file(tmp_path / "out.ome.tif")
    path.write_text("another file")
    for reply in QMessageBox.StandardButton.No, QMessageBox.StandardButton.Yes:
        assert path.read_bytes() == b"another file"
        monkeypatch.setattr(QMessageBox, "question", lambda *args, reply=reply: reply)
        press(widget, widget.save_as_button)
    saved = td.open_image(path)
    assert (saved.axes, saved.spacing) == ("TYX", (2, 0.5))
    np.testing.assert_array_equal(saved.data, viewer.layers[-1].data)
    np.testing.assert_array_equal(saved.data, td.denoise(source.data, td.Recipe.from_dict(saved.recipe)))


def test_raw_data_are_never_replaced(viewer, open_widget, press, noisy, tmp_path, snapshot):
    path = tiff(tmp_path, noisy)
    tifffile.imwrite(tmp_path / "other.tif", noisy(8, 8))
    (source,) = viewer.open(path, plugin="napari")
    press(open_widget("Tensor TV"))
    result, before = viewer.layers[-1], snapshot()
    for layer in source, result:
        with pytest.raises(OSError, match="is the input"):
            layer.save(str(path), plugin="napari-tensordiff")
    with pytest.raises(FileExistsError, match="not a denoised result"):
        result.save(str(tmp_path / "other.tif"), plugin="napari-tensordiff")
    assert snapshot() == before
    for _ in range(2):
        assert result.save(str(tmp_path / "ours.ome.tif"))
    result.data = result.data + 1
    result.save(str(tmp_path / "ours.ome.tif"))
    changed = td.open_image(tmp_path / "ours.ome.tif")
    assert (changed.recipe, changed.spacing) == (None, (0.054, 0.5, 0.5))


def test_unlike_layers_are_refused(viewer, noisy, tmp_path):
    viewer.add_image(noisy(8, 8))
    viewer.add_image(noisy(8, 9))
    with pytest.raises(OSError, match="one at a time"):
        viewer.layers.save(str(tmp_path / "both.ome.tif"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", ["f8", "i4", "u1"])
def test_any_layer_is_saved_exactly(viewer, tmp_path, dtype):
    pixels = (np.random.default_rng(0).random((16, 20)) * (250 if dtype == "u1" else 2**30)).astype(dtype)
    viewer.add_image(pixels, scale=(2, 3), translate=(4, 5), units="um").save(str(tmp_path / "a.ome.zarr"))
    saved = td.open_image(tmp_path / "a.ome.zarr")
    assert (saved.dtype, saved.spacing, saved.origin, saved.unit) == (dtype, (2, 3), (4, 5), "micrometer")
    np.testing.assert_array_equal(saved.data, pixels)


def test_a_png_gets_the_type_of_the_source(viewer, open_widget, press, noisy, choose_file, tmp_path):
    viewer.add_image(noisy(32, 32).astype("u1"))
    widget = open_widget("Tensor TV")
    press(widget)
    choose_file(tmp_path / "a.png")
    press(widget, widget.save_as_button)
    np.testing.assert_array_equal(
        td.open_image(tmp_path / "a.png").data, viewer.layers[-1].data.round().astype("u1")
    )


def test_a_magnified_result_is_saved_with_its_finer_spacing(
    open_file, open_widget, press, noisy, choose_file, tmp_path
):
    open_file(nifti(tmp_path, noisy))
    widget = open_widget("Magnify")
    press(widget)
    choose_file(tmp_path / "fine.nii")
    press(widget, widget.save_as_button)
    np.testing.assert_allclose(
        nibabel.load(tmp_path / "fine.nii").affine, OBLIQUE * [0.5, 0.5, 0.5, 1], atol=1e-5
    )


def test_a_stored_result_keeps_the_order_of_its_sources_axes(
    viewer, open_widget, press, noisy, choose_file, tmp_path
):
    source = viewer.add_image(noisy(3, 2, 24, 24), axis_labels=tuple("zcyx"))
    widget = open_widget("Tensor TV")
    choose_file(tmp_path / "a.ome.zarr")
    press(widget, widget.write_button)
    np.testing.assert_allclose(
        viewer.layers[-1].data, td.denoise(source.data, "tensor-tv", axes="ZCYX"), atol=0.02
    )


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("big.ome.zarr", "big"),
        ("big.ome", "big"),
        ("a.nii [1]", "a_1"),
        ("1.2.840", "1.2.840"),
        ("<>", "image"),
    ],
)
def test_file_stem(name, stem):
    assert file_stem(name) == stem
