"""A region equals that part of the whole result, and keeps its place."""

from dataclasses import replace

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.io.cropping import resolved_region
from napari_tensordiff.runs import passes

IMAGE = td.Image(np.zeros((5, 40, 50, 3), "u1"), "TYXS")


@pytest.mark.parametrize(
    "region",
    [
        "t=3, X = 10:999,Y=:-10",
        {"T": -2, "y": (0, 30), "X": slice(10, None)},
        np.s_[3, :30, 10:],
        np.s_[3:4, :30, ..., -40:, :],
    ],
)
def test_ways_to_name_one(region):
    assert resolved_region(region, IMAGE) == np.s_[3:4, 0:30, 10:50, 0:3]


@pytest.mark.parametrize(
    ("region", "words"),
    [
        ("10:20,30:40", "as in Y=100:228"),
        ("X=1:5,X=7", "each axis once"),
        ("Z=0", "the image has TYXS"),
        ("X=50", "X=0:50"),
        ("Y=9:3", "holds nothing"),
        ("S=0", "colours"),
        ({"X": slice(0, 9, 2)}, "no step"),
        ({"X": (0.5, 9)}, "whole pixels"),
        ((0,) * 5, "5 parts"),
    ],
)
def test_what_is_no_region(region, words):
    with pytest.raises(ValueError, match=words):
        resolved_region(region, IMAGE)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("axes", "shape", "box", "options"),
    [
        ("YX", (700, 90), np.s_[101:650, 33:70], {}),
        ("ZYX", (40, 30, 30), np.s_[7:8, 3:, :11], {"method": "tensor-tv"}),
        ("CYX", (3, 60, 70), np.s_[1:, 5:30, 41:], {}),
        ("CYX", (3, 60, 70), np.s_[1:2, 5:30, 41:], {"method": "tensor-tv", "couple_channels": True}),
        ("TYX", (9, 40, 40), np.s_[4:6, 9:, :21], {"temporal": True}),
    ],
)
def test_it_equals_that_part_of_the_whole(noisy, axes, shape, box, options):
    values = noisy(*shape)
    if axes == "CYX":
        values *= np.uint16([1, 2, 5])[:, None, None]
    result = td.process(values, "out.zarr", axes=axes, region=box, **options)
    whole = td.denoise(values, axes=axes, **options)
    np.testing.assert_allclose(result.pixels[...], whole[box], rtol=0, atol=1e-4 * np.ptp(values))


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out.nii"])
def test_it_keeps_its_place(noisy, recipe, name):
    turned = np.array([[0, -0.5, 0, 9], [0.25, 0, 0, 8], [0, 0, 2, 7], [0, 0, 0, 1]])
    image = td.Image(
        noisy(4, 2, 6, 20, 30), "TCZYX", (2, 0.5, 0.25), ("millimeter",) * 3, (7, 8, 9), 0.1, ("a", "b")
    )
    region = "T=2:,C=1,Z=3:5,Y=4:,X=8:20"
    result = td.process(image, name, recipe, region=region, strength=0)
    assert (result.origin, result.spacing, result.channel_names) == ((13, 10, 11), image.spacing, ("b",))
    assert result.timestamps == pytest.approx((0.2, 0.3))
    result = td.process(
        replace(image, affine=turned), name, recipe, region=region, strength=0, overwrite=True
    )
    np.testing.assert_allclose(result.affine @ [0, 0, 0, 1], turned @ [8, 4, 3, 1])


def test_another_region_starts_afresh(frames, recipe, cancel, caplog):
    cancel("in.zarr", "out.zarr", recipe, region="X=0:100", halo=300)
    result = td.process("in.zarr", "out.zarr", recipe, region="X=100:200", halo=300)
    assert "had another region" in caplog.text
    np.testing.assert_allclose(
        result.data, td.denoise(frames[...], recipe, axes="TYX")[..., 100:200], atol=0.03
    )


def test_the_flag_reads_only_around_the_region(frames, recipe, monkeypatch, capsys):
    read, checksum = [], passes._checksum
    monkeypatch.setattr(passes, "_checksum", lambda data: read.append(data[0].shape) or checksum(data))
    recipe.save("r.json")
    command = ["denoise", "in.zarr", "out.tif", "--recipe=r.json", "--region", "T=2,X=140:150", "--halo=20"]
    assert main([*command, "--dry-run"]) == 0
    assert "TYX 1 x 40 x 10" in capsys.readouterr().out
    assert main(command) == 0
    assert read == [(1, 40, 50)]
    assert td.open_image("out.tif").origin == (0, 140)
