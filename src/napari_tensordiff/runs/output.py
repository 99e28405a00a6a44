"""The arrays that a run fills on the way to its result, for a store and for a single file."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..io import Image, ZarrLayout, create_levels, export, is_zarr, write_metadata
from ..io.bounded_reader import BoundedReader
from ..io.writers.slabs import SLAB_BYTES
from .passes import Grid, Poll, Shrink, Stored
from .staging import remove


@dataclass(frozen=True)
class Output:
    """What is to be written. Of `image`, only the shape and the geometry are used."""

    image: Image
    name: str
    dtype: np.dtype
    provenance: dict[str, Any] | None
    ome_version: str = "0.5"

    @cached_property
    def layout(self) -> ZarrLayout:
        return ZarrLayout.of(self.image)

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of an OME-Zarr chunk, in the image's axes."""
        sides = dict(zip(self.layout.axes, self.layout.chunks, strict=True))
        sides |= {"C": 1, "S": self.layout.samples}
        return tuple(sides[axis] for axis in self.image.axes)

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.grid) * max(self.dtype.itemsize, 4)

    @property
    def finishing_bytes(self) -> int:
        """The memory that `finish` needs."""
        size = math.prod(self.image.shape) * self.dtype.itemsize
        return 4 * self.chunk_bytes + (0 if is_zarr(self.name) else 3 * min(size, SLAB_BYTES))

    @property
    def levels(self) -> int:
        return len(self.layout.levels) if is_zarr(self.name) else 1

    def targets(self, folder: Path, rounds: int) -> list[Stored]:
        """Where each round writes."""
        between = [Stored(folder / f"round-{k}") for k in range(rounds)]
        return (
            [*between[:-1], Stored(folder / "result" / "0", self.layout)] if is_zarr(self.name) else between
        )

    def create(self, folder: Path, rounds: int) -> None:
        """Make the empty arrays."""
        for k, target in enumerate(self.targets(folder, rounds), start=1):
            if target.layout:
                create_levels(target.path.parent, self.image, dtype=self.dtype, version=self.ome_version)
                continue
            dtype, chunks = (self.dtype, self._export_chunks()) if k == rounds else ("float32", self.grid)
            zarr.create_array(
                target.path, shape=self.image.shape, dtype=dtype, chunks=chunks, compressors=None
            )

    def _export_chunks(self) -> tuple[int, ...]:
        """So shallow that a slab of whole planes reads no chunk twice."""
        sides, sizes = dict(zip(self.image.axes, self.grid, strict=True)), self.image.sizes
        planes = SLAB_BYTES // (sizes["Y"] * sizes["X"] * self.layout.samples * self.dtype.itemsize)
        if sides.get("Z", 0) > planes:
            sides["Z"] = 1 << max(planes.bit_length() - 1, 0)  # it still divides a block
        return tuple(sides.values())

    def pyramid(self, folder: Path, block: tuple[int, ...]) -> list[Shrink]:
        """The steps that fill the lower levels, in blocks of the same shape as those of level 0."""
        stored = self.layout.stored_region(tuple(slice(0, side) for side in block))
        sides = tuple(part.stop for part in stored)
        arrays = [Stored(folder / "result" / str(k)) for k in range(self.levels)]
        return [
            Shrink(Grid(level.shape, sides), target, source, level.step)
            for level, target, source in zip(self.layout.levels[1:], arrays[1:], arrays, strict=False)
        ]

    def finish(self, last: Stored, poll: Poll) -> Path:
        """Turn the filled arrays into the result, and return its path."""
        if last.layout:
            write_metadata(last.path.parent, self.image, self.provenance, version=self.ome_version)
            return last.path.parent
        for stale in last.path.parent.glob("result-*"):  # of an export that was killed
            remove(stale)
        path = last.path.with_name(f"result-{os.urandom(4).hex()}-{self.name}")
        try:
            export(replace(self.image, pixels=BoundedReader(last.open(), poll)), path, self.provenance)
        except BaseException:
            remove(path)
            raise
        return path
