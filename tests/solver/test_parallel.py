import threading
import time

import pytest

from napari_tensordiff.solver.parallel import in_order

#: Each number needs its half and the one three before.
NEEDS = {n: sorted({k for k in (n // 2, n - 3) if 0 <= k < n}) for n in range(60)}


@pytest.mark.parametrize("workers", [1, 2, 64])
def test_a_task_comes_after_its_needs_and_before_their_release(workers):
    done, released = [], []

    def task(key):
        time.sleep(0.002 * (key % 7 == 0))
        assert all(each in done and each not in released for each in NEEDS[key])
        assert set(range(key - 5)) <= set(done)
        done.append(key)

    in_order(NEEDS, task, released.append, workers, 5, lambda: None)
    assert sorted(done) == list(NEEDS)
    assert sorted(released) == list(range(57))


def test_all_threads_get_work():
    together = threading.Barrier(16, timeout=20)
    needs = {0: [], **{n: [0] for n in range(1, 17)}}
    in_order(needs, lambda key: key and together.wait(), lambda key: None, 16, 100, lambda: None)
    assert not together.broken


def test_a_failure_stops_those_who_wait_for_it():
    with pytest.raises(ZeroDivisionError):
        in_order(NEEDS, lambda key: 1 / (key - 9), lambda key: None, 4, 5, lambda: None)
