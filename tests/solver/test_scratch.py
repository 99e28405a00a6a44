"""Scratch memory is reused, and what it held before changes no result."""

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.solver.parallel import in_parallel
from napari_tensordiff.solver.plans import borrowed, forget_plans, scratch


def test_memory_is_reused_only_once_no_view_of_it_is_left():
    def addresses(*_):
        first = borrowed(1_000_000)
        start, view = first.ctypes.data, first[5:].reshape(5, -1)
        del first
        second = borrowed(1_000_000)
        second[...] = 1
        view[...] = 2
        del view
        third = borrowed(900_000)
        return start, second.ctypes.data, third.ctypes.data, third[100]

    [(first, second, third, left)] = in_parallel(addresses, [0], 1)
    assert first == third != second
    assert left == 2


@pytest.mark.parametrize("shape", [(37, 83), (500, 430), (60, 70, 3)])
def test_results_do_not_depend_on_what_the_memory_held(shape, monkeypatch):
    image = np.random.default_rng(0).normal(100, 10, shape).astype("f4")
    recipe, new, results = td.calibrate(image, axes="YXS"[: len(shape)]), scratch._new, []
    for byte in 0, 255:  # zeros, and NaN

        def filled(size, byte=byte):
            memory = new(size)
            memory[...] = byte
            return memory

        monkeypatch.setattr(scratch, "_new", filled)
        forget_plans()
        results += [td.denoise(image, recipe, workers=4) for _ in range(3)]  # the last follows a plan
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])
