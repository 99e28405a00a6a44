"""OME-Zarr 0.6 collections, whose scene says where each image lies."""

import pytest
import zarr

from napari_tensordiff.io import open_image

AXES = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "yx"]
STAGE = {"name": "stage"}


def own(tile):
    return {"path": f"tile{tile}", "name": "own"}


def shift(y, x):
    return {"type": "translation", "translation": [y, x]}


def save(path, *links):
    """Each link is the input and the output of a transformation, and that transformation."""
    steps = [{"input": start, "output": end, **step} for start, end, step in links]
    scene = {"coordinateSystems": [STAGE | {"axes": AXES}], "coordinateTransformations": steps}
    root = zarr.create_group(path, attributes={"ome": {"version": "0.6", "scene": scene}})
    level = {"type": "sequence", "transformations": [{"type": "scale", "scale": [0.5, 0.5]}, shift(1, 0)]}
    datasets = [{"path": "0", "coordinateTransformations": [level | {"output": {"name": "own"}}]}]
    multiscale = {"coordinateSystems": [{"name": "own", "axes": AXES}], "datasets": datasets}
    for name in "tile0", "tile1":
        tile = root.create_group(name, attributes={"ome": {"version": "0.6", "multiscales": [multiscale]}})
        tile.create_array("0", shape=(6, 7), dtype="u1")
    return path


DOUBLED = {"type": "sequence", "transformations": [{"type": "scale", "scale": [2, 2]}, shift(0, 300)]}


@pytest.mark.parametrize(
    ("links", "spacing", "origin"),
    [
        ([(own(0), STAGE, shift(9, 9)), (own(1), STAGE, shift(0, 300))], 0.5, (1, 300)),
        ([(own(1), STAGE, DOUBLED)], 1, (2, 300)),
        ([(own(0), STAGE, shift(10, 20)), (own(1), own(0), shift(0, 300))], 0.5, (11, 320)),
        ([(own(0), own(1), shift(0, 300))], 0.5, (1, 0)),
    ],
)
def test_tiles_lie_where_the_scene_puts_them(tmp_path, links, spacing, origin):
    image = open_image(save(tmp_path / "a.zarr", *links), series="tile1")
    assert (image.spacing, image.origin, image.notes) == ((spacing, spacing), origin, ())


@pytest.mark.parametrize(
    "link",
    [(own(1), STAGE, {"type": "rotation", "rotation": [[0, 1], [-1, 0]]}), (STAGE, own(1), shift(0, 300))],
)
def test_a_place_that_is_not_applied_gets_a_note(tmp_path, link):
    image = open_image(save(tmp_path / "a.zarr", link), series="tile1")
    assert image.origin == (1, 0)
    assert "not applied" in image.notes[0]
