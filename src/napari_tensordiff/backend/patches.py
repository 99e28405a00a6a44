"""Computations that do not fit a `Job`: they change the shape, read two arrays, or skip most of the image.

They are planned as patches. The plan does not depend on the chunks, so neither does the result.
"""

import uuid
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np

from ..io.regions import Region, extent, within
from .job import store_converted
from .layout import Layout
from .threads import Progress, in_parallel, worker_count


class Patch(NamedTuple):
    region: Region  #: of the result; no other patch overlaps it
    windows: tuple[Region, ...]  #: what it reads of each source
    solve: Callable[..., np.ndarray]  #: from a `poll` function and the windows' pixels to the region's


def converted(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy in another type, rounded and clipped."""
    out = np.empty(values.shape, dtype)
    store_converted(values.astype(values.dtype.newbyteorder("="), copy=False), out)
    return out


def unstacked(layout: Layout, channels: np.ndarray, region: Region) -> np.ndarray:
    """The inverse of `Layout.stacked`, for the image in a region."""
    out = np.empty(extent(region), channels.dtype)
    target = layout.arranged(out)
    target[...] = channels.reshape(target.shape)
    return out


def assemble(
    patches: Sequence[Patch],
    sources: Sequence[Any],
    shape: tuple[int, ...],
    dtype: np.dtype,
    workers: int | None,
    progress: Progress | None,
    *,
    sparse: bool = False,
) -> Any:
    """The result: a NumPy array if all sources are, or else a lazy one.

    The patches form a grid, unless they are `sparse`: then the first source shows between them.
    """
    workers = worker_count(workers)
    if not all(isinstance(source, np.ndarray) for source in sources):
        return _lazy(patches, sources, shape, dtype, sparse)
    out = converted(sources[0], dtype) if sparse else np.empty(shape, dtype)

    def run(patch: Patch, poll: Callable[[], None]) -> None:
        data = (source[window] for source, window in zip(sources, patch.windows, strict=True))
        out[patch.region] = patch.solve(poll, *data)

    in_parallel(run, patches, workers, lambda done: _report(progress, done, len(patches)))
    return out


def _report(progress: Progress | None, done: int, total: int) -> None:
    if progress:
        progress(*((done, total) if total else (1, 1)))


def as_dask(source: Any) -> Any:
    """A store as a Dask array, unread, in blocks of whole stored chunks."""
    import dask.array as da  # it takes a second to import

    if isinstance(source, da.Array):
        return source
    stored = getattr(source, "chunks", None)
    chunks = da.core.normalize_chunks("auto", source.shape, 2**23, source.dtype, stored)
    return da.from_array(source, chunks, name=False, meta=np.empty((0,) * len(source.shape), source.dtype))


class _Grid:
    """The chunks of a Dask array as regions."""

    def __init__(self, chunks: Sequence[Sequence[int]]) -> None:
        self.edges = [(0, *accumulate(sizes)) for sizes in chunks]

    def region(self, index: tuple[int, ...]) -> Region:
        return tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self.edges, index, strict=True))

    def touching(self, region: Region) -> Iterator[tuple[int, ...]]:
        spans = zip(self.edges, region, strict=True)
        return product(*(range(bisect_right(e, s.start) - 1, bisect_left(e, s.stop)) for e, s in spans))


def _lazy(
    patches: Sequence[Patch], sources: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype, sparse: bool
) -> Any:
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    arrays, name = [as_dask(source) for source in sources], f"tensordiff-{uuid.uuid4().hex}"
    chunks = arrays[0].chunks if sparse else _chunks_of(patches, shape)
    grid, source_grids = _Grid(chunks), [_Grid(array.chunks) for array in arrays]
    graph: dict[Any, Any] = {}
    pieces: dict[tuple[int, ...], dict[Any, Region]] = defaultdict(dict)
    for number, patch in enumerate(patches):
        reads = []
        for array, cells, window in zip(arrays, source_grids, patch.windows, strict=True):
            parts = {(array.name, *index): cells.region(index) for index in cells.touching(window)}
            reads.append(_pasting(window, array.dtype, parts))
        graph["patch-" + name, number] = (partial(patch.solve, _never_stop), *reads)
        for index in grid.touching(patch.region):
            pieces[index]["patch-" + name, number] = patch.region
    for index in np.ndindex(*map(len, chunks)):
        below = {(arrays[0].name, *index): grid.region(index)} if sparse else {}
        graph[name, *index] = _pasting(grid.region(index), dtype, below | pieces[index])
    layers = HighLevelGraph.from_collections(name, graph, arrays)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(shape), dtype))


def _never_stop() -> None:
    """Dask cancels between tasks only."""


def _chunks_of(patches: Sequence[Patch], shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    starts = [sorted({patch.region[k].start for patch in patches}) for k in range(len(shape))]
    return tuple(tuple(np.diff([*edges, size]).tolist()) for edges, size in zip(starts, shape, strict=True))


def _pasting(region: Region, dtype: np.dtype, parts: dict[Any, Region]) -> tuple[Any, ...]:
    """The task that makes a region of the results of other tasks. Later ones lie on top."""
    return (partial(_paste, region, dtype, list(parts.values())), *parts)


def _paste(region: Region, dtype: np.dtype, places: list[Region], *parts: Any) -> np.ndarray:
    out = np.empty(extent(region), dtype)
    for place, part in zip(places, parts, strict=True):
        shared = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(place, region, strict=True)
        )
        values = np.asarray(part)[within(shared, place)]
        out[within(shared, region)] = values if values.dtype == dtype else converted(values, dtype)
    return out
