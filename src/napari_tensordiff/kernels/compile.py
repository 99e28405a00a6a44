"""The compile options of every kernel, and the on-disk cache."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# NaN marks a hole, so the flags that assume finite values stay off. Kernels allocate nothing, so
# they run without reference counting.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "nsz", "arcp", "afn"},
    "error_model": "numpy",
    "_nrt": False,
}

#: A piece of a kernel. It is cached as part of the kernels that call it.
piece: Callable[[Callable[..., Any]], Any] = numba.njit(
    **OPTIONS, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use. It releases the GIL, and threads share its code."""
    return cached(
        lambda cache: numba.njit(**OPTIONS, nogil=True, no_cfunc_wrapper=True, cache=cache), function
    )


def cached(compiler: Callable[[bool], Any], function: Callable[..., Any], tag: str = "") -> Any:
    """Compile with a disk cache, or without where no folder is writable.

    Numba only notices a change to the function's own file. The name, which names the cache entry,
    therefore carries a digest of all kernel sources and of `tag`.
    """
    function.__qualname__ += "_" + hashlib.sha1(_sources() + tag.encode()).hexdigest()[:10]
    try:
        return compiler(True)(function)
    except (RuntimeError, OSError):
        return compiler(False)(function)


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
