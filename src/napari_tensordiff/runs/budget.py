"""The memory that a run may use."""

import ctypes
import math
import platform
import re
from numbers import Real

from ..backend.machine import usable_memory

#: Python with NumPy, zarr, Numba and its compiler. It is a constant so that a plan can be repeated.
INTERPRETER_BYTES = 330_000_000

#: Before the blocks: the sample and the search of a calibration, or the reading of a mask or a field.
CALIBRATION_BYTES = 90_000_000

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class BudgetError(ValueError):
    """The memory budget cannot hold the smallest block."""


def parse_size(memory: object) -> int:
    """Bytes from a number, or from text such as "2GB" or "512 MiB"."""
    size = float(memory) if isinstance(memory, Real) else math.nan
    if isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        number, prefix, binary = match.groups(default="")
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix.lower())
    if not 1 <= size < math.inf:
        raise ValueError(f"memory must be a size such as '2GB' or a number of bytes, not {memory!r}")
    return int(size)


def format_size(size: float) -> str:
    """Text that `parse_size` reads as no less than `size`."""
    if size < 1e6:
        return f"{math.ceil(size)}B"
    return f"{math.ceil(size / 1e6)}MB" if size < 1e10 else f"{math.ceil(size / 1e9)}GB"


def default_budget() -> int:
    """Half of what the machine, the container or the batch job has."""
    return usable_memory() // 2


def return_freed_memory() -> None:
    """Make glibc give large buffers back at once. By default each thread keeps up to 64 MB of them.

    Buffers the size of a chunk are kept for reuse, because fresh pages cost more than decoding.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 6 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 20 << 20)
