import errno
import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.runs import output, plan

STAGING = Path("out.zarr.tensordiff-partial")

#: The command, with the fourth block stuck until it is stopped.
STUCK = """
import signal, sys, time
from napari_tensordiff.runs.passes import Solve
from napari_tensordiff.cli import main

signal.signal(signal.SIGINT, signal.default_int_handler)
solve = Solve.__call__

def stuck(self, index, poll):
    if index == 3:
        print("stuck", flush=True)
    while index == 3:
        poll()
        time.sleep(0.01)
    return solve(self, index, poll)

Solve.__call__ = stuck
sys.exit(main("denoise in.zarr out.zarr --recipe r.json --workers 1 --overwrite".split()))
"""


def append_to_log(line):
    with (STAGING / "blocks.log").open("a") as log:
        log.write(f"\n{line}")


def same(first, second):
    for a, b in zip(first.pyramid, second.pyramid, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.skipif(os.name == "nt", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_stopped_process_is_continued(frames, recipe, solved, name):
    recipe.save("r.json")
    expected = td.process("in.zarr", "expected.zarr", recipe)
    older = td.process("in.zarr", "out.zarr", recipe, strength=0)
    with subprocess.Popen([sys.executable, "-c", STUCK], stdout=-1, stderr=-1, text=True) as child:
        try:
            assert child.stdout.readline() == "stuck\n"
            with pytest.raises(OSError, match="another run"):
                td.process("in.zarr", "out.zarr", recipe, strength=2, overwrite=True)
        finally:
            child.send_signal(getattr(signal, name))
        said = child.communicate()[1]
    if name == "SIGINT":
        assert child.returncode == 130
        assert said.endswith("run the same command again to continue.\n")
        assert "Traceback" not in said
    np.testing.assert_array_equal(older.data, frames)
    solved.clear()
    same(td.process("in.zarr", "out.zarr", recipe, overwrite=True), expected)
    assert sorted(solved) == [3, 4, 5, 6, 7]
    assert not STAGING.exists()


def test_full_disk(frames, recipe, solved, monkeypatch):
    rename = Path.replace

    def full(self, target):
        if target.match("c/3/0/0"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", full)
        with pytest.raises(OSError, match="No space"):
            td.process("in.zarr", "out.zarr", recipe, workers=1)
    assert not Path("out.zarr").exists()
    append_to_log("0 0 3 0123abcd 0123")
    result = td.process("in.zarr", "out.zarr", recipe, workers=1)
    assert solved == [0, 1, 2, 3, 3, 4, 5, 6, 7]
    assert not list(Path().rglob("~*"))
    same(result, td.process("in.zarr", "expected.zarr", recipe))


def test_a_failed_export_costs_no_block(frames, recipe, solved, equals_whole, monkeypatch):
    def full(image, path, provenance, **options):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(output, "export", full)
        with pytest.raises(OSError, match="No space"):
            td.process("in.zarr", "out.tif", recipe)
    assert not list(Path().rglob("*.tif"))
    equals_whole(td.process("in.zarr", "out.tif", recipe), frames[...])
    assert len(solved) == 8


@pytest.mark.usefixtures("small_blocks")
def test_any_task_of_any_round_or_level(noisy, recipe, cancel, solved, monkeypatch):
    monkeypatch.setattr(plan, "_WIDEST", (6,))
    values = noisy(20, 12, 260)
    expected = td.process(values, "expected.zarr", recipe)
    blocks = len(solved)
    assert blocks >= 2 * 4
    solved.clear()
    for done in range(1, blocks + 2):
        cancel(values, "out.zarr", recipe, after=done)
    assert not list(STAGING.glob("*-*"))  # the rounds
    same(td.process(values, "out.zarr", recipe), expected)
    assert len(solved) == blocks


def test_the_blocks_outlast_other_workers_and_memory(noisy, recipe, cancel, solved, monkeypatch):
    values = noisy(64, 20, 20)
    with monkeypatch.context() as patch:
        patch.setattr(plan, "largest_block", lambda job: 1)
        expected = td.process(values, "expected.zarr", recipe, halo=1, workers=1)
        cancel(values, "out.zarr", recipe, halo=1, after=1)
    with pytest.raises(ValueError, match=r"at least .* or delete"):
        td.process(values, "out.zarr", recipe, halo=1, memory="1MB")
    same(td.process(values, "out.zarr", recipe, halo=1, workers=3, memory="4GB"), expected)
    assert len(solved) == 2 * 4


@pytest.mark.parametrize(
    "change",
    [
        {"strength": 2},
        {"dtype": "same"},
        {"ome_version": "0.4"},
        {"halo": 3},
        {"sharded": True},
        {"spacing": (2, 1)},
    ],
)
def test_other_settings_start_afresh(frames, recipe, cancel, solved, caplog, change):
    cancel("in.zarr", "out.zarr", recipe)
    result = td.process("in.zarr", "out.zarr", recipe, **change)
    assert len(solved) == 3 + (1 if "sharded" in change else 8)
    assert "Starting afresh" in caplog.text
    same(result, td.process("in.zarr", "expected.zarr", recipe, **change))


@pytest.mark.parametrize("kind", ["path", "zarr", "dask", "numpy"])
@pytest.mark.parametrize("changed", [False, True])
def test_one_changed_pixel_starts_afresh(frames, recipe, cancel, solved, equals_whole, kind, changed):
    def source():
        return {"path": "in.zarr", "zarr": frames, "dask": da.from_zarr(frames), "numpy": frames[...]}[kind]

    cancel(source(), "out.zarr", recipe, axes="TYX")
    chunk = Path("in.zarr/c/1/0/0")
    before = chunk.stat()
    frames[1, 5, 5] += 50 * changed
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    equals_whole(td.process(source(), "out.zarr", recipe, axes="TYX"), frames[...])
    assert len(solved) == 8 + 3 * changed


@pytest.mark.parametrize(("factor", "blocks"), [(1 + 1e-15, 8), (1 + 1e-6, 11)])
def test_a_recipe_that_differs_by_rounding_continues(frames, recipe, cancel, solved, factor, blocks):
    cancel("in.zarr", "out.zarr", recipe)
    td.process("in.zarr", "out.zarr", recipe, strength=factor)
    assert len(solved) == blocks


def test_an_edited_function_starts_afresh(frames, recipe, cancel, solved, caplog, monkeypatch):
    """An imported function keeps its name, and with it the recipe's digest."""
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def recipe_with(power):
        Path("own_model.py").write_text(f"def slope(value, spectrum): return 0.5 / (1 + value) ** {power}")
        importlib.invalidate_caches()
        model = td.Functional(imported_anew("own_model").slope, contrast=5)
        return replace(recipe, settings=[replace(recipe.settings[0], model=model, time=2)])

    def imported_anew(name):
        monkeypatch.delitem(sys.modules, name, raising=False)
        return importlib.import_module(name)

    cancel("in.zarr", "out.zarr", recipe_with(1))
    cancel("in.zarr", "out.zarr", recipe_with(1), after=4)
    assert solved == [0, 1, 2, 3]
    td.process("in.zarr", "out.zarr", recipe_with(0.5))
    assert len(solved) == 4 + 8
    assert "Starting afresh" in caplog.text


@pytest.mark.parametrize(
    "damage",
    [
        lambda: (STAGING / "run.json").write_text('{"version": 2, "ru'),
        lambda: (STAGING / "blocks.log").unlink(),
        lambda: shutil.rmtree(next(STAGING.glob("*/0")).parent),
        lambda: (next(STAGING.glob("*/0")) / "zarr.json").write_bytes(b""),
        lambda: (next(STAGING.glob("*/0")).parent / "zarr.json").write_bytes(b"\0" * 20),
        lambda: append_to_log("0 0 99 00000000 00000000;"),
        lambda: append_to_log("0 7 0 00000000 00000000;"),
        lambda: append_to_log('0 {"path": "", "task": {}, "plan": 5};'),
        lambda: append_to_log('1 {"path": "../../in.zarr", "task": {}, "plan": {}};'),
    ],
)
def test_a_damaged_run_is_finished(frames, recipe, cancel, equals_whole, damage):
    cancel("in.zarr", "out.zarr", recipe)
    damage()
    equals_whole(td.process("in.zarr", "out.zarr", recipe), frames[...])


def test_a_later_format_is_left_alone(frames, recipe, cancel, snapshot):
    cancel("in.zarr", "out.zarr", recipe)
    stored = json.loads((STAGING / "run.json").read_text())
    assert stored["version"] == 3
    (STAGING / "run.json").write_text(json.dumps(stored | {"version": 4}))
    before = snapshot()
    with pytest.raises(ValueError, match="format version 4"):
        td.process("in.zarr", "out.zarr", recipe)
    assert snapshot() == before
