import threading
from itertools import pairwise

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.solver.pde.diffusion import Diffusion


def shares(*arguments, **options):
    """The result of `process`, and its reports from the time that the blocks are planned."""
    calls = []
    result = td.process(*arguments, progress=lambda *call: calls.append(call), **options)
    assert calls[0] == (0, 1)
    return result, [done / total for done, total in calls if total > 1]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_it_rises_evenly_from_nothing_to_all(frames, recipe, name):
    result, seen = shares("in.zarr", name, recipe, workers=1)
    assert (seen[0], seen[-1], seen.count(1)) == (0, 1, 1)
    assert all(0 <= after - before <= 1 / 8 for before, after in pairwise(seen))
    assert not any("Continued" in note for note in result.notes)


def test_it_moves_within_a_tile(picture, recipe, monkeypatch):
    """The only tile does not end before the caller has heard that half of it is done."""
    heard, apply = threading.Event(), Diffusion.apply

    def waiting(self, image, place, poll):
        if place.whole == picture.shape:
            poll(0.5)
            assert heard.wait(60)
        return apply(self, image, place, poll)

    def progress(done, total):
        if 0.4 < done / total < 0.6:
            heard.set()

    monkeypatch.setattr(Diffusion, "apply", waiting)
    for run in (
        lambda: td.process("in.tif", "out.zarr", recipe, progress=progress),
        lambda: td.denoise(picture, recipe, progress=progress),
    ):
        heard.clear()
        run()
        assert heard.is_set()


def test_a_continued_run_starts_where_it_stopped_and_says_so(frames, recipe, cancel):
    cancel("in.zarr", "out.zarr", recipe, after=4)
    result, seen = shares("in.zarr", "out.zarr", recipe)
    assert seen[0] == pytest.approx(0.48, abs=0.02)
    assert np.diff(seen).min() >= 0
    assert result.notes[-1] == "Continued an interrupted run from 48%."
