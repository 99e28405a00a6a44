"""The compile options of every kernel, and the on-disk cache."""

import hashlib
import logging
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import config, event

from . import simd

# NaN marks a hole, so the flags that assume finite values stay off. Kernels allocate nothing, so
# they run without reference counting.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "nsz", "arcp", "afn"},
    "error_model": "numpy",
    "_nrt": False,
}

_ENTRY: dict[str, Any] = OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

#: A piece of a kernel. It is cached as part of the kernels that call it.
piece: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL, forceinline=True)


class _Notice(event.Listener):
    """Logs once that kernels are being compiled, which makes the first run longer."""

    given = False

    def on_start(self, event: Any) -> None:
        if not self.given and event.data["dispatcher"].py_func.__module__.startswith(
            __name__.rpartition(".")[0]
        ):
            self.given = True
            logging.getLogger("napari_tensordiff").warning(
                "Compiling for this processor; it is needed only once."
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _Calls(threading.local):
    #: While a thread records a plan, what gets each kernel's dispatcher and arguments in place of a call.
    recorder: Any = None


calls = _Calls()


class _Kernel:
    """Numba's dispatcher, with calls that a plan can record."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def __call__(self, *arguments: Any) -> Any:
        if calls.recorder is None:
            return self._dispatcher(*arguments)
        return calls.recorder.kernel(self._dispatcher, arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_dispatcher"), name)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use. It releases the GIL, and threads share its code."""
    return _Kernel(cached(lambda on_disk: numba.njit(**_ENTRY, cache=on_disk), function))


def cached(compiler: Callable[[bool], Any], function: Callable[..., Any], tag: str = "") -> Any:
    """Compile with a disk cache, or without where no folder is writable.

    Numba only notices a change to the function's own file. The name, which names the cache entry,
    therefore carries a digest of all kernel sources, of the target and of `tag`.
    """
    function.__qualname__ += "_" + hashlib.sha1(_sources() + (_target() + tag).encode()).hexdigest()[:10]
    try:
        return compiler(True)(function)
    except RuntimeError, OSError:
        return compiler(False)(function)


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))


def _target() -> str:
    """Describe the processor that the code is compiled for, as part of a cache key.

    The vector width is compiled in, and follows the host unless NUMBA_CPU_FEATURES lists other features.
    Numba does tell processors apart within an entry, but two that fill it at once can mix up its files.
    """
    return f"{simd.LANES} {_processor()}"


@cache
def _processor() -> str:
    settings = vars(config)
    name, features = settings["CPU_NAME"], settings["CPU_FEATURES"]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return f"{name or binding.get_host_cpu_name()} {features}"
