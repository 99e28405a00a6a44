import threading
import time

import pytest

from napari_tensordiff.solver.parallel import Memo, in_parallel


def test_a_value_is_computed_once_however_many_ask():
    memo, calls, ready = Memo(), [], threading.Barrier(4)

    def compute():
        calls.append(time.sleep(0.05))
        return object()

    def ask(item, poll):
        ready.wait()
        return memo.get("key", compute)

    assert len(set(in_parallel(ask, range(4), 4))) == len(calls) == 1
    memo.keep(lambda key: False)
    assert memo.get("key", lambda: "anew") == "anew"


def test_a_failure_reaches_those_who_wait_for_it():
    memo = Memo()
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda item, poll: memo.get("key", lambda: time.sleep(0.05) or 1 / 0), range(4), 4)
