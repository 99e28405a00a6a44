"""`Operation`, the interface between a filter and the code that runs it on tiles, with its helpers.

A *window* is the part of the image that a filter is given: the *core* that is wanted, and a *halo* around it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np


class Poll(Protocol):
    """A callback that long work calls often. It may raise to cancel. `share` is the part done, if known."""

    def __call__(self, share: float = 0.0, /) -> object: ...


def never_stop(share: float = 0.0, /) -> None:
    """A `Poll` that reports nothing and never cancels."""


@dataclass(frozen=True)
class Place:
    """Where a window lies in the whole array. The tuples have an entry for each diffusing axis."""

    start: tuple[int, ...]  #: of the window
    whole: tuple[int, ...]  #: the array's size
    index: Mapping[str, int]  #: by letter, the position along each independent axis, such as T or C
    core: tuple[slice, ...]  #: the part of the window that is wanted
    threads: int = 1  #: how many threads may work on the window

    @classmethod
    def alone(cls, shape: tuple[int, ...]) -> Self:
        """Return the place of a window that is the whole image."""
        return cls((0,) * len(shape), shape, {}, tuple(slice(0, size) for size in shape))

    def along(self, axes: Sequence[int]) -> Place:
        """The place along some of the diffusing axes, in this order."""
        start, whole = (tuple(each[k] for k in axes) for each in (self.start, self.whole))
        return replace(self, start=start, whole=whole, core=tuple(self.core[k] for k in axes))


class TileLimits(NamedTuple):
    """The tiles that suit an operation. They are exceeded where a tile would be mostly halo."""

    pixels: float  #: the most pixels in a window
    plane: float = math.inf  #: the most pixels in one plane of a window, across its first diffusing axis
    #: The widest halo. An operation with a wider one is split into rounds of stages, if it can be.
    halo: int = 40
    shortest: float = 1.5  #: the shortest side of a tile, in halos
    threads: int = 1  #: how many threads can share a tile
    #: The scratch memory of each further thread on a tile, in bytes for each pixel of a plane.
    joining: int = 0
    halo_cost: float = 1.0  #: the time that a pixel of the halo takes, over that of one in the core

    @classmethod
    def strictest(cls, several: Iterable[TileLimits]) -> Self:
        """Combine limits, so that the tiles suit all of several operations."""
        *limits, joining, halo_cost = zip(*several, strict=True)
        return cls(*map(min, limits))._replace(joining=max(joining), halo_cost=max(halo_cost))

    def cost(self, core: Any, window: Any) -> Any:
        """Estimate the time for a tile with these numbers of pixels, in units of one pixel of the core."""
        return core + self.halo_cost * (window - core)

    def at_once(self, threads: int) -> int:
        """How many tiles keep this many threads busy."""
        return math.ceil(threads / self.threads)

    @classmethod
    def of_sweep(cls, ndim: int) -> Self:
        """Return the limits for a named PDE: they bound a thread's memory and keep its planes in cache."""
        return cls(1_500_000, halo=160) if ndim == 2 else cls(9_000_000, plane=50_000)


class Operation(Protocol):
    """A filter of one image `(channel, *diffusing axes)`, whose result has the same shape.

    It must be picklable, and safe to apply on several threads at once.
    """

    def halo(self) -> tuple[int, ...]:
        """For each diffusing axis, the distance beyond which influence stays below 1e-4 of the range."""

    def reach(self) -> tuple[int, ...]:
        """For each diffusing axis, the distance beyond which a pixel has no influence at all."""

    def tile_limits(self) -> TileLimits: ...

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        """The most memory that `apply` needs, for these spatial shapes, with a result in float32."""

    def stage_count(self) -> int:
        """The number of stages, between which it can be split into rounds. With 1 it is never split."""

    def part(self, start: int, stop: int) -> Operation:
        """The operation for some stages, applied to the result of those before. Needs several stages."""

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        """The result in `place.core`, as `(channel, *core)`, in any real type.

        `image` is the core with its halo, as far as the array goes. It has the source's type and any
        strides, may hold NaN and Inf, and must not be changed.
        """


class SingleStage:
    """The base of an `Operation` that is never split into rounds."""

    def stage_count(self) -> int:
        return 1

    def part(self, start: int, stop: int) -> Self:
        return self


class WritesInPlace(ABC):
    """The base of an `Operation` that can put its result straight where it belongs, which saves a copy."""

    @abstractmethod
    def write(self, image: np.ndarray, place: Place, poll: Poll, out: np.ndarray) -> None:
        """Write the result of `apply` to `out`, a float array with any strides."""

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        out = np.empty(image[:, *place.core].shape, np.result_type(image.dtype, np.float32))
        self.write(image, place, poll, out)
        return out


@dataclass(frozen=True)
class Unchanged(SingleStage):
    """The operation that does nothing."""

    ndim: int

    def halo(self) -> tuple[int, ...]:
        return (0,) * self.ndim

    def reach(self) -> tuple[int, ...]:
        return self.halo()

    def tile_limits(self) -> TileLimits:
        return TileLimits.of_sweep(self.ndim)

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        return 0

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        return image[:, *place.core]
