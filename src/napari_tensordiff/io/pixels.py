"""Lazy arrays: picklable, thread-safe, and holding neither pixels nor open files between reads."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..regions import Region, extent, positions
from .errors import check_claim, reading, refusal


def chunks_of(pixels: Any) -> tuple[int, ...] | None:
    """The unit that any kind of array decodes at once, or None if every region is as cheap."""
    return getattr(pixels, "chunksize", None) or getattr(pixels, "chunks", None)


def bounding_region(key: Any, shape: tuple[int, ...]) -> tuple[Region, tuple[Any, ...]]:
    """Split a basic index into the box to read and what to pick from that box."""
    parts = list(key) if isinstance(key, tuple) else [key]
    gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    del parts[gap : gap + 1]
    if len(parts) > len(shape):
        raise IndexError(f"{len(parts)} indices for {len(shape)} axes")
    parts[gap:gap] = [slice(None)] * (len(shape) - len(parts))
    box: list[slice] = []
    pick: list[Any] = []
    for part, size in zip(parts, shape, strict=True):
        chosen = range(size)[part]
        ends = (chosen,) if isinstance(chosen, int) else (*chosen[:1], *chosen[-1:])
        box.append(slice(min(ends, default=0), max(ends, default=-1) + 1))
        pick.append(0 if isinstance(chosen, int) else slice(None, None, chosen.step))
    return tuple(box), tuple(pick)


class LazyPixels(ABC):
    """Basic indexing, native byte order and one-line errors around a subclass's `read`."""

    def __init__(
        self, path: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int] | None = None
    ) -> None:
        self.path = path
        self.shape = tuple(map(int, shape))
        self.ndim = len(self.shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.chunks = None if chunks is None else tuple(map(min, map(int, chunks), self.shape, strict=False))
        if self.dtype.kind not in "buifc":
            raise refusal(
                path, f"its pixels are {self.dtype}", "save them as integers, real or complex numbers"
            )
        check_claim(path, self.shape, self.dtype)
        if self.chunks:
            check_claim(path, self.chunks, self.dtype, at_once=True)

    @abstractmethod
    def read(self, region: Region) -> np.ndarray:
        """Read a non-empty box given by one explicit, unit-step slice an axis."""

    def __getitem__(self, key: Any) -> np.ndarray:
        region, pick = bounding_region(key, self.shape)
        if not math.prod(extent(region)):
            return np.empty(extent(region), self.dtype)[pick]
        with reading(self.path):
            return np.asarray(self.read(region), self.dtype)[pick]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape} {self.dtype}>"


class Rearranged(LazyPixels):
    """Another order of named axes. Axes of length one may be added or left out."""

    def __init__(self, source: Any, axes: str, order: str) -> None:
        self.source, self.axes, self.order = source, axes, order
        chunks = chunks_of(source)
        shape = self._in_order(source.shape)
        super().__init__(str(getattr(source, "path", "array")), shape, source.dtype)
        self.chunks = chunks and self._in_order(chunks)

    def _in_order(self, sizes: Sequence[int]) -> tuple[int, ...]:
        return tuple(sizes[self.axes.index(axis)] if axis in self.axes else 1 for axis in self.order)

    def read(self, region: Region) -> np.ndarray:
        wanted = dict(zip(self.order, region, strict=True))
        block = np.asarray(self.source[tuple(wanted.get(axis, slice(0, 1)) for axis in self.axes)])
        moves = sorted(range(block.ndim), key=lambda i: self.order.find(self.axes[i]))
        return block.transpose(moves).reshape(extent(region))


class Picked(LazyPixels):
    """Part of an array: along some axes, by their number, one step or a range of them."""

    def __init__(self, source: LazyPixels, picks: Mapping[int, int | slice]) -> None:
        self.source = source
        self.picks = [range(size)[picks.get(k, slice(None))] for k, size in enumerate(source.shape)]
        kept = {k: pick for k, pick in enumerate(self.picks) if isinstance(pick, range)}
        super().__init__(source.path, [len(pick) for pick in kept.values()], source.dtype)
        self.chunks = source.chunks and tuple(source.chunks[k] for k in kept)

    def read(self, region: Region) -> np.ndarray:
        parts = iter(region)
        wanted = (pick[next(parts)] if isinstance(pick, range) else pick for pick in self.picks)
        return self.source[tuple(slice(w.start, w.stop) if isinstance(w, range) else w for w in wanted)]


class Stacked(LazyPixels):
    """Arrays of one shape, laid out in C order along new leading axes."""

    def __init__(self, path: str, parts: Sequence[LazyPixels], leading: Sequence[int]) -> None:
        self.parts, self.leading = tuple(parts), tuple(leading)
        first = parts[0]
        dtype = np.result_type(*{part.dtype for part in parts})
        chunks = first.chunks and (1,) * len(leading) + first.chunks
        super().__init__(path, (*leading, *first.shape), dtype, chunks)

    def read(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.dtype)
        split = len(self.leading)
        for here, there in positions(region[:split]):
            out[here] = self.parts[np.ravel_multi_index(there, self.leading)][region[split:]]
        return out


class Rescaled(LazyPixels):
    """Stored numbers times a slope plus an intercept, as floats wide enough for the stored type."""

    def __init__(self, source: LazyPixels, slope: float, intercept: complex) -> None:
        self.source, self.slope, self.intercept = source, slope, intercept
        super().__init__(source.path, source.shape, np.result_type(source.dtype, np.float32), source.chunks)

    def read(self, region: Region) -> np.ndarray:
        values = self.source[region].astype(self.dtype, copy=False)
        values *= self.slope
        values += self.intercept
        return values


class LookedUp(LazyPixels):
    """Stored numbers as places in a table that starts at `first`. A table of colours adds a last axis."""

    def __init__(self, source: LazyPixels, table: np.ndarray, first: int = 0) -> None:
        self.source, self.table, self.first = source, table, first
        chunks = source.chunks and source.chunks + table.shape[1:]
        super().__init__(source.path, source.shape + table.shape[1:], table.dtype, chunks)

    def read(self, region: Region) -> np.ndarray:
        places = self.source[region[: self.source.ndim]].astype(np.int32) - self.first
        return self.table[(slice(None), *region[self.source.ndim :])].take(places, 0, mode="clip")
