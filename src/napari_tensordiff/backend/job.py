"""A planned computation on an array. Every way of running one, from NumPy to a cluster, calls `Job.run`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..io.regions import Region, grown, within
from ..solver.diffusion import Diffusion
from ..solver.evolve import evolve, scratch_bytes
from .layout import Layout

#: What `halo=` takes: None derives it, "exact" is the strict reach, and a number of pixels is used as is.
Halo = int | str | None

#: A run whose halo would be wider goes in rounds, with the halos refreshed between them.
WIDEST_HALO = {2: 160, 3: 40}


@dataclass(frozen=True)
class Job:
    layout: Layout
    diffusions: tuple[Diffusion, ...]  #: one for each of the layout's groups of channels
    dtype: np.dtype
    halo_rule: Halo = None

    def __post_init__(self) -> None:
        rule = self.halo_rule
        if rule not in (None, "exact") and not (isinstance(rule, int | np.integer) and rule >= 0):
            raise ValueError(f"halo must be None, 'exact' or a number of pixels, not {rule!r}")

    @cached_property
    def halo(self) -> tuple[int, ...]:
        """For each axis of the array, how far around a region `run` must see."""
        depths = np.max(
            [f.reach() if self.halo_rule == "exact" else f.halo() for f in set(self.diffusions)], axis=0
        )
        if self.halo_rule not in (None, "exact"):
            depths[:] = self.halo_rule
        along = dict(zip(self.layout.spatial, depths.tolist(), strict=True))
        return tuple(min(along.get(k, 0), size - 1) for k, size in enumerate(self.layout.shape))

    def rounds(self, widest: int | None = None) -> list[Job]:
        """The job as a chain of jobs with narrower halos, each working on the result of the last.

        All but the last give float32. A single stage is never split, however far it reaches, and
        neither is a run with a data term, which needs the input throughout.
        """
        if self.diffusions[0].fidelity.weight:
            return [self]
        widest = widest or WIDEST_HALO[len(self.layout.spatial)]
        longest = max(len(diffusion.stages) for diffusion in self.diffusions)

        def part(start: int, stop: int) -> Job:
            diffusions = tuple(diffusion.part(start, stop) for diffusion in self.diffusions)
            return dataclasses.replace(
                self, diffusions=diffusions, dtype=self.dtype if stop >= longest else np.dtype("f4")
            )

        # Shorten the rounds, keeping them equal, until the first few have narrow enough halos.
        rounds: list[Job] = [self]
        length = longest
        while (
            length > 1
            and self.halo_rule in (None, "exact")
            and max(max(job.halo) for job in rounds[:8]) > widest
        ):
            length = math.ceil(longest / math.ceil(longest / max(length * 3 // 4, 1)))
            rounds = [part(start, start + length) for start in range(0, min(longest, 8 * length), length)]
        return rounds if length == longest else [part(k, k + length) for k in range(0, longest, length)]

    def window(self, region: Region) -> Region:
        """The pixels that the result in `region` depends on."""
        return grown(region, self.halo, self.layout.shape)

    def run(
        self, data: np.ndarray, region: Region, out: np.ndarray, poll: Callable[[], object] = lambda: None
    ) -> None:
        """Write the result in `region` to `out`, given the `data` in its window.

        The region spans the coupled axes. `poll` is called often, and may raise to stop the run.
        """
        layout, window = self.layout, self.window(region)
        for image in layout.images(region):
            around = self.window(image)
            result = evolve(
                layout.stacked(data[within(around, window)]), self.diffusions[layout.group_of(image)], poll
            )
            core = within(image, around)
            target = layout.arranged(out[within(image, region)])
            store_converted(
                result[(slice(None), *(core[k] for k in layout.spatial))].reshape(target.shape), target
            )

    def scratch_bytes(self, shape: tuple[int, ...]) -> int:
        """The most memory that `run` needs besides `data` and `out`, for a window of this shape."""
        return max(
            scratch_bytes(tuple(shape[k] for k in self.layout.spatial), diffusion)
            for diffusion in self.diffusions
        )


def store_converted(values: np.ndarray, out: np.ndarray) -> None:
    """Store values in another type: rounded and clipped, never wrapped. An integer hole is 0."""
    if out.dtype.kind == "f" or values.dtype == out.dtype:
        with np.errstate(over="ignore"):
            out[...] = values
        return
    low, high = (0, 1) if out.dtype.kind == "b" else (np.iinfo(out.dtype).min, np.iinfo(out.dtype).max)
    work: Any = np.float32 if out.dtype.itemsize <= 2 else np.float64
    top = high if int(work(high)) <= high else np.nextafter(work(high), 0)
    for index in np.ndindex(values.shape[: max(values.ndim - 2, 0)]):  # by plane, to need little memory
        plane = np.rint(values[index], dtype=work, casting="unsafe")
        np.clip(plane, low, top, out=plane)
        plane[np.isnan(plane)] = 0
        out[index] = plane


def result_dtype(dtype: Any, source: np.dtype) -> np.dtype:
    """The type that a `dtype=` argument asks for."""
    try:
        chosen = np.dtype(
            source if isinstance(dtype, str) and dtype == "same" else "f4" if dtype is None else dtype
        )
    except TypeError:
        chosen = np.dtype(object)
    if chosen.kind not in "fiub":
        raise ValueError(
            f"dtype must be 'same' or a real number type such as 'float32' or 'uint16', not {dtype!r}"
        )
    return chosen.newbyteorder("=")
