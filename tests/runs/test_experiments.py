"""Every image of a path in one run: what comes back, and what happens when a field fails."""

import errno
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from ome_zarr_models import v04, v05
from plates import CELLS, add_image, add_labels, field, save_plate, save_positions

import napari_tensordiff as td
from napari_tensordiff.backend.filtering import Filtering
from napari_tensordiff.cli import main
from napari_tensordiff.io.experiment.arrangement import arrange
from napari_tensordiff.io.experiment.survey import Member, Survey
from napari_tensordiff.io.opening import Contents
from napari_tensordiff.runs import location

WELLS = {"A/1": [field(0), field(1)], "A/12": [field(2)], "C/1": [field(3)]}
FIELDS = {f"{well}/{k}": values for well, fields in WELLS.items() for k, values in enumerate(fields)}
NAMES = ["B/2: <left> & µ", "con", "1", "Con"]
LABELS = (CELLS * (2**40 + 1)).astype(np.uint64)


@pytest.fixture
def plate():
    return save_plate("plate.zarr", WELLS)


@pytest.fixture
def positions():
    images = [(name, field(k)[: 64 - 8 * k]) for k, name in enumerate(NAMES)]
    save_positions("positions.ome.tif", images)
    return dict(images)


def assert_denoised(result, sources):
    assert list(result) == list(sources)
    for name, values in sources.items():
        whole = td.denoise(values, td.Recipe.from_dict(result[name].recipe))
        assert np.std(whole - values) > 2
        np.testing.assert_allclose(result[name].pixels[...], whole, atol=0.01)


@pytest.mark.parametrize(("zarr_format", "version", "models"), [(2, "0.5", v05), (3, "0.4", v04)])
def test_a_plate_gives_a_valid_plate(recipe, zarr_format, version, models):
    source = save_plate("plate.zarr", WELLS, zarr_format)
    add_labels(source["A/1/1"], LABELS)
    source["A/12/0"].create_group("tables")
    source.attrs["operator"] = "night shift"
    result = td.process("plate.zarr", "out.ome.zarr", recipe, series="all", ome_version=version)
    assert_denoised(result, FIELDS)
    assert result["A/1/1"].origin == (100, 7)
    assert result.notes == ("Not copied from the source: the attribute 'operator', A/12/0/tables.",)
    root = zarr.open_group("out.ome.zarr", mode="r")
    screen = models.HCS.from_zarr(root)
    assert len(list(screen.well_groups)) == 3

    def ome(group):
        return group.attrs.get("ome", group.attrs)

    assert ome(root)["plate"] == {**ome(source)["plate"], "version": version}
    assert ome(root["A/1"])["well"]["images"] == ome(source["A/1"])["well"]["images"]
    assert models.Image.from_zarr(root["A/1/1"]).labels
    assert ome(root["A/1/1/labels/cells"])["image-label"]["colors"][0]["rgba"] == [255, 0, 0, 255]
    np.testing.assert_array_equal(root["A/1/1/labels/cells/0"][...], LABELS, strict=True)


def test_one_image_keeps_its_labels(recipe, noisy):
    group, coarse = zarr.create_group("in.zarr"), np.arange(150 * 20, dtype="i4").reshape(150, 20) * 7
    add_labels(add_image(group, noisy(600, 80)), coarse, "nuclei/round 1", step=2.6)
    td.process("in.zarr", "out.zarr", recipe, spacing=(1.3, 1.3))
    assert zarr.open_group("out.zarr", mode="r")["labels"].attrs["ome"]["labels"] == ["nuclei/round 1"]
    labels = td.open_image("out.zarr/labels/nuclei/round 1")
    assert labels.spacing == (5.2, 5.2)
    for step, level in zip((1, 2, 4), labels.pyramid, strict=True):
        np.testing.assert_array_equal(level, coarse[::step, ::step])
    assert "(nuclei/round 1) are not copied" in td.process("in.zarr", "out.tif", recipe).notes[0]
    shutil.rmtree("in.zarr/labels/nuclei")
    assert "damaged label image" in td.process("in.zarr", "bare.zarr", recipe).notes[0]


def test_labels_in_a_folder_of_files(plate, recipe):
    add_labels(plate["A/1/0"], CELLS.astype("u1"))
    add_labels(plate["C/1/0"], LABELS)
    td.process("plate.zarr", "out", recipe, series="all", format="tif")
    np.testing.assert_array_equal(td.open_image("out/A_1_0_labels_cells.ome.tif").data, CELLS)
    np.testing.assert_array_equal(td.open_image("out/C_1_0_labels_cells.ome.zarr").data, LABELS)


def test_positions_give_a_collection(positions):
    result = td.process("positions.ome.tif", "out.ome.zarr", series="all")
    assert_denoised(result, positions)
    assert Contents("out.ome.zarr").names == tuple(NAMES)
    assert len(v05.BioFormats2Raw.from_zarr(zarr.open_group("out.ome.zarr", mode="r")).images) == 4
    for k, name in enumerate(NAMES):
        image = td.open_image("out.ome.zarr", series=name)
        assert (image.name, image.origin, image.recipe) == (name, (-5, 1000 * k), result["con"].recipe)
    assert "not copied" in result.notes[0]


