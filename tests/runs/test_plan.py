import gc
import math
import re
import subprocess
import sys
import tracemalloc
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from operations import Box

import napari_tensordiff as td
from napari_tensordiff.backend.filtering import Filtering
from napari_tensordiff.backend.job import Tile
from napari_tensordiff.backend.layout import Layout
from napari_tensordiff.cli import main
from napari_tensordiff.runs.budget import INTERPRETER_BYTES, format_size, parse_size
from napari_tensordiff.runs.plan import Resources
from napari_tensordiff.solver.operation import never_stop
from napari_tensordiff.tasks.writing import Outline, Writer


def planner(recipe, shape, axes="ZYX", **options):
    with Writer("out.zarr", **options).session(
        td.Image(Outline(shape, np.dtype("u2")), axes), dry=True
    ) as session:
        return session.denoising(replace(recipe, axes=axes)).planner


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), (" 1.5 g", 1.5e9), ("512MiB", 2**29), ("1e9", 1e9), (3e8, 3e8)]
)
def test_sizes(text, size):
    assert parse_size(text) == size
    assert size + 1 <= parse_size(format_size(size + 1)) < 1.01 * size


@pytest.mark.parametrize("text", ["", "GB", "-1GB", "0", "2,5GB", "1iB", math.nan, [1]])
def test_what_is_no_size(text):
    with pytest.raises(ValueError, match="2GB"):
        parse_size(text)


def test_planning_a_huge_store_reads_no_pixel(recipe, snapshot, capsys):
    zarr.create_array("in.zarr", shape=(4096,) * 3, chunks=(64,) * 3, dtype="u2")
    recipe.save("r.json")
    for cell in ("0/0", "32/32"):
        Path("in.zarr/c", cell).mkdir(parents=True)
        Path("in.zarr/c", cell, "0").write_text("reading this fails")
    before = snapshot()
    assert (
        main(
            ["denoise", "in.zarr", "out.zarr", "--recipe=r.json", "--memory=1GB", "--workers=2", "--dry-run"]
        )
        == 0
    )
    rows = dict(re.findall(r"(\w+): +(.*)", capsys.readouterr().out))
    assert {"blocks", "halo", "overhead", "memory", "time"} <= set(rows)
    assert 2048 <= int(rows["blocks"].split()[0].replace(",", "")) < 10_000
    assert parse_size(rows["memory"].split()[0]) <= 1e9
    assert snapshot() == before


@pytest.mark.parametrize(("shape", "axes"), [((900, 2000, 2000), "ZYX"), ((3, 50_000, 50_000), "CYX")])
def test_the_stated_least_is_the_least(recipe, shape, axes):
    with pytest.raises(ValueError, match="too little") as caught:
        planner(recipe, shape, axes, memory="50MB").best()
    least = parse_size(re.search(r"at least (\w+)", str(caught.value))[1])
    enough = planner(recipe, shape, axes, memory=least)
    assert enough.memory(enough.best(), enough.workers(enough.best())) <= least
    with pytest.raises(ValueError, match="too little"):
        planner(recipe, shape, axes, memory=least - 1e6).best()


def test_many_cores_share_blocks_when_memory_is_short(recipe):
    tight = planner(recipe, (2048,) * 3, memory="2GB", workers=32)
    best = tight.best()
    assert tight.threads(best) > 1
    assert tight.threads(best) * tight.workers(best) >= 16


@pytest.mark.parametrize(
    ("shape", "axes", "memory"),
    [((8192, 8192), "YX", 8e9), ((1024,) * 3, "ZYX", 32e9), ((4096, 512, 512), "TYX", 4e9)],
)
def test_64_workers_get_enough_to_do_within_the_budget(shape, axes, memory):
    sample = np.random.default_rng(0).normal(100, 9, (8, 32, 32)[-len(shape) :])
    recipe = td.calibrate(sample, axes=axes, temporal=axes == "TYX")
    many = planner(recipe, shape, axes, memory=memory, workers=64)
    best = many.best()
    assert many.threads(best) * many.workers(best) >= 56
    assert many.memory(best, many.workers(best)) <= memory
    assert math.prod(shape) / many.duration(best) > 32


