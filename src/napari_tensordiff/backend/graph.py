"""A job as a lazy Dask array."""

import math
import uuid
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np

from ..io.regions import Region, extent, within
from .job import Job
from .tiles import tile_counts, tiles

Chunks = tuple[tuple[int, ...], ...]


def lazy(job: Job, source: Any) -> da.Array:
    """The result for a Dask array, in its chunks, or for a store, in blocks of whole stored chunks."""
    rounds = job.rounds()
    halo = np.max([each.halo for each in rounds], axis=0).tolist()
    if isinstance(source, da.Array):
        result = source.rechunk(_merged(job, source.chunks, [max(3 * depth, 1) for depth in halo], halo))
    else:
        result = _from_store(rounds.pop(0), source, _store_blocks(job, source, halo))
    for each in rounds:
        depth = {k: depth if len(result.chunks[k]) > 1 else 0 for k, depth in enumerate(each.halo)}
        windows = da.overlap.overlap(result, depth, boundary="none", allow_rechunk=False)
        result = _blockwise(_Task(each, result.chunks), windows)
    return result.rechunk(source.chunks) if isinstance(source, da.Array) else result


def run_block(job: Job, data: np.ndarray, region: Region) -> np.ndarray:
    """The result in a region from the data in its window, on this thread, in tiles that suit the cache."""
    out, window = np.empty(extent(region), job.dtype), job.window(region)
    for tile in tiles(job.layout, region, job.halo):
        job.run(data[within(job.window(tile), window)], tile, out[within(tile, region)])
    return out


class _Task:
    """Computes one block. Dask sees an opaque object, so it neither walks nor copies the store."""

    def __init__(self, job: Job, chunks: Chunks, store: Any = None) -> None:
        self.job, self.chunks, self.store = job, chunks, store
        self.edges = [(0, *accumulate(sizes)) for sizes in chunks]

    def __call__(self, data: Any = None, block_id: tuple[int, ...] = ()) -> np.ndarray:
        region = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self.edges, block_id, strict=True))
        if self.store is not None:
            data = self.store[self.job.window(region)]
        return run_block(self.job, np.asarray(data), region)


def _blockwise(task: _Task, *windows: da.Array) -> da.Array:
    meta = np.empty((0,) * len(task.chunks), task.job.dtype)
    name = f"tensordiff-{uuid.uuid4().hex}"
    return da.map_blocks(task, *windows, chunks=task.chunks, dtype=meta.dtype, meta=meta, name=name)


def _from_store(job: Job, store: Any, chunks: Chunks) -> da.Array:
    return _blockwise(_Task(job, chunks, store))


def _store_blocks(job: Job, store: Any, halo: list[int]) -> Chunks:
    """Blocks of about a tile, made of whole stored chunks where those are smaller."""
    layout = job.layout
    counts = tile_counts(layout, layout.whole, halo)
    stored = getattr(store, "chunks", None) or (1,) * len(layout.shape)
    wanted = [math.ceil(size / counts.get(k, size)) for k, size in enumerate(layout.shape)]
    return _merged(
        job, da.core.normalize_chunks(stored, layout.shape), np.maximum(wanted, halo).tolist(), halo
    )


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
        if len(joined) > 1 and joined[-1] < halo[k]:  # a neighbour must hold a whole halo
            joined[-2:] = [sum(joined[-2:])]
        merged.append(tuple(joined))
    return tuple(merged)