@pytest.mark.parametrize(("format", "ending"), [("TIF", "ome.tif"), ("nii.gz", "nii.gz"), (None, "ome.zarr")])
def test_positions_give_a_folder(positions, recipe, format, ending):
    result = td.process("positions.ome.tif", "out/", recipe, series="all", format=format)
    assert_denoised(result, positions)
    stems = "B_2_ _left_ & µ", "_con", "1", "_Con (2)"
    assert {path.name for path in Path("out").iterdir()} == {f"{stem}.{ending}" for stem in stems}
    assert td.open_image(f"out/1.{ending}").origin == pytest.approx((-5, 2000))


def test_wells_that_a_file_names_give_a_plate():
    image = td.Image(field(0), "YX")
    members = [Member(well, replace(image, header={"well": well})) for well in ("B3", "b03", "AA1")]
    arranged = arrange(Survey(tuple(members), whole=True), None)
    assert [slot.path for slot in arranged.slots] == ["B/3/0", "B/3/1", "AA/1/0"]
    plate = v04.plate.Plate(**arranged.groups[""]["plate"], version="0.4")
    assert [(well.rowIndex, well.columnIndex) for well in plate.wells] == [(1, 2), (26, 0)]
    assert arrange(Survey((*members, Member("overview", image)), whole=True), None).collection


def test_a_series_named_all_wins_and_twins_are_told_apart(recipe):
    save_positions("a.ome.tif", [("some", field(0)), ("all", field(1))])
    assert td.process("a.ome.tif", "a.tif", recipe, series="all").origin == (-5, 1000)
    save_positions("b.ome.tif", [("twin", field(0)), ("twin", field(1))])
    result = td.process("b.ome.tif", "b.zarr", recipe, series="all")
    assert_denoised(result, {"twin (0)": field(0), "twin (1)": field(1)})


def test_all_of_one_image(picture, recipe):
    assert_denoised(td.process("in.tif", "out.tif", recipe, series="all"), {"in": picture})


@pytest.mark.parametrize("name", ["out.zarr", "out"])
@pytest.mark.parametrize("lost", ["A/12/0/s0/0.0", "A/12/0/.zattrs", "A/12/.zattrs"])
def test_a_field_that_fails_stops_no_other(plate, solved, caplog, name, lost):
    options = {"series": "all", "format": None if "zarr" in name else "tif"}
    sound = Path("plate.zarr", lost).read_bytes()
    Path("plate.zarr", lost).write_bytes(b"junk")
    with pytest.raises(td.IncompleteError, match=r"1 image.* failed \(A/12.*The 3 finished") as caught:
        td.process("plate.zarr", name, **options)
    assert [failed[:4] for failed in caught.value.failures] == ["A/12"]
    assert not Path(name).exists()
    assert not list(Path().glob(f"{name}.*/*/zarr.json"))
    Path("plate.zarr", lost).write_bytes(sound)
    solved.clear()
    result = td.process("plate.zarr", name, **options)
    assert len(solved) == 1
    assert_denoised(result, FIELDS)
    assert result["A/12/0"].recipe == result["C/1/0"].recipe
    assert "Continued" in result.notes[-1]


def test_a_field_that_cannot_be_mended_is_left_out_of_the_source(plate, recipe, solved, cancel):
    cancel("plate.zarr", "out.zarr", recipe, series="all", after=1)
    Path("plate.zarr/A/12/0/s0/0.0").write_bytes(b"junk")
    with pytest.raises(td.IncompleteError):
        td.process("plate.zarr", "out.zarr", recipe, series="all")
    plate.attrs["plate"] = plate.attrs["plate"] | {"wells": plate.attrs["plate"]["wells"][:1]}
    solved.clear()
    result = td.process("plate.zarr", "out.zarr", recipe, series="all")
    assert (list(result), solved) == (["A/1/0", "A/1/1"], [])
    assert sorted(path.as_posix() for path in Path("out.zarr").glob("*/*")) == [
        "out.zarr/A/1",
        "out.zarr/A/zarr.json",
    ]
    assert "Not copied from the source: C, A/12." in result.notes


def test_an_interrupted_run_continues_with_one_progress(plate, recipe, solved):
    def stop(done, total):
        if done > 0.45 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        td.process("plate.zarr", "out.zarr", recipe, series="all", workers=1, progress=stop)
    assert not Path("out.zarr").exists()
    plate["A/1/0/s0"][0, 0] += 1
    seen, solved[:] = [], []
    result = td.process("plate.zarr", "out.zarr", recipe, series="all", progress=lambda *at: seen.append(at))
    shares = [done / total for done, total in seen if total > 1]
    assert (len(solved), shares[0], shares[-1]) == (3, pytest.approx(0.25, abs=0.01), 1)
    assert shares == sorted(shares)
    assert_denoised(result, FIELDS | {"A/1/0": plate["A/1/0/s0"][...]})


