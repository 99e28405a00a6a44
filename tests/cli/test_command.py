import errno
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import PIL.Image
import pytest
import tifffile

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.io import export
from napari_tensordiff.models import MODELS
from napari_tensordiff.runs.staged_array import StagedArray


@pytest.fixture
def run(capsys, recipe):
    """Runs a command line, with r.json at hand, and returns what it printed."""
    recipe.save("r.json")

    def command(line, status=0):
        try:
            ended = main(shlex.split(line))
        except SystemExit as error:
            ended = error.code
        printed = capsys.readouterr()
        assert ended == status, printed.err
        return printed

    return command


def pixels(path):
    return td.open_image(path).pixels[...]


def test_help_lists_the_models_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "napari_tensordiff", "denoise", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in ended.stdout for name in MODELS)
    imported = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numba", "zarr", "dask", "scipy", "tifffile", "tqdm"}


def test_version(run):
    assert run("--version").out == f"tensordiff {td.__version__}\n"


def test_notes_progress_and_quiet(run, noisy):
    np.save("in.npy", noisy(5, 20, 20))
    said = run("denoise in.npy --recipe r.json out.zarr").err
    assert "taken as depth; pass --axes TYX" in said
    assert "100%" in said
    assert run("denoise in.npy quiet.zarr --recipe r.json -q") == ("", "")
    assert "TYX" in run("info in.npy --axes tyx").out


def test_flags_reach_the_library(run, noisy):
    values = noisy(2, 40, 40)
    np.save("in.npy", values)
    run(
        "denoise in.npy out.zarr --method trace --set rho=1.5 --set scheme=gaussian --axes CYX --spacing 1,2 "
        "--noise 15,25 --couple-channels --strength 0.5 --dtype same --ome-version 0.4 --halo exact"
    )
    options = {
        "spacing": (1, 2),
        "noise": (15, 25),
        "couple_channels": True,
        "strength": 0.5,
        "dtype": "same",
    }
    expected = td.denoise(values, td.TracePDE(rho=1.5, scheme="gaussian"), axes="CYX", **options)
    np.testing.assert_array_equal(pixels("out.zarr"), expected, strict=True)
    assert Path("out.zarr/.zattrs").exists()


@pytest.mark.parametrize(
    ("shape", "flags"),
    [((6, 40, 40), "--axes TYX --temporal --spacing 2,1 --strength 1.5"), ((2, 5, 24, 24), "--axes CZYX")],
)
def test_an_earlier_result_or_its_recipe_repeats_it(run, noisy, shape, flags):
    np.save("in.npy", noisy(*shape))
    run(f"denoise in.npy first.tif --method tensor-tv {flags}")
    run(f"calibrate in.npy --method tensor-tv {flags} saved.json")
    assert json.loads(run("calibrate in.npy --recipe first.tif").out) == td.open_image("first.tif").recipe
    for recipe in ("saved.json", "first.tif"):
        assert "Note" not in run(f"denoise in.npy again.tif --overwrite --recipe {recipe}").err
        np.testing.assert_array_equal(pixels("again.tif"), pixels("first.tif"))
    # saved.json is of a second calibration, whose last digits can differ on Windows.
    assert Path("again.tif").read_bytes() == Path("first.tif").read_bytes()


