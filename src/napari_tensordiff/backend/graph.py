"""Turn a job into a lazy Dask array."""

import math
import uuid
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from ..io.pixels import chunks_of
from ..regions import Region, extent, overlap, within
from ..solver.operation import never_stop
from .dtypes import converted
from .job import Job, Shape, Tile
from .threads import run_block
from .tiles import tile_counts
from .visibility import check_visible, landmarks

Chunks = tuple[tuple[int, ...], ...]
Graph = dict[Any, Any]

#: The size of the Dask chunks in which a store is read, for a job that changes only a part of it.
_CHUNK_BYTES = 8 << 20


def lazy(job: Job, sources: Sequence[Any], workers: int = 1) -> da.Array:
    """Return a job's result as a Dask array, without reading a pixel.

    Its chunks follow those of the first source if the job asks for that, and are otherwise tiles for
    `workers`.
    """
    if not job.follows_chunks:
        return _by_tiles(job, sources, job.tiles(job.layout.whole, workers))
    first, rounds = sources[0], job.rounds()
    chunks = _blocks(job, first, np.max([each.halo for each in rounds], axis=0).tolist())
    for each in rounds:
        sources = [_by_blocks(each, sources, chunks)]
    return sources[0].rechunk(first.chunks) if isinstance(first, da.Array) else sources[0]


class _Grid:
    """The chunks of a Dask array as regions."""

    def __init__(self, chunks: Chunks) -> None:
        self.edges = [(0, *accumulate(sizes)) for sizes in chunks]
        self.parts = [[slice(*pair) for pair in pairwise(edges)] for edges in self.edges]

    def __iter__(self) -> Iterator[tuple[Shape, Region]]:
        return zip(product(*(range(len(parts)) for parts in self.parts)), product(*self.parts), strict=True)

    def touching(self, region: Region) -> Iterator[tuple[Shape, Region]]:
        spans = [
            range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop))
            for edges, part in zip(self.edges, region, strict=True)
        ]
        cells = (parts[span.start : span.stop] for parts, span in zip(self.parts, spans, strict=True))
        return zip(product(*spans), product(*cells), strict=True)


class _Solver:
    """Computes one task. Dask sees an opaque object, so it neither walks nor copies the stores."""

    def __init__(self, job: Job, sources: Sequence[Any]) -> None:
        self.job = job
        self.stores = [None if isinstance(each, da.Array | np.ndarray) else each for each in sources]
        self.landmarks = landmarks(self.stores)

    def block(self, tile: Tile, *sent: np.ndarray) -> np.ndarray:
        return run_block(self.job, tile.region, self._data(tile, sent))

    def tile(self, tile: Tile, *sent: np.ndarray) -> np.ndarray:
        out = np.empty(extent(tile.region), self.job.dtype)
        self.job.run(tile, self._data(tile, sent), out, never_stop)
        return out

    def _data(self, tile: Tile, sent: Sequence[np.ndarray]) -> list[np.ndarray]:
        """A task reads the stores itself, and is sent its windows of the other sources."""
        given, pairs = iter(sent), zip(self.stores, tile.windows, strict=True)
        data = [next(given) if store is None else np.asarray(store[window]) for store, window in pairs]
        check_visible(self.landmarks)
        return data


class _Windows:
    """The tasks that cut windows from the sources."""

    def __init__(self, sources: Sequence[Any]) -> None:
        self.sources, self.name = sources, f"window-{uuid.uuid4().hex}"
        self.arrays: list[Any] = [source for source in sources if isinstance(source, da.Array)]
        self.grids = {array.name: _Grid(array.chunks) for array in self.arrays}
        self.graph: Graph = {}

    def of(self, tile: Tile) -> Iterator[Any]:
        for source, window in zip(self.sources, tile.windows, strict=True):
            if isinstance(source, np.ndarray):
                yield source[window].copy()
            elif isinstance(source, da.Array):
                cells = self.grids[source.name].touching(window)
                parts = dict(self._cropped((source.name, *index), cell, window) for index, cell in cells)
                yield _pasting(window, source.dtype, parts)

    def _cropped(self, chunk: Any, cell: Region, window: Region) -> tuple[Any, Region]:
        """A neighbour is cropped by a task of its own, so that only the halo travels between workers."""
        common = overlap(cell, window)
        if common == cell:
            return chunk, cell
        key = self.name, len(self.graph)
        self.graph[key] = (partial(_paste, common, None, [cell]), chunk)
        return key, common

    def array(self, graph: Graph, name: str, chunks: Chunks, dtype: np.dtype) -> da.Array:
        """The array of `graph`, whose tasks read these windows."""
        below = HighLevelGraph.from_collections(self.name, self.graph, self.arrays)
        needs = {self.name, *(array.name for array in self.arrays)}
        layers = HighLevelGraph({**below.layers, name: graph}, {**below.dependencies, name: needs})
        return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _by_blocks(job: Job, sources: Sequence[Any], chunks: Chunks) -> da.Array:
    """Build the Dask array with one task for each of these chunks."""
    name, solver, windows = f"tensordiff-{uuid.uuid4().hex}", _Solver(job, sources), _Windows(sources)
    graph: Graph = {}
    for index, region in _Grid(chunks):
        block = Tile(region, job.windows(region))
        graph[name, *index] = (partial(solver.block, block), *windows.of(block))
    return windows.array(graph, name, chunks, job.dtype)


