"""Checks that every reader's tests share."""

import pickle

import numpy as np
import pytest

from napari_tensordiff.io import open_image


@pytest.fixture
def noise():
    """Makes arrays in which any misplaced pixel shows."""
    generator = np.random.default_rng(0)
    return lambda *shape, dtype="u2": generator.integers(0, 120, shape).astype(dtype)


@pytest.fixture
def opens_as():
    """Opens a path, and checks its axes and its pixels: whole, pickled, through Dask and in regions."""

    def check(path, axes, expected, /, **options):
        image = open_image(path, **options)
        assert (image.axes, image.shape) == (axes, expected.shape)
        assert image.dtype.isnative
        np.testing.assert_array_equal(image.data.compute(), expected)
        copy = pickle.loads(pickle.dumps(image))
        generator = np.random.default_rng(1)
        for _ in range(6):
            region = tuple(slice(*sorted(generator.choice(n + 1, 2, replace=False))) for n in expected.shape)
            block = copy.pixels[region]
            assert block.dtype == image.dtype
            np.testing.assert_array_equal(block, expected[region])
        return image

    return check


@pytest.fixture
def refused(capfd, caplog):
    """Checks that opening a path fails with one line that has some words, and that nothing else is said."""

    def check(path, *words, error=ValueError, **options):
        with pytest.raises(error) as caught:
            open_image(path, **options)
        message = str(caught.value)
        assert "\n" not in message
        assert all(word in message for word in (path.name, *words)), message
        assert not capfd.readouterr().err
        assert not [entry for entry in caplog.records if entry.name != "pydicom"]  # which has no handler

    return check


@pytest.fixture
def truncate():
    """Cuts a file short."""

    def cut(path, keep=0.6):
        path.write_bytes(path.read_bytes()[: int(path.stat().st_size * keep)])
        return path

    return cut