def test_a_full_disk_stops_all(plate, recipe, solved, monkeypatch):
    write = location.write_whole

    def full(path, *arguments):
        if "c" in path.parts[-3:]:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *arguments)

    monkeypatch.setattr(location, "write_whole", full)
    with pytest.raises(OSError, match=r"^\[Errno 28\] No space"):
        td.process("plate.zarr", "out.zarr", recipe, series="all", workers=1)
    assert len(solved) == 1


def test_images_share_the_threads(plate, recipe, monkeypatch):
    """Two at a time meet at a barrier, and a third would find no place."""
    places, barrier, run = threading.Semaphore(2), threading.Barrier(2), Filtering.run

    def paired(job, *arguments):
        if job.layout.shape == CELLS.shape:
            assert places.acquire(blocking=False)
            barrier.wait(60)
            places.release()
        run(job, *arguments)

    monkeypatch.setattr(Filtering, "run", paired)
    assert len(td.process("plate.zarr", "out.zarr", recipe, series="all", workers=2)) == 4
    with pytest.raises(ValueError, match="at least"):
        td.process("plate.zarr", "small.zarr", recipe, series="all", memory="1MB")
    assert not list(Path().glob("small*"))


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("out.tif", {}, "cannot hold 4 images"),
        ("out.jpg", {}, "cannot hold 4 images"),
        ("out", {"format": "jpg"}, "format must be one of"),
        ("out.zarr", {"format": "tif"}, "leave it out"),
        ("out", {"format": "png", "dtype": "f4"}, "cannot hold float32"),
        ("out.zarr", {"temporal": True}, "needs a T axis"),
        ("plate.zarr/A/out.zarr", {}, "inside the input"),
        (".", {"overwrite": True}, "holds the input"),
    ],
)
def test_mistakes_leave_nothing(plate, recipe, snapshot, name, options, words):
    before = snapshot()
    with pytest.raises(ValueError, match=words):
        td.process("plate.zarr", name, recipe, series="all", **options)
    assert snapshot() == before


def test_a_folder_replaces_only_its_own_results(plate, positions, recipe, snapshot):
    options = {"series": "all", "format": "tif"}
    td.process("plate.zarr", "out", recipe, **options)
    with pytest.raises(FileExistsError, match="--overwrite"):
        td.process("plate.zarr", "out", recipe, **options)
    assert (
        td.process("plate.zarr", "out", recipe, strength=2, overwrite=True, **options)["C/1/0"].recipe[
            "strength"
        ]
        == 2
    )
    before = snapshot()
    with pytest.raises(ValueError, match="never replaced"):
        td.process("positions.ome.tif", "out", recipe, overwrite=True, **options)
    assert snapshot() == before


def test_the_command(plate, positions, capsys):
    assert main(["denoise", "plate.zarr", "out.zarr", "--series=all", "--dry-run"]) == 0
    assert "the largest of 4" in capsys.readouterr().out
    assert main(["denoise", "plate.zarr", "files", "--series=all", "--format=png"]) == 0
    said = capsys.readouterr().err
    assert "One recipe for 4 image(s): A/1/0, A/1/1, A/12/0 and 1 more" in said
    assert (said.count("Denoising: 100%"), said.count("The check of")) == (1, 1)
    assert td.open_image("files/C_1_0.png").shape == CELLS.shape
    batch = ["denoise", "plate.zarr", "positions.ome.tif", "--series=all"]
    assert main([*batch, "stores", "--shared-recipe"]) == 0
    first, second = (td.open_image(path, series=0).recipe for path in Path("stores").iterdir())
    assert first["settings"] == second["settings"]
    assert main([*batch, "folders", "--format=tif", "--calibrate-each"]) == 0
    assert len({str(td.open_image(path).recipe) for path in Path("folders").glob("*/*.ome.tif")}) == 8
    Path("plate.zarr/C/1/0/s0/0.0").write_bytes(b"junk")
    assert main(["denoise", "plate.zarr", "out.zarr", "--series=all", "-q"]) == 1
    assert "1 image(s) failed (C/1/0: " in capsys.readouterr().err


def test_the_other_commands_take_all(plate, capsys):
    assert main(["denoise", "plate.zarr", "out.zarr"]) == 1
    assert "--series all" in capsys.readouterr().err
    assert main(["info", "plate.zarr", "--series=all"]) == 0
    assert capsys.readouterr().out.count("shape:") == len(FIELDS)
    assert main(["calibrate", "plate.zarr", "recipe.json", "--series=all"]) == 0
    saved = td.Recipe.from_json(Path("recipe.json").read_text("utf-8"))
    assert saved == td.Recipe.from_dict(td.process("plate.zarr", "out.zarr", series="all")["A/1/0"].recipe)
