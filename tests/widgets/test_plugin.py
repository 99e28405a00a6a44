"""The manifest: menus, samples, and the formats that it claims."""

import subprocess
import sys
from fnmatch import fnmatch
from itertools import chain
from pathlib import Path

import npe2

import napari_tensordiff as td
from napari_tensordiff.io import exporting
from napari_tensordiff.io.readers import detect
from napari_tensordiff.widgets.base.names import FORMATS

WIDGETS = [
    "Denoise",
    "Denoise folder",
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
        assert ("Choose the folder" if name == "Denoise folder" else "no image") in errors.pop()
        title = widget.native.parent().titleBarWidget().title
        assert title.width() >= title.sizeHint().width()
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
        assert (source.image().axes, source.spacing.numbers, source.guessed) == (axes, spacing, False)


def contributions():
    return npe2.PluginManifest.from_file(Path(td.__file__).with_name("napari.yaml")).contributions


def test_the_reader_claims_every_format_that_is_read():
    usual = {
        "tiff": ".ome.tif",
        "picture": ".jpg",
        "npy": ".npy",
        "nifti": ".nii.gz",
        "zarr_store": ".zarr.zip",
    }
    usual |= {"czi": ".czi", "nd2": ".nd2", "nrrd": ".nrrd", "lif": ".lif", "ome_companion": ".companion.ome"}
    usual |= {"video": ".mkv", "flim.ptu": ".ptu"}
    assert {*detect._SIGNATURES, *detect._PATTERNS} <= {*usual, *detect._ENDINGS}
    endings = [*usual.values(), *detect._PROMISES, *chain(*detect._ENDINGS.values(), *FORMATS.values())]
    (reader,) = contributions().readers
    for name in [*(f"a{ending}" for ending in endings), "IM0001"]:
        assert any(fnmatch(name, pattern) for pattern in reader.filename_patterns), name


def test_there_is_a_writer_for_every_format_that_is_written():
    offered = {writer.display_name: tuple(writer.filename_extensions) for writer in contributions().writers}
    assert offered == FORMATS
    assert {*chain(*exporting._FORMATS), ".zarr"} <= set(chain(*offered.values()))
    assert all(exporting.names_image(f"a{ending}") for ending in chain(*offered.values()))


def test_the_reader_and_the_verbs_import_no_qt():
    code = (
        "import sys, napari_tensordiff as td, napari_tensordiff.widgets.opening; td.denoise, td.compare;"
        "sys.exit(sorted({'qtpy', 'napari', 'magicgui', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
