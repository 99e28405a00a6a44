import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from ome_zarr_models.v05.image import Image as Validated

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.io import ZarrLayout
from napari_tensordiff.io.writers import ome_zarr
from napari_tensordiff.tasks.writing import Outline


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("axes", "shape"), [("ZYX", (70, 9, 531)), ("TCYX", (9, 2, 12, 300)), ("YXS", (2100, 7, 3))]
)
def test_each_shard_is_written_once(noisy, recipe, writes, solved, monkeypatch, axes, shape):
    monkeypatch.setattr(ome_zarr, "_SHARD_CHUNKS", 4)
    values, noise = noisy(*shape), [td.Noise(20)] * (3 if "S" in axes else 1)
    recipe = replace(recipe, settings=[replace(recipe.settings[0], noise=noise)])
    result = td.process(values, "out.zarr", recipe, axes=axes, sharded=True, workers=4)
    group = zarr.open_group("out.zarr", mode="r")
    files = sum(math.prod(np.ceil(np.divide(level.shape, level.shards))) for level in group.array_values())
    assert len(solved) > 1
    assert [count for path, count in writes.items() if path.suffix != ".json"] == [1] * int(files)
    assert math.prod(group["0"].shards) == 4 * math.prod(group["0"].chunks)
    assert Validated.from_zarr(group).ome_attributes.version == "0.5"
    plain = td.process(values, "plain.zarr", recipe, axes=axes)
    for ours, theirs in zip(result.pyramid, plain.pyramid, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.ptp(values))


@pytest.mark.parametrize(
    ("axes", "shape"), [("ZYX", (8000,) * 3), ("YX", (700_000,) * 2), ("TCYX", (10**6, 2, 512, 512))]
)
def test_a_terabyte_is_some_thirty_thousand_files(axes, shape):
    layout = ZarrLayout.of(td.Image(Outline(shape, np.dtype("u2")), axes))
    assert 25_000 < np.ceil(np.divide(shape, layout.shards)).prod() < 35_000


def test_the_flag(frames, recipe):
    recipe.save("r.json")
    assert main(["denoise", "in.zarr", "out.zarr", "--recipe=r.json", "--sharded"]) == 0
    assert json.loads(Path("out.zarr/0/zarr.json").read_text())["codecs"][0]["name"] == "sharding_indexed"


@pytest.mark.parametrize(("name", "version"), [("out.tif", "0.5"), ("out.zarr", "0.4")])
def test_formats_without_shards_are_refused(picture, recipe, snapshot, name, version):
    before = snapshot()
    with pytest.raises(ValueError, match="shards"):
        td.process("in.tif", name, recipe, sharded=True, ome_version=version)
    assert snapshot() == before
