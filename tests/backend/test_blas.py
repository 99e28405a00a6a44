import threading

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import napari_tensordiff as td
from napari_tensordiff.backend.blas import one_blas_thread


@pytest.fixture
def threads():
    """A function that gives the libraries' numbers of threads. They start at two."""
    libraries = ThreadpoolController().select(user_api="blas")
    if not libraries.info():
        pytest.skip("this NumPy's BLAS has no threads that can be set")
    with libraries.limit(limits=2):
        yield lambda: {each["num_threads"] for each in libraries.info()}


def test_calibration_keeps_blas_on_its_thread_and_gives_the_others_back(threads):
    seen = set()
    td.calibrate(np.random.default_rng(0).normal(size=(64, 64)), progress=lambda *_: seen.update(threads()))
    assert 1 in seen
    assert threads() == {2}


def test_overlapping_users_leave_no_limit_behind(threads):
    entered, leave = threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            leave.wait(10)

    with one_blas_thread():
        (thread := threading.Thread(target=other)).start()
        entered.wait(10)
    leave.set()
    thread.join()
    assert threads() == {2}
