import dask.array as da
import numpy as np
import pytest
import zarr
from reference import phantom, rms
from scipy.ndimage import gaussian_filter
from skimage.restoration import inpaint_biharmonic

import napari_tensordiff as td
from napari_tensordiff.applications import holes
from napari_tensordiff.backend.layout import Layout


def scratches(shape):
    y, x = np.indices(shape)[-2:]
    return (np.abs(y - 0.4 * x - 9) < 2) | (np.abs(x + 0.3 * y - 0.7 * shape[-1]) < 2)


IMAGE, MASK = phantom((70, 81)), scratches((70, 81))


@pytest.mark.parametrize("shape", [(128, 128), (16, 40, 40)])
def test_beats_the_biharmonic_fill_on_edges(shape):
    shells = np.sin(np.linalg.norm(np.indices(shape) + 10, axis=0) / 3) > 0
    clean, mask = gaussian_filter(1.0 * shells, 0.6), scratches(shape)
    ours, peer = (rms((fill(clean * ~mask, mask) - clean)[mask]) for fill in (td.inpaint, inpaint_biharmonic))
    assert 20 * np.log10(peer / ours) > 0.5


def test_single_pixels_of_a_blurred_image_stay_close_to_the_biharmonic_fill():
    rng = np.random.default_rng(0)
    clean, mask = gaussian_filter(rng.normal(size=(96, 96)), 2), rng.random((96, 96)) < 0.1
    assert rms((td.inpaint(clean, mask) - clean)[mask]) < 0.03 * clean.std()


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4", "f2", "f4", "f8", ">i8"])
def test_known_pixels_are_kept_exactly(dtype):
    offset = {"i4": 2**30 + 1, ">i8": 2**60 + 1}.get(dtype, 0)
    image = (IMAGE.astype(dtype) + offset).astype(dtype)
    image.flags.writeable = False
    same = td.inpaint(image, MASK, dtype="same")
    assert same.dtype == image.dtype.newbyteorder("=")
    assert same[~MASK].tolist() == image[~MASK].tolist()
    if dtype != ">i8":
        assert td.inpaint(image, MASK)[~MASK].tolist() == image[~MASK].tolist()


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30, -1e308])
def test_what_lies_under_the_mask_is_ignored(junk):
    np.testing.assert_array_equal(td.inpaint(np.where(MASK, junk, IMAGE), MASK), td.inpaint(IMAGE, MASK))


def test_unmasked_nan_stays_and_does_not_spread():
    image = IMAGE.copy()
    image[11:14, :2], image[6, 0] = np.nan, np.inf
    np.testing.assert_array_equal(np.isfinite(td.inpaint(image, MASK)), np.isfinite(image) | MASK)


@pytest.mark.parametrize(("gain", "offset"), [(1e-20, 0), (257, -1024), (-1e25, 0), (1, 1e9)])
def test_units_do_not_matter(gain, offset):
    result = (td.inpaint(gain * IMAGE + offset, MASK) - offset) / gain
    np.testing.assert_allclose(result, td.inpaint(IMAGE, MASK), atol=0.02)


