from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import napari_tensordiff as td
from napari_tensordiff.io.bounded_reader import BoundedReader
from napari_tensordiff.regions import grown, pieces
from napari_tensordiff.runs.read_ahead import ReadAhead

SIDES = st.tuples(*[st.integers(2, 14)] * 3)


class Chunked:
    """An array that counts how often each chunk is decoded."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.decoded = values, chunks, Counter()
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, region):
        for piece in pieces(region, self.chunks):
            self.decoded[tuple(part.start // n for part, n in zip(piece, self.chunks, strict=True))] += 1
        return self.values[region]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(SIDES, SIDES, st.tuples(*[st.integers(0, 7)] * 3), st.integers(1, 4))
def test_any_blocks_on_any_threads(chunks, block, halo, threads):
    values, ahead = np.arange(9 * 10 * 23).reshape(9, 10, 23), ReadAhead()
    windows = [grown(part, halo, values.shape) for part in pieces(np.s_[0:9, 0:10, 0:23], block)]
    reader = BoundedReader(Chunked(values, chunks))
    with ThreadPoolExecutor(threads) as pool:
        results = pool.map(ahead.read, [reader] * len(windows), windows, [*windows[1:], None])
        for window, result in zip(windows, results, strict=True):
            np.testing.assert_array_equal(result, values[window])


def test_a_failed_read_leaves_nothing_behind():
    def stop():
        raise InterruptedError

    source, ahead = Chunked(np.arange(40).reshape(1, 40), (1, 10)), ReadAhead()
    first, second = np.s_[0:1, 0:12], np.s_[0:1, 8:22]
    with pytest.raises(InterruptedError):
        ahead.read(BoundedReader(source, stop), first, second)
    np.testing.assert_array_equal(ahead.read(BoundedReader(source), second, None), source.values[second])


@pytest.mark.usefixtures("small_blocks")
def test_a_row_of_blocks_decodes_each_chunk_once(noisy, recipe, equals_whole, solved):
    source = Chunked(noisy(12, 2500), (12, 512))
    equals_whole(td.process(source, "out.zarr", recipe, workers=1), source.values)
    assert len(solved) == 5
    assert list(source.decoded.values()) == [1] * 5
