"""What the applications tell the planner."""

import tracemalloc

import numpy as np
import pytest

from napari_tensordiff.applications.inpainting import Inpainting
from napari_tensordiff.backend.job import Tile
from napari_tensordiff.backend.layout import Layout
from napari_tensordiff.regions import extent, pieces
from napari_tensordiff.solver.operation import never_stop
from napari_tensordiff.tasks.flow import flow_job
from napari_tensordiff.tasks.magnify import magnify_job

#: Long rows, so that their padding hides nothing.
SHAPES = [("YX", (24, 500)), ("YXS", (24, 400, 3)), ("ZYX", (8, 10, 200))]


def share_of_estimate(job, *data):
    """The peak memory of the whole image as one tile, over what the job expects."""
    whole, out = job.layout.whole, np.empty(job.layout.shape, job.dtype)
    job.warm_up(never_stop)
    tracemalloc.start()
    job.run(Tile(whole, job.windows(whole)), data, out, never_stop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / job.scratch_bytes(job.layout.shape)


@pytest.mark.parametrize(("axes", "shape"), SHAPES)
@pytest.mark.parametrize("density", [0.02, 0.4, 0.9])
def test_scratch_of_inpainting(noisy, axes, shape, density):
    mask = np.random.default_rng(0).random(shape) < density
    job = Inpainting.of(Layout.of(shape, axes), mask, np.dtype("f8"))
    assert 0.15 < share_of_estimate(job, noisy(*shape), mask) <= 1


@pytest.mark.parametrize(("axes", "shape"), SHAPES)
@pytest.mark.parametrize(("factor", "density"), [(2, 0.8), (3, 0)])
def test_scratch_of_magnification(noisy, axes, shape, factor, density):
    image = np.where(np.random.default_rng(0).random(shape) < density, np.nan, noisy(*shape))
    assert 0.15 < share_of_estimate(magnify_job(image, factor, axes, None, False, None), image) <= 1


@pytest.mark.parametrize("shape", [(2, 60, 1200), (3, 16, 16, 400)])
def test_scratch_of_a_flow_picture(noisy, shape):
    field = noisy(*shape).astype(float)
    assert 0.3 < share_of_estimate(flow_job(field, 0, 1, None, "differences"), field) <= 1


def test_no_block_of_an_inpainting_reads_more_than_is_planned():
    mask = np.eye(600, dtype=bool)
    mask[400:460, 100:150] = True
    job = Inpainting.of(Layout.of((3, 600, 600), "TYX"), mask[None], np.dtype("f4"))
    covered = np.zeros(job.layout.shape, int)
    for block in pieces(job.layout.whole, (2, 70, 50)):
        for window, most in zip(job.windows(block), job.largest_windows((2, 70, 50)), strict=True):
            assert np.less_equal(extent(window), most).all()
        for tile in job.tiles(block):
            covered[tile.region] += 1
    assert covered.max() == covered[:, mask].min() == 1