@pytest.mark.parametrize(("shape", "spacing"), [((300, 280), None), ((20, 56, 56), (3, 1, 1))])
def test_a_large_hole_converges(shape, spacing):
    ramp, mask = np.indices(shape).sum(axis=0), np.zeros(shape, bool)
    mask[tuple(slice(n // 4, -n // 4) for n in shape)] = True
    assert np.abs(td.inpaint(ramp * ~mask, mask, spacing=spacing) - ramp).max() < 0.02 * np.ptp(ramp)


def test_an_edge_crosses_a_large_hole():
    y, x = np.indices((160, 160))
    distance, mask = x - 0.6 * y - 32, np.hypot(y - 80, x - 80) < 35
    error = td.inpaint((distance > 0) & ~mask, mask) - (distance > 0)
    assert np.abs(error[np.abs(distance) > 12]).max() < 0.1


def test_frames_and_channels_are_independent_and_the_mask_may_omit_them():
    stack = np.stack([[IMAGE, 0 * IMAGE], [IMAGE[::-1], 2 * IMAGE]])
    expected = [[td.inpaint(image, MASK) for image in frame] for frame in stack]
    for mask in MASK, np.stack([MASK] * 2), 7 * MASK[None, None]:
        np.testing.assert_array_equal(td.inpaint(stack, mask, axes="TCYX"), expected)


def test_the_mask_may_differ_between_colours():
    colour, mask = np.stack([IMAGE] * 3, axis=-1), MASK[..., None] & [True, False, False]
    result = td.inpaint(colour * ~mask, mask, axes="YXS")
    np.testing.assert_array_equal(result[..., 1:], colour[..., 1:])
    assert rms(result[..., 0] - IMAGE) < 1.1 * rms(td.inpaint(IMAGE, MASK) - IMAGE)


def test_a_dropped_frame_comes_from_its_neighbours():
    movie, mask = IMAGE[:24, :24] + np.arange(7)[:, None, None], np.zeros((7, 24, 24), bool)
    mask[3] = True
    assert rms(td.inpaint(movie * ~mask, mask, axes="TYX", temporal=True)[3] - movie[3]) < 3


@pytest.mark.parametrize("shape", [(1, 1, 1, 32, 32), (2, 32, 32), (32, 1)])
def test_thin_shapes_and_constant_images(shape):
    mask = np.indices(shape)[-2] % 16 > 5
    np.testing.assert_array_equal(td.inpaint(np.where(mask, 0, 3.3), mask), np.full(shape, 3.3))


@pytest.mark.parametrize("chunks", [(32, 32), (1, 260), ((3, 100, 47), (259, 1))])
def test_chunked_equals_whole(chunks):
    image, mask = phantom((150, 260)), scratches((150, 260))
    mask[80:130, 20:70] = True
    whole = td.inpaint(image, mask, workers=1)
    lazy = td.inpaint(da.from_array(image, chunks), da.from_array(mask, 50))
    assert lazy.chunks == da.from_array(image, chunks).chunks
    np.testing.assert_array_equal(lazy.compute(), whole)


def test_a_store_and_a_mask_too_large_to_read_at_once(monkeypatch):
    whole = td.inpaint(IMAGE, MASK)
    monkeypatch.setattr(holes, "_READ_PIXELS", 2000)
    lazy = td.inpaint(zarr.array(IMAGE, chunks=(16, 16)), zarr.array(MASK, chunks=(32, 32)))
    np.testing.assert_array_equal(lazy.compute(), whole)


def test_a_lazy_image_is_read_only_where_asked():
    reads, mask = [], np.zeros((512, 512), bool)
    mask[126:130, 60:70] = True

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    result = td.inpaint(da.ones(mask.shape, chunks=128).map_blocks(read, meta=np.ones((0, 0))), mask)
    assert not reads
    result.blocks[3, 3].compute()
    result.blocks[0, 0].compute()
    assert sorted(reads) == [(0, 0), (1, 0), (3, 3)]


def test_work_follows_a_diagonal_scratch():
    mask, layout = np.eye(2048, dtype=bool), Layout.of((2048, 2048))
    covered = np.zeros(mask.shape, int)
    boxes = holes.find_holes(layout, holes.Mask(mask), layout.whole)
    for box in boxes:
        covered[box.region] += 1
    assert covered.max() == covered[mask].min() == 1
    assert sum(mask[box.window].size for box in boxes) < 0.12 * mask.size


@pytest.mark.parametrize("mask", [MASK, 0 * MASK])
def test_progress_ends_complete(mask):
    calls = []
    td.inpaint(IMAGE, mask, progress=lambda *call: calls.append(call))
    assert calls[-1][0] == calls[-1][1] > 0


@pytest.mark.parametrize("mask", [MASK.T, MASK[0], np.ones_like(MASK), 1j * MASK])
def test_bad_masks_are_named(mask):
    with pytest.raises((ValueError, TypeError), match="mask"):
        td.inpaint(IMAGE, mask)
