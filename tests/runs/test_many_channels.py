"""Stored runs of channels that are denoised together, and of complex pixels."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from operations import Box

import napari_tensordiff as td
from napari_tensordiff.backend.filtering import Filtering
from napari_tensordiff.backend.layout import Layout
from napari_tensordiff.cli import main
from napari_tensordiff.io.writers import ome_zarr
from napari_tensordiff.runs.budget import parse_size
from napari_tensordiff.tasks.writing import Outline, Writer


@pytest.fixture(scope="module")
def spectra():
    rng = np.random.default_rng(0)
    maps = np.kron(rng.random((2, 4, 6)), np.ones((12, 12)))
    peaks = np.exp(-(((np.arange(90)[:, None] - [25, 60]) / 20) ** 2))
    counts = rng.poisson(3 + 40 * np.tensordot(peaks, maps, 1)).astype("u2")
    counts[:9] = 0
    return counts


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
@pytest.mark.parametrize(("axes", "shape"), [("CYX", (4096, 2000, 2000)), ("CZYX", (4096, 40, 600, 600))])
def test_a_block_of_4096_channels_fits_the_stated_budget(name, axes, shape):
    layout = Layout.of(shape, axes, couple_channels=True)
    job = Filtering(layout, (Box((4,) * (len(shape) - 1)),), np.dtype("f4"))

    def planner(memory):
        image = td.Image(Outline(shape, np.dtype("u2")), axes)
        with Writer(name, memory=memory).session(image, dry=True) as session:
            return session.running(job, [image.pixels], None).planner

    with pytest.raises(ValueError, match="too little") as caught:
        planner("400MB").best()
    least = parse_size(re.search(r"at least (\w+)", str(caught.value))[1])
    block = planner(least).best().block
    assert block[0] == 4096
    assert (2 + 4) * math.prod(block) < least < 1.5e9


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("name", "sharded"), [("out.zarr", False), ("out.zarr", True), ("out.tif", False)])
def test_narrow_chunks_of_several_channels(spectra, solved, monkeypatch, name, sharded):
    monkeypatch.setattr(ome_zarr, "_COUPLED_PIXELS", 1000)
    monkeypatch.setattr(ome_zarr, "_SHARD_CHUNKS", 4)
    result = td.process(spectra, name, axes="CYX", sharded=sharded)
    assert len(solved) >= 3
    assert name == "out.tif" or result.pixels.chunks == (64, 32, 32)
    whole = td.denoise(spectra, td.Recipe.from_dict(result.recipe))
    assert td.Recipe.from_dict(result.recipe).basis
    np.testing.assert_allclose(result.pixels[...], whole, atol=1e-4 * spectra.max())


def test_the_summary_is_short_and_says_what_was_decided(spectra, capsys):
    np.save("in.npy", spectra)
    for flag, together in ("", 1), ("--no-couple-channels", 0):
        assert main(f"denoise in.npy out.zarr --axes CYX --overwrite {flag}".split()) == 0
        said = capsys.readouterr().err
        assert said.count("denoised together") == together
        assert len([line for line in said.splitlines() if line and "Denoising:" not in line]) < 25


@pytest.mark.usefixtures("small_blocks")
def test_a_region_with_error_bars_is_continued(spectra, cancel, monkeypatch):
    monkeypatch.setattr(ome_zarr, "_COUPLED_PIXELS", 1000)
    recipe, box = td.calibrate(spectra, axes="CYX"), np.s_[20:50, 4:40, 3:]
    cancel(spectra, "out.zarr", recipe, region=box, uncertainty=True, after=1)
    result = td.process(spectra, "out.zarr", recipe, region=box, uncertainty=True)
    assert "Continued" in result.notes[-1]
    for stored, verb in (result, td.denoise), (td.open_image("out_uncertainty.zarr"), td.uncertainty):
        np.testing.assert_allclose(stored.pixels[...], verb(spectra, recipe)[box], atol=1e-4 * spectra.max())


def test_complex_frames_have_real_error_bars(noisy):
    values = (noisy(2, 30, 40) + 1j * noisy(2, 30, 40, seed=1)).astype("c8")
    td.process(values, "out.zarr", axes="TYX", uncertainty=True)
    stored = td.open_image("out_uncertainty.zarr").pixels[...]
    np.testing.assert_array_equal(stored, td.uncertainty(values, axes="TYX"), strict=True)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out.nii"])
def test_complex_pixels_stay_complex(noisy, name):
    values = (noisy(30, 300) + 1j * noisy(30, 300, seed=1)).astype("c16")
    result = td.process(values, name)
    np.testing.assert_array_equal(result.pixels[...], td.denoise(values), strict=True)
    assert {level.dtype for level in result.pyramid} == {np.dtype("c8")}


@pytest.mark.parametrize("name", ["out.zarr", "out.mkv", "out.avi", "out.mp4"])
def test_a_record_of_several_megabytes(name):
    recipe = {"basis": np.random.default_rng(0).random((4096, 100)).tolist()}
    image = replace(td.Image(np.ones((2, 16, 16), "u1"), "TYX"), recipe=recipe)
    with Writer(name).session(image) as session:
        session.copying(recipe).execute(session.counter)
    assert td.open_image(name).recipe == recipe
