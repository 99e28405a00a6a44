"""Recipes as files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import reference as ref

import napari_tensordiff as td
from napari_tensordiff.models import MODELS

IMAGE = ref.noisy(ref.phantom((6, 40, 44)), 10)


@pytest.fixture(scope="module")
def recipe():
    return td.calibrate(IMAGE, axes="TYX", spacing=(2, 1), temporal=True, strength=1.5)


def test_a_recipe_alone_repeats_the_result(recipe, tmp_path):
    recipe.save(tmp_path / "r.json")
    loaded = td.Recipe.load(tmp_path / "r.json")
    assert loaded == recipe == pickle.loads(pickle.dumps(recipe))
    expected = td.denoise(IMAGE, axes="TYX", spacing=(2, 1), temporal=True, strength=1.5)
    np.testing.assert_array_equal(td.denoise(IMAGE, loaded), expected)


def test_strengths_multiply(recipe):
    assert td.calibrate(IMAGE, recipe, strength=2).strength == 3


@pytest.mark.parametrize("name", ["fitted", *MODELS])
def test_every_model_is_stored(name):
    recipe = td.calibrate(IMAGE[0], name)
    assert td.Recipe.from_json(recipe.to_json()) == recipe


def test_version_1_gives_the_result_it_gave_when_released():
    folder = Path(__file__).parents[1] / "stored"
    stored = np.load(folder / "recipe_v1.npz")
    np.testing.assert_allclose(
        td.denoise(stored["input"], td.Recipe.load(folder / "recipe_v1.json")), stored["result"], atol=0.01
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_file_saved_by_a_windows_editor(recipe, tmp_path, encoding):
    (tmp_path / "r.json").write_bytes(recipe.to_json().replace("\n", "\r\n").encode(encoding))
    assert td.Recipe.load(tmp_path / "r.json") == recipe


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "upgrade"),
        ('"format"', '"kind"', "not a recipe"),
        ('"strength": 1.5', '"strength": 1,5', "line"),
        ('"strength": 1.5', '"strength": "1.5"', "strength must be a number"),
        ('"strength": 1.5', '"strength": NaN', "strength must be a finite"),
        ('"strength": 1.5', '"strenght": 1.5', "strenght"),
        ('"strength": 1.5', '"strength": 1.5, "strength": 2', "twice"),
        ('"temporal": true', '"temporal": "no"', "temporal"),
        ('"name": "', '"name": "x', "none of"),
        ('"TYX"', '"TYX."', "axes"),
        ('"version": 3', '"version": "3"', "quotes"),
        ('"noise"', '"nose"', "noise"),
        ('"coefficients": "', '"coefficients": "x', "upgrade"),
        ('"code": [', '"code": [0.5, ', "24 numbers"),
        ('"levels": [', '"levels": [0.5, ', "levels and factors"),
        ("{", "{" + " " * (65 << 20), "at most"),
    ],
    ids=range(16),
)
def test_a_damaged_file_is_refused_with_the_cause(recipe, tmp_path, old, new, message):
    (tmp_path / "r.json").write_text(recipe.to_json().replace(old, new, 1))
    with pytest.raises(ValueError, match=f"r.json: .*{message}"):
        td.Recipe.load(tmp_path / "r.json")


def test_a_recipe_for_other_channels_is_refused():
    with pytest.raises(ValueError, match="channel"):
        td.denoise(IMAGE[:3], td.calibrate(IMAGE[:2], axes="CYX"))
    with pytest.raises(ValueError, match="channel"):
        td.denoise(IMAGE[:3], td.calibrate(IMAGE[0]), axes="SYX")


def test_code_is_noted_but_never_stored():
    first, second = (
        td.calibrate(IMAGE[0], td.TracePDE(across=across)).to_dict()
        for across in (lambda s: 0.1, lambda s: 0.2)
    )
    assert first["settings"][0]["model"]["python"] != second["settings"][0]["model"]["python"]
    with pytest.raises(ValueError, match="Python"):
        td.Recipe.from_json(json.dumps(first))


def test_it_shows_itself(recipe):
    title, sigma = recipe.settings[0].model.title, f"{recipe.settings[0].noise[0].sigma:.4g}"
    for text in repr(recipe), recipe._repr_html_():
        assert all(part in text for part in (title, sigma, "motion", "strength=1.5"))


@pytest.mark.parametrize("name", ["plane", "colour", "volume", "slices", "sequence"])
def test_the_set_2026a_gives_the_results_that_it_gave(name):
    with np.load(Path(__file__).parents[1] / "stored" / "recipes_2026a.npz") as stored:
        recipe = td.Recipe.from_json(str(stored[f"{name}_recipe"]))
        assert recipe.settings[0].model == td.Fitted("2026a")
        np.testing.assert_allclose(td.denoise(stored[name], recipe), stored[f"{name}_result"], atol=0.01)