def _by_tiles(job: Job, sources: Sequence[Any], tiles: Sequence[Tile]) -> da.Array:
    """Build the Dask array with one task for each tile.

    The tiles become its chunks. Those of a sparse job are pasted into the chunks of the first source.
    """
    if job.sparse:
        sources = [_as_dask(sources[0]), *sources[1:]]
    chunks = sources[0].chunks if job.sparse else _chunks_from(tiles, job.layout.shape)
    name, grid, windows = f"tensordiff-{uuid.uuid4().hex}", _Grid(chunks), _Windows(sources)
    graph: Graph = {f"job-{name}": _Solver(job, sources)}  # sent once: it may list many tiles
    parts: dict[Shape, dict[Any, Region]] = defaultdict(dict)
    for number, tile in enumerate(tiles):
        graph[f"tile-{name}", number] = (partial(_solve_tile, tile), f"job-{name}", *windows.of(tile))
        for index, _ in grid.touching(tile.region):
            parts[index][f"tile-{name}", number] = tile.region
    for index, region in grid:
        below = {(sources[0].name, *index): region} if job.sparse else {}
        graph[name, *index] = _pasting(region, job.dtype, below | parts[index])
    return windows.array(graph, name, chunks, job.dtype)


def _solve_tile(tile: Tile, solver: _Solver, *sent: np.ndarray) -> np.ndarray:
    return solver.tile(tile, *sent)


def _pasting(region: Region, dtype: np.dtype, parts: dict[Any, Region]) -> tuple[Any, ...]:
    """Return the task that assembles a region from the results of other tasks. Later ones lie on top."""
    return (partial(_paste, region, dtype, list(parts.values())), *parts)


def _paste(region: Region, dtype: np.dtype | None, places: list[Region], *parts: Any) -> np.ndarray:
    out = np.empty(extent(region), dtype or parts[0].dtype)
    for place, part in zip(places, parts, strict=True):
        common = overlap(place, region)
        values = np.asarray(part)[within(common, place)]
        same = np.can_cast(values.dtype, out.dtype, "equiv")
        out[within(common, region)] = values if same else converted(values, out.dtype)
    return out


def _as_dask(source: Any) -> da.Array:
    """A store as a Dask array, unread, in blocks of whole stored chunks."""
    if isinstance(source, da.Array):
        return source
    chunks = da.core.normalize_chunks("auto", source.shape, _CHUNK_BYTES, source.dtype, chunks_of(source))
    read, meta = partial(_read, source, landmarks([source])), np.empty((0,) * len(chunks), source.dtype)
    name = f"store-{uuid.uuid4().hex}"
    graph = {(name, *index): (partial(read, region),) for index, region in _Grid(chunks)}
    return da.Array(graph, name, chunks, meta=meta)


def _read(store: Any, marks: Sequence[Any], region: Region) -> np.ndarray:
    data = np.asarray(store[region])
    check_visible(marks)
    return data


def _chunks_from(tiles: Sequence[Tile], shape: Shape) -> Chunks:
    starts = [sorted({tile.region[k].start for tile in tiles}) for k in range(len(shape))]
    return tuple(tuple(np.diff([*edges, size]).tolist()) for edges, size in zip(starts, shape, strict=True))


def _blocks(job: Job, source: Any, halo: list[int]) -> Chunks:
    """Choose blocks of whole chunks: about three halos wide for a Dask array, and a tile for a store."""
    layout = job.layout
    if isinstance(source, da.Array):
        return _merged(
            job, source.chunks, [max(round(2 * job.tile_limits.shortest * depth), 1) for depth in halo], halo
        )
    counts = tile_counts(layout, layout.whole, halo, limits=job.tile_limits)
    stored = da.core.normalize_chunks(chunks_of(source) or (1,) * len(layout.shape), layout.shape)
    wanted = [math.ceil(size / counts.get(k, size)) for k, size in enumerate(layout.shape)]
    return _merged(job, stored, np.maximum(wanted, halo).tolist(), halo)


def _merged(job: Job, chunks: Chunks, wanted: list[int], halo: list[int]) -> Chunks:
    """Join neighbouring chunks until they have the wanted sizes. Coupled axes become whole."""
    merged = []
    for k, sizes in enumerate(chunks):
        target = sum(sizes) if k in job.layout.coupled else wanted[k]
        joined = [0]
        for size in sizes:
            if joined[-1] >= target and size:
                joined.append(0)
            joined[-1] += size
        if len(joined) > 1 and joined[-1] < halo[k]:  # it would be mostly halo
            joined[-2:] = [sum(joined[-2:])]
        merged.append(tuple(joined))
    return tuple(merged)
