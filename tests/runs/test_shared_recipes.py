"""Which images of an experiment share a recipe, and which of them it is measured on."""

import numpy as np
import pytest
from plates import CELLS, field, save_plate, save_positions
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td
from napari_tensordiff.io.experiment.survey import Member, Survey
from napari_tensordiff.tasks.delivery import common_recipe


def recipe_of(arrays, method="auto", axes="YX"):
    members = tuple(Member(str(k), td.Image(values, axes)) for k, values in enumerate(arrays))
    return common_recipe(Survey(members, whole=True), method, {}, 1)


@pytest.mark.parametrize("blur", [0, 0.6])
@pytest.mark.parametrize("empty", ["noise", "zeros"])
def test_empty_wells_do_not_mislead(empty, blur):
    """Two of 200 wells show cells, which are far noisier than the background."""

    def well(seed, brightness):
        clean = 20 + brightness * CELLS
        return (clean + gaussian_filter(field(seed, brightness) - clean, blur)).astype("f4")

    wells = [well(k, 0.0) * (empty == "noise") for k in range(200)]
    wells[77], wells[140] = well(77, 400.0), well(140, 400.0)
    errors = [
        np.std(td.denoise(wells[77], recipe) - 400 * CELLS)
        for recipe in (recipe_of(wells), td.calibrate(np.vstack([wells[77], wells[140]])))
    ]
    assert errors[0] < 1.05 * errors[1]


def test_the_sample_comes_from_all_over():
    """Only the last wells are bright, and they show how the noise grows."""
    wells = [field(k, 10 if k < 80 else 500) for k in range(100)]
    recipes = recipe_of(wells), td.calibrate(np.vstack(wells)), td.calibrate(np.vstack(wells[:32]))
    ours, whole, first = (np.std(td.denoise(wells[90], recipe) - 500 * CELLS) for recipe in recipes)
    assert ours < 1.15 * whole < first


def test_a_plate_of_empty_wells():
    assert recipe_of([field(k, 0) for k in range(5)]).settings[0].reference == pytest.approx(20**0.5, rel=0.1)
    assert recipe_of([np.zeros((3, 5), "u1")] * 5).settings[0].reference == 0


@pytest.mark.parametrize(("gain", "recipes"), [(1, 1), (3, 2)])
def test_acquisitions_share_a_recipe_if_their_noise_is_the_same(gain, recipes):
    save_plate("plate.zarr", {f"A/{k}": [field(k), field(k + 9, gain=gain)] for k in range(3)})
    result = td.process("plate.zarr", "out.zarr", series="all")
    assert len({str(image.recipe) for image in result.values()}) == recipes
    assert result["A/0/1"].recipe == result["A/2/1"].recipe
    assert np.std(result["A/0/1"].pixels[...] / gain - 30 * CELLS) < 2.5


def test_other_kinds_of_image_get_their_own_recipe():
    films = [np.array([field(9 * k + t) for t in range(4 + k)]) for k in range(2)]
    save_positions("a.ome.tif", [("a", films[0]), ("map", field(3).astype("u1")), ("b", films[1])])
    result = td.process("a.ome.tif", "out.zarr", series="all")
    assert result["a"].recipe == result["b"].recipe != result["map"].recipe
    assert np.std(result["b"].pixels[...] - 30 * CELLS) < 2.5
    with pytest.raises(td.IncompleteError, match="map: temporal=True needs a T axis"):
        td.process(
            "a.ome.tif",
            "along.zarr",
            td.Recipe.from_dict(result["a"].recipe),
            series="all",
            temporal=True,
            strength=0,
        )
