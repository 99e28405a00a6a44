"""Keep NumPy's linear algebra on the calling thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_limiting = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give the BLAS libraries one thread, so that the caller's `workers` decide how many cores are used.

    Their own threads gain nothing on small matrices, and then keep all cores busy while they wait for more.
    The limit holds for the whole process, so of several threads only the first sets it and lifts it.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_libraries(len(sys.modules)).limit(limits=1))
        yield


@lru_cache(1)
def _libraries(imported_modules: int) -> ThreadpoolController:
    """Searching for them takes a millisecond, so it is only repeated when an import may have loaded one."""
    return ThreadpoolController().select(user_api="blas")
