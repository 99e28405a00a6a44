"""The engine runs any operation, along any number of axes."""

import dask.array as da
import numpy as np
import pytest
import zarr
from operations import Box

import napari_tensordiff as td
from napari_tensordiff.backend.filtering import Filtering
from napari_tensordiff.backend.graph import lazy
from napari_tensordiff.backend.layout import Layout
from napari_tensordiff.backend.threads import compute
from napari_tensordiff.runs.summary import summary
from napari_tensordiff.solver.operation import Place, never_stop
from napari_tensordiff.solver.pde.diffusion import Diffusion
from napari_tensordiff.solver.pde.schedule import Channel
from napari_tensordiff.tasks.writing import Writer

F4 = np.dtype("f4")


@pytest.mark.usefixtures("small_blocks")
def test_four_diffusing_axes_in_memory_lazily_and_stored(noisy, tmp_path):
    values, box = noisy(5, 2, 34, 35, 36), Box((1, 2, 3, 1), pixels=30_000)
    job = Filtering(Layout(values.shape, "TCZYX", (0, 2, 3, 4), (), (1.0,) * 4), (box, box), F4)
    whole = [box.apply(values[None, :, c], Place.alone((5, 34, 35, 36)), never_stop)[0] + c for c in (0, 1)]
    expected, crop = np.stack(whole, axis=1), np.s_[2:3, 1:2, 5:20, 0:9, 30:36]
    assert len(job.tiles(job.layout.whole)) >= 16
    assert job.rounds() == [job]
    np.testing.assert_allclose(compute(job, values), expected, atol=1e-3)
    np.testing.assert_allclose(compute(job, values, crop), expected[crop], atol=1e-3)
    for source in da.from_array(values, (2, 1, 20, 20, 20)), zarr.array(values, chunks=(2, 1, 9, 9, 9)):
        np.testing.assert_allclose(lazy(job, [source]).compute(), expected, atol=1e-3)
    with Writer(tmp_path / "out.zarr").session(td.Image(source, "TCZYX")) as session:
        run = session.running(job, [source], None)
        assert "1 x 0 x 2 x 3 x 1" in summary(run)
        run.execute(session.counter)
    np.testing.assert_allclose(td.open_image(tmp_path / "out.zarr").data, expected, atol=1e-3)


def test_one_channel_goes_in_rounds_beside_one_that_cannot(noisy):
    values, model, box = noisy(2, 60, 50), td.TensorTV(0.5, 5.0), Box((3, 3))
    diffusion = Diffusion.plan(model, 10, (1.0, 1.0), (Channel(),))
    job = Filtering(Layout.of(values.shape, "CYX"), (box, diffusion), F4)
    assert len(job.rounds()) > 1
    result = compute(job, values)
    np.testing.assert_allclose(
        result[0], box.apply(values[:1], Place.alone((60, 50)), never_stop)[0], atol=1e-3
    )
    np.testing.assert_allclose(result[1], td.diffuse(values[1], model, 10), atol=1e-2)