def test_flag_before_file_before_recipe(run, noisy):
    export(td.Image(noisy(5, 20, 20), "ZYX", (3, 1, 1), ("micrometer",) * 3), "in.tif")
    run("denoise in.tif flag.zarr --recipe r.json --spacing 2,1,1")
    assert "goes before the recipe's" in run("denoise in.tif file.zarr --recipe flag.zarr").err
    assert td.open_image("flag.zarr").recipe["spacing"] == [2, 1, 1]
    assert td.open_image("file.zarr").recipe["spacing"] == [3, 1, 1]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("denoise in.tif", 2, "OUT"),
        ("denoise in.tif o.zarr --method magic", 2, "tensor-tv"),
        ("denoise in.tif o.zarr --method tv --recipe r.json", 2, "not allowed"),
        ("denoise in.tif o.zarr --spacing a,b", 2, "2,0.5,0.5"),
        ("denoise gone.tif o.zarr", 1, "gone.tif"),
        ("denoise r.json o.zarr", 1, "r.json"),
        ("denoise in.tif o.jpg", 1, "ending"),
        ("denoise in.tif in.tif --overwrite", 1, "is the input"),
        ("denoise in.tif in.tif/o.zarr", 1, "inside"),
        ("denoise in.tif r.json/o.zarr", 1, "r.json"),
        ("denoise in.tif memory://bucket/o.tif", 1, "URL"),
        ("denoise in.tif o.zarr --axes ZYX", 1, "axes"),
        ("denoise in.tif o.zarr --spacing 1", 1, "spacing"),
        ("denoise in.tif o.zarr --temporal", 1, "T axis"),
        ("denoise in.tif o.zarr --strength -1", 1, "strength"),
        ("denoise in.tif o.zarr --dtype complex64", 1, "dtype"),
        ("denoise in.tif o.zarr --set rho=1", 1, "--method"),
        ("denoise in.tif o.zarr --method tensor-tv --set size=1", 1, "rho, epsilon"),
        ("denoise in.tif o.zarr --method tensor-tv --set rho=wide", 1, "number"),
        ("denoise in.tif o.zarr --recipe gone.json", 1, "gone.json"),
        ("denoise in.tif o.zarr --recipe in.tif", 1, "no recipe"),
        ("denoise in.tif o.zarr --recipe r.json --memory 5MB", 1, "at least"),
        ("denoise in.tif o.zarr --scheduler nonsense://", 1, "scheduler"),
        ("denoise r.json r.json in.tif --overwrite", 1, "folder"),
        ("denoise in.tif a/IN.npy out/", 1, "same name"),
        ("calibrate in.tif r.json", 1, "--overwrite"),
        ("calibrate r.json", 1, "r.json"),
        ("magnify in.tif o.tif --factor 99", 1, "factor"),
        ("flow in.tif o.png", 1, "vector field"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(run, picture, snapshot, line, status, words):
    before = snapshot()
    [said] = run(f"{line} -q", status).err.splitlines()
    assert said.startswith("tensordiff: error: ")
    assert words in said
    assert "--debug" not in said
    assert snapshot() == before


def test_a_path_that_is_too_long_for_windows(run, picture, monkeypatch):
    def missing(*arguments):
        raise FileNotFoundError(errno.ENOENT, "The system cannot find the path specified", "a" * 260)

    monkeypatch.setattr(StagedArray, "write", missing)
    monkeypatch.setattr(
        "napari_tensordiff.cli.console.sys", SimpleNamespace(platform="win32", stderr=sys.stderr)
    )
    assert "too long for Windows" in run("denoise in.tif o.zarr --recipe r.json", 1).err


def test_a_full_disk_says_how_to_go_on(run, picture, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(StagedArray, "write", full)
    assert "disk is full; make room" in run("denoise in.tif o.zarr --recipe r.json", 1).err
    with pytest.raises(OSError, match="No space"):
        run("denoise in.tif o.zarr --recipe r.json --debug")


def test_a_bad_file_does_not_stop_a_batch(run, picture):
    Path("bad.tif").write_bytes(Path("in.tif").read_bytes()[:500])
    np.save("twice.1.npy", 2 * picture)
    said = run(
        "denoise bad.tif in.tif twice.1.npy out --format tif --method tensor-tv -q", 1
    ).err.splitlines()
    assert "bad.tif" in said[0]
    assert said[1:] == ["tensordiff: 1 of 3 inputs failed."]
    first, second = (td.open_image(path) for path in sorted(Path("out").iterdir()))
    assert (first.name, second.name) == ("in", "twice.1")
    assert first.recipe != second.recipe


def test_a_shared_recipe_survives_a_second_run(run, picture):
    np.save("twice.npy", 2 * picture)
    run("denoise in.tif out/ --method tensor-tv --strength 2")
    assert (
        "exists"
        in run("denoise in.tif twice.npy out/ --method tensor-tv --strength 2 --shared-recipe", 1).err
    )
    assert td.open_image("out/in.ome.zarr").recipe == td.open_image("out/twice.ome.zarr").recipe


def test_a_batch_writes_into_none_of_its_inputs(run, picture, snapshot):
    Path("slices").mkdir()
    for k in (1, 2):
        shutil.copy("in.tif", f"slices/{k}.tif")
    before = snapshot()
    assert "2 of 2" in run("denoise in.tif slices slices --recipe r.json --format tif", 1).err
    assert snapshot() == before


@pytest.mark.parametrize("painted", [False, True])
def test_inpaint(run, picture, painted):
    mask = np.zeros(picture.shape, bool)
    mask[20:24, 10:60] = True
    PIL.Image.fromarray(np.uint8(255) * mask).convert("RGBA" if painted else "1").save("mask.png")
    run("inpaint in.tif mask.png out.png")
    np.testing.assert_array_equal(pixels("out.png"), td.inpaint(picture, mask, dtype="same"), strict=True)
    assert "is the input" in run("inpaint in.tif mask.png mask.png --overwrite", 1).err


def test_magnify_rescales_the_geometry(run, noisy):
    affine = np.array([[0, -1, 0, 5], [1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    image = td.Image(noisy(5, 16, 16), "ZYX", (3, 1, 1), ("millimeter",) * 3, affine=affine)
    export(image, "in.nii")
    run("magnify in.nii out.nii --factor isotropic")
    result = td.open_image("out.nii")
    np.testing.assert_array_equal(result.data, td.magnify(image.pixels, (3, 1, 1), spacing=(3, 1, 1)))
    assert result.spacing == (1, 1, 1)
    np.testing.assert_allclose(result.affine, affine / [1, 1, 3, 1])


def test_flow(run):
    y, x = np.indices((40, 48), np.float32) - 20
    np.save("field.npy", [x, -y])
    tifffile.imwrite("field.tif", np.stack([x, -y]), imagej=True, metadata={"axes": "CYX"})
    run("flow field.npy out.png --time 5 --seed 1")
    run("flow field.tif out.zarr --time 5 --seed 1")
    expected = td.visualize_flow(np.stack([x, -y]), time=5, seed=1)
    np.testing.assert_allclose(pixels("out.zarr"), expected, atol=1e-4)
    np.testing.assert_allclose(pixels("out.png"), 255 * expected, atol=0.51)


def test_demo_replaces_its_earlier_results(run, picture, recipe):
    td.process("in.tif", "demo/denoised.ome.zarr", recipe)
    Path("demo/before-after.png").write_text("older")
    run("demo")
    assert td.open_image("demo/denoised.ome.zarr").axes == "ZYX"
    before, after = np.array_split(pixels("demo/before-after.png")[60:-20].astype(float), 2, axis=1)
    grain = [np.median(np.abs(half[3:] - half[:-3])) for half in (before, after)]
    assert grain[1] < grain[0] / 3


def test_the_check_is_printed_after_a_run(run, picture):
    said = run("denoise in.tif out.ome.tif --recipe r.json --strength 0.01").err
    assert str(td.assess(picture, td.open_image("out.ome.tif"))) in said
    assert "Warning: Much noise is left" in said


@pytest.mark.parametrize("still", [True, False])
def test_it_says_when_a_sequence_would_gain_from_time(run, still):
    random = np.random.default_rng(0)
    scenes = random.uniform(0, 200, (1 if still else 4, 4, 4)).repeat(18, 1).repeat(18, 2)
    np.save("movie.npy", scenes + random.normal(0, 10, (4, 72, 72)))
    assert ("--temporal" in run("denoise movie.npy out.ome.zarr --axes TYX").err) == still


def test_hot_pixels_are_removed_on_request(run):
    image = np.random.default_rng(0).normal(100, 5, (64, 64))
    image[20, 30] = 900
    np.save("hot.npy", image)
    run("denoise hot.npy kept.ome.zarr --method fitted")
    run("denoise hot.npy removed.ome.zarr --remove-hot-pixels")
    assert pixels("kept.ome.zarr")[20, 30] == 900
    assert pixels("removed.ome.zarr").max() < 110
