"""What earlier releases wrote still opens, and its recipes give the same pixels."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stored.make import OUTPUTS, source

import napari_tensordiff as td

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/sources.npz"))

each_output = pytest.mark.parametrize(
    ("release", "name"),
    [
        (release, path.name)
        for release in RELEASES
        for path in sorted(release.iterdir())
        if path.name in OUTPUTS
    ],
    ids=lambda value: getattr(value, "name", value),
)


def stored(release, kind, name):
    with np.load(release / f"{kind}.npz") as arrays:
        return arrays[name]


def original(release, name):
    return replace(source(*OUTPUTS[name][:2]), pixels=stored(release, "sources", name))


@each_output
def test_an_output_opens(release, name):
    image, expected = td.open_image(release / name), original(release, name)
    np.testing.assert_array_equal(image.data, stored(release, "results", name), strict=True)
    assert image.axes == expected.axes
    per_micrometer = {"micrometer": 1, "millimeter": 1e-3, "angstrom": 1e4}[image.unit]
    assert image.spacing == pytest.approx(np.multiply(expected.spacing, per_micrometer))
    assert len(image.pyramid) == (2 if name == "volume.ome.zarr" else 1)


@each_output
def test_an_output_repeats(release, name, tmp_path):
    """To rounding, which depends on the processor: 3e-4 of the range, or a grey level of an integer type."""
    before, noisy = td.open_image(release / name), original(release, name)
    options = {key: value for key, value in OUTPUTS[name][2].items() if key in ("ome_version", "dtype")}
    after = td.process(noisy, tmp_path / name, td.Recipe.from_dict(before.recipe), **options)
    assert np.std(before.pixels[...] - noisy.pixels.astype(float)) > 5
    for old, new in zip(before.pyramid, after.pyramid, strict=True):
        assert old.dtype == new.dtype
        np.testing.assert_allclose(new.astype(float), old, rtol=0, atol=0.08 if old.dtype.kind == "f" else 1)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_an_interrupted_run_is_finished(release, tmp_path, caplog):
    folder = "interrupted.ome.zarr.tensordiff-partial"
    shutil.copytree(release / folder, tmp_path / folder)
    frames, recipe = original(release, "sequence-0.4.ome.zarr"), td.Recipe.load(release / "interrupted.json")
    result = td.process(frames, tmp_path / "interrupted.ome.zarr", recipe)
    assert "Starting afresh" in caplog.text or "Continued" in "".join(result.notes)
    # The finished block may come from a processor that rounds otherwise.
    np.testing.assert_allclose(result.data, td.denoise(frames, recipe), rtol=0, atol=1e-3)
    assert not (tmp_path / folder).exists()
