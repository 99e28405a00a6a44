import numpy as np
import pytest

from napari_tensordiff.io import bounded_reader
from napari_tensordiff.io.bounded_reader import BoundedReader


class Recording:
    def __init__(self, values, chunks):
        self.values, self.chunks, self.reads = values, chunks, []
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, region):
        self.reads.append(region)
        return self.values[region]


@pytest.mark.parametrize("chunks", [None, (1, 30, 40), (4, 7, 9), (1, 1, 40)])
@pytest.mark.parametrize("key", [np.s_[...], np.s_[2:9, 5:23, 11:37], np.s_[3, ::-2], np.s_[4:4]])
def test_reads_are_small_and_decode_no_chunk_twice(noise, monkeypatch, chunks, key):
    monkeypatch.setattr(bounded_reader, "_PIECE_BYTES", 2400)
    source = Recording(noise(10, 30, 40), chunks)
    np.testing.assert_array_equal(BoundedReader(source)[key], source.values[key], strict=True)
    unit = chunks or (1, 1, 1)
    owner = np.ravel_multi_index(tuple((np.indices(source.shape).T // unit).T), source.shape)
    touched = [chunk for region in source.reads for chunk in np.unique(owner[region])]
    assert len(touched) == len(set(touched))
    assert all(source.values[region].nbytes <= 2400 for region in source.reads)
