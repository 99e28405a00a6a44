import sys

import dask.array as da
import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.tasks import compare as module

STACK = np.random.default_rng(0).random((5, 12, 16))


def pictures(figure):
    return [np.asarray(panel.images[0].get_array()) for panel in figure.axes]


def alike(picture, plane):
    return np.corrcoef(picture.ravel(), plane.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(("index", "plane"), [(None, 2), (4, 4), (-5, 0)])
def test_before_after_and_removed_of_one_plane(index, plane):
    before, after, removed = pictures(td.compare(STACK, STACK**2, index=index))
    assert alike(before, STACK[plane])
    assert alike(after, STACK[plane] ** 2)
    assert alike(removed, STACK[plane] - STACK[plane] ** 2)


def test_both_share_a_grey_scale():
    before, after, _ = pictures(td.compare(STACK[0], STACK[0] / 2))
    assert after.mean() == pytest.approx(before.mean() / 2, abs=0.02)


def test_colour_and_axis_order():
    assert alike(pictures(td.compare(STACK[..., :3], STACK[..., :3]))[0], STACK[..., :3])
    assert alike(pictures(td.compare(td.Image(STACK, "XZY"), STACK))[0], STACK[:, 6].T)


def test_unsigned_differences_do_not_wrap_and_holes_are_ignored():
    checks = (np.indices((8, 8)).sum(axis=0) % 2).astype(np.uint8)
    assert td.compare(checks, 1 - checks).axes[2].get_title() == "Removed (RMS 1)"
    assert td.compare(np.where(checks, np.inf, 1), checks).axes[2].get_title() == "Removed (RMS 1)"


def test_a_huge_lazy_stack_is_read_in_part(monkeypatch):
    monkeypatch.setattr(module, "LONGEST_SIDE", 32)
    huge = da.zeros((4096, 65536, 65536), chunks=(512, 4096, 4096))
    assert pictures(td.compare(huge, huge))[0].shape == (32, 32)


def test_a_notebook_gets_a_slider(monkeypatch):
    monkeypatch.setattr(module, "_in_notebook", lambda: True)
    slider, picture = td.compare(STACK, STACK / 2).children
    slider.value = 4
    assert bytes(picture.value) == td.compare(STACK, STACK / 2, index=4)._repr_png_()


def test_refusals(monkeypatch):
    with pytest.raises(ValueError, match="must be equal"):
        td.compare(STACK, STACK[0])
    with pytest.raises(ValueError, match="index=5"):
        td.compare(STACK, STACK, index=5)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        td.compare(STACK, STACK)