def test_a_film_of_large_frames_has_a_plan_for_2_gb():
    sample = np.random.default_rng(0).normal(100, 9, (8, 32, 32))
    film = planner(td.calibrate(sample, axes="TYX", temporal=True), (1000, 2048, 2048), "TYX", memory="2GB")
    assert film.memory(film.best(), film.workers(film.best())) <= 2e9


def test_a_worker_has_room_for_a_block_on_each_thread(recipe):
    cluster = replace(planner(recipe, (2048,) * 3), resources=Resources(2 * 10**9, cores=8, slots=80))
    assert cluster.memory(cluster.best(), 8) <= 2e9


def test_rounds_need_room_on_disk(recipe):
    long = planner(replace(recipe, strength=20), (2048,) * 3, memory="2GB", workers=2)
    roomy, full = replace(long, free_disk=math.inf), replace(long, free_disk=0)
    assert len(roomy.rounds(roomy.best())) > 1
    assert len(full.rounds(full.best())) == 1


@pytest.mark.parametrize(
    "model", [td.TensorTV(epsilon=5), td.AnnealedLog(epsilon=5), td.TracePDE(contrast=5)]
)
@pytest.mark.parametrize(("axes", "shape"), [("ZYX", (80, 80, 80)), ("YXS", (500, 500, 3))])
def test_scratch_is_not_underestimated(recipe, model, axes, shape):
    colour = {"noise": [td.Noise(20)] * 3, "chroma_speed": 3, "chroma_gain": 1} if "S" in axes else {}
    setting = replace(recipe.settings[0], model=model, time=2, **colour)
    job = planner(replace(recipe, settings=[setting]), shape, axes).job
    job.warm_up(never_stop)
    data, out = np.ones(shape, "u2"), np.empty(shape, "f4")
    tracemalloc.start()
    job.run(Tile(job.layout.whole, (job.layout.whole,)), [data], out, never_stop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 1.05 * job.scratch_bytes(shape)


@pytest.mark.parametrize(("frames", "threads"), [(4, 4), (40, 1), (40, 3)])
def test_threads_that_share_frames_stay_within_their_scratch(frames, threads):
    noisy = np.random.default_rng(0).normal(100, 9, (frames, 128, 128)).astype("f4")
    job = planner(td.calibrate(noisy, axes="TYX", temporal=True), noisy.shape, "TYX").job
    job.warm_up(never_stop)
    out = np.empty_like(noisy)
    tracemalloc.start()
    job.run(Tile(job.layout.whole, (job.layout.whole,), threads), [noisy], out, never_stop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.25 < peak / job.shared_scratch_bytes(noisy.shape, threads) < 1

    # A circle of references would hold each block's window until the collector comes.
    gc.disable()
    try:
        window = weakref.ref(noisy := noisy.copy())
        job.run(Tile(job.layout.whole, (job.layout.whole,), threads), [noisy], out, never_stop)
        del noisy
        assert window() is None
    finally:
        gc.enable()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_resident_memory_stays_within_a_budget_smaller_than_the_result(name):
    budget = INTERPRETER_BYTES + 170_000_000
    zarr.create_array("in.zarr", shape=(256, 512, 512), chunks=(16, 256, 256), dtype="f8", fill_value=1)
    script = (
        "import napari_tensordiff as td\n"
        f"td.process('in.zarr', {name!r}, td.Recipe.load('r.json'), memory={budget}, dtype='same')\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    td.calibrate(np.ones((8, 8, 8)), "tensor-tv").save("r.json")
    peak = 1024 * int(subprocess.run([sys.executable, "-c", script], stdout=-1, check=True).stdout)
    result = td.open_image(name)
    assert peak < budget < math.prod(result.shape) * result.dtype.itemsize
    assert result.pixels[-1, -1, -1] == 1


def test_a_wide_halo_gets_large_blocks():
    layout = Layout((400, 60, 1024, 1024), "TZYX", (0, 1, 2, 3), (), (1.0,) * 4)
    job = Filtering(layout, (Box((16, 12, 100, 100), pixels=2 * 10**9),), np.dtype("f4"))
    with Writer("out.zarr", memory="256GB", workers=4).session(
        td.Image(Outline(layout.shape, np.dtype("u2")), "TZYX"), dry=True
    ) as session:
        run = session.running(job, [session.image.pixels], None)
        best = run.planner.best()
        assert math.prod(best.block) > 10 * 2**25
        assert len(run.planner.rounds(best)) == 1
        assert run.planner.overhead(best) < 3
