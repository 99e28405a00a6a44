"""Small sources that take several blocks, and ways to interrupt a run on them."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
import tifffile
import zarr

import napari_tensordiff as td
from napari_tensordiff.calibration.recipe import Setting
from napari_tensordiff.runs import journal, location, passes, plan


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of one output chunk."""
    monkeypatch.setattr(plan, "largest_block", lambda job: 1)


@pytest.fixture(scope="session")
def recipe():
    return td.Recipe((Setting(td.TensorTV(rho=0.5, epsilon=5), 12, (td.Noise(20),), 20),))


@pytest.fixture(scope="session")
def noisy():
    """Makes slanted stripes with noise."""

    def make(*shape, seed=0):
        stripes = sum(np.indices(shape, sparse=True)) // 9 % 2
        return np.random.default_rng(seed).normal(300 + 100 * stripes, 20).astype(np.uint16)

    return make


@pytest.fixture
def frames(noisy):
    """Eight frames, which are eight blocks, as in.zarr."""
    values = noisy(8, 40, 300)
    array = zarr.create_array("in.zarr", data=values, chunks=(1, 20, 100), dimension_names=list("tyx"))
    return array


@pytest.fixture
def picture(noisy):
    """One plane, as in.tif."""
    values = noisy(64, 80)
    tifffile.imwrite("in.tif", values)
    return values


@pytest.fixture
def interrupted(monkeypatch):
    """A context in which a stored run is stopped, as by Ctrl-C, once `after` blocks are finished."""

    @contextmanager
    def context(after=3):
        add = journal.Journal.add

        def adding(self, *entry):
            add(self, *entry)
            if sum(map(len, self.finished.values())) >= after:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(journal.Journal, "add", adding)
            yield

    return context


@pytest.fixture
def cancel(interrupted):
    """Runs `process` until `after` blocks are finished."""

    def run(*arguments, after=3, **options):
        with interrupted(after), pytest.raises(KeyboardInterrupt):
            td.process(*arguments, **{"workers": 1, **options})

    return run


@pytest.fixture
def solved(monkeypatch):
    """The blocks that were computed, in order."""
    indices, solve = [], passes.Solve.__call__

    def counting(self, index, poll):
        indices.append(index)
        return solve(self, index, poll)

    monkeypatch.setattr(passes.Solve, "__call__", counting)
    return indices


@pytest.fixture
def writes(monkeypatch):
    """How often each file of a store was written."""
    counts, write = Counter(), location.write_whole

    def counting(path, *arguments):
        counts[path] += 1
        write(path, *arguments)

    monkeypatch.setattr(location, "write_whole", counting)
    return counts


@pytest.fixture
def snapshot(tmp_path):
    """Every path below the test's folder, with the content of the files."""
    return lambda: {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}


@pytest.fixture(scope="session")
def equals_whole():
    """Checks a result against the same recipe in memory, to the promised 1e-4 of the range."""

    def check(result, values, axes=None):
        whole = td.denoise(values, td.Recipe.from_dict(result.recipe), axes=axes)
        assert np.abs(whole - values).max() > 10
        np.testing.assert_allclose(result.pixels[...], whole, rtol=0, atol=1e-4 * float(np.ptp(values)))

    return check
