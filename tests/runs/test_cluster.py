import os
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import distributed
import numpy as np
import psutil
import pytest
import zarr
from plates import field, save_plate

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.runs.cluster import open_pool
from napari_tensordiff.runs.location import Local
from napari_tensordiff.runs.pool import Step
from napari_tensordiff.runs.staged_array import StagedArray
from napari_tensordiff.solver.operation import never_stop


@pytest.fixture(scope="module")
def cluster():
    """By default Dask gives up a killed worker that needs over 15 s to start again, as on a busy machine."""
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "120s"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=50,
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        yield client


@contextmanager
def working_in(client, folder):
    before = min(client.run(os.getcwd).values())
    client.run(os.chdir, Path(folder).absolute())
    try:
        yield
    finally:
        client.run(os.chdir, before)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_no_pixel_passes_through_an_active_client(client, frames, equals_whole, monkeypatch, name):
    with monkeypatch.context() as patch:  # of this process only
        patch.delattr(zarr.Array, "__getitem__")
        patch.delattr(zarr.Array, "__setitem__")
        result = td.process("in.zarr", name, "tensor-tv")
    equals_whole(result, frames[...])


def test_a_run_begun_on_threads_ends_on_a_scheduler(cluster, frames, recipe, cancel, solved, capsys):
    recipe.save("r.json")
    cancel("in.zarr", "out.zarr", recipe)
    assert (
        main(["denoise", "in.zarr", "out.zarr", "--recipe=r.json", "--scheduler", cluster.scheduler_address])
        == 0
    )
    assert "Continuing after 3" in capsys.readouterr().err
    assert len(solved) == 3
    np.testing.assert_array_equal(td.open_image("out.zarr").data, td.denoise(frames[...], recipe, axes="TYX"))


@pytest.mark.parametrize("persisted", [False, True])
def test_dask_sources(client, frames, recipe, solved, equals_whole, persisted):
    source = da.from_array(frames[...], chunks=(2, 40, 300)) + 0
    result = td.process(source.persist() if persisted else source, "out.zarr", recipe, axes="TYX")
    assert not solved
    equals_whole(result, frames[...])


def test_pixels_in_memory_stay_here_unless_asked(client, frames, recipe, solved, equals_whole):
    td.process(frames[...], "here.zarr", recipe, axes="TYX")
    td.process("in.zarr", "threads.zarr", recipe, scheduler="threads")
    equals_whole(td.process(frames[...], "there.zarr", recipe, axes="TYX", scheduler=client), frames[...])
    assert len(solved) == 2 * 8


def test_the_budget_is_that_of_a_worker(client, frames, recipe):
    with pytest.raises(ValueError, match="too little for a worker"):
        td.process("in.zarr", "out.zarr", recipe, memory="100MB")


def test_a_worker_that_cannot_see_the_folder_says_so(tmp_path):
    elsewhere = Local(tmp_path / "elsewhere", tmp_path)
    with pytest.raises(FileNotFoundError, match="all workers must see"):
        StagedArray(elsewhere / "0", None, elsewhere / "run.json").write([], never_stop)


def test_a_worker_is_killed(client, noisy, recipe, equals_whole):
    values, killed = noisy(60, 64, 64), []
    zarr.create_array("in.zarr", data=values, chunks=(1, 64, 64), dimension_names=list("tyx"))
    pids = client.run(lambda: psutil.Process().pid)

    def progress(done, total):
        if done > total / 20 and not killed:
            killed.append(psutil.Process(min(pids.values())))
            killed[0].kill()

    equals_whole(td.process("in.zarr", "out.zarr", recipe, progress=progress), values)
    assert killed
    client.wait_for_workers(2, timeout=120)
    assert killed[0].pid not in client.run(lambda: psutil.Process().pid).values()


@pytest.mark.parametrize("lookalike", [False, True])
@pytest.mark.parametrize("opened", [lambda array: array, lambda array: da.from_zarr(array) + 1])
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_source_that_workers_do_not_see_is_refused(client, frames, recipe, opened, calibrated, lookalike):
    """The array has a relative path, and the workers have another working directory."""
    Path("elsewhere").mkdir()
    if lookalike:
        zarr.create_array("elsewhere/in.zarr", data=frames[...] + 1, chunks=frames.chunks)
    with working_in(client, "elsewhere"), pytest.raises(FileNotFoundError, match="all workers see it"):
        td.process(opened(frames), "out.zarr", recipe if calibrated else "tensor-tv", axes="TYX")
    assert not list(Path().glob("out*"))


def test_a_lazy_result_is_refused_too(client, frames, recipe):
    Path("elsewhere").mkdir()
    results = td.denoise(frames, recipe, axes="TYX"), td.inpaint(frames, np.zeros((40, 300)), axes="TYX")
    for result in results:
        with working_in(client, "elsewhere"), pytest.raises(FileNotFoundError, match="all workers see it"):
            result.compute()
        with working_in(client, "."):
            assert result.mean().compute() == pytest.approx(350, abs=2)


def test_a_block_reports_its_progress(client):
    heard = []

    def task(item, poll):
        while not distributed.Event("heard").is_set():
            poll(0.25)
        return item

    def report(*news):
        heard.append(news)
        distributed.Event("heard").set()

    def procedure():
        return (yield Step(task, [7], report=report))

    with open_pool(client, None, lambda: None, local=False) as pool:
        assert pool.run(procedure()) == {7: 7}
    assert heard[0] == (7, 0.25)


def test_a_plate_runs_on_workers_and_a_field_fails_alone(client, solved):
    save_plate("plate.zarr", {f"A/{k}": [field(k)] for k in range(4)})
    Path("plate.zarr/A/2/0/s0/0.0").write_bytes(b"junk")
    with pytest.raises(td.IncompleteError, match=r"A/2/0.*The 3 finished"):
        td.process("plate.zarr", "out.zarr", "tensor-tv", series="all")
    zarr.open_array("plate.zarr/A/2/0/s0")[...] = field(2)
    result = td.process("plate.zarr", "out.zarr", "tensor-tv", series="all")
    assert "from 75%" in result.notes[-1]
    assert not solved
    expected = td.denoise(field(2), td.Recipe.from_dict(result["A/0/0"].recipe))
    np.testing.assert_allclose(result["A/2/0"].pixels[...], expected, atol=0.01)


def test_the_applications_run_on_workers(cluster, picture, solved):
    mask, vectors = np.eye(*picture.shape, dtype=bool), np.stack([picture, picture[::-1]])
    np.save("mask.npy", mask)
    np.save("field.npy", vectors)
    for command, expected in {
        "inpaint in.tif mask.npy": td.inpaint(picture, mask),
        "magnify in.tif": td.magnify(picture, 2),
        "flow field.npy --time 3": td.visualize_flow(vectors, time=3),
    }.items():
        flags = f"out.zarr --overwrite --sharded --scheduler {cluster.scheduler_address}"
        assert main(f"{command} {flags}".split()) == 0
        np.testing.assert_array_equal(td.open_image("out.zarr").pixels[...], expected)
    assert not solved


@pytest.mark.parametrize("how", ["default", "scheduler", "persisted"])
def test_process_as_a_task_does_not_wait_for_its_own_thread(picture, recipe, equals_whole, how):
    def task(name):
        here = distributed.get_client()
        source = here.persist(da.from_array(picture) + 0) if how == "persisted" else "in.tif"
        td.process(source, name, recipe, scheduler=here if how == "scheduler" else None)

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, **options) as client:
        for future in client.map(task, ["a.zarr", "b.zarr"]):
            future.result(timeout=120)
    equals_whole(td.open_image("b.zarr"), picture)
