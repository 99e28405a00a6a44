"""What the engine asks of a filter. It knows nothing else about one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np


class Poll(Protocol):
    """Called often by long work, which it may stop by raising. `share` is how much is done, if known."""

    def __call__(self, share: float = 0.0, /) -> object: ...


def never_stop(share: float = 0.0, /) -> None:
    """The poll of work that nobody follows."""


@dataclass(frozen=True)
class Place:
    """Where a window lies in the whole array. The tuples have an entry for each diffusing axis."""

    start: tuple[int, ...]  #: of the window
    whole: tuple[int, ...]  #: the array's size
    index: Mapping[str, int]  #: by letter, the position along each independent axis, such as T or C
    core: tuple[slice, ...]  #: the part of the window that is wanted
    threads: int = 1  #: how many may work on it

    @classmethod
    def alone(cls, shape: tuple[int, ...]) -> Self:
        """The place of an image that is all there is."""
        return cls((0,) * len(shape), shape, {}, tuple(slice(0, size) for size in shape))

    def along(self, axes: Sequence[int]) -> "Place":
        """The place along some of the diffusing axes, in this order."""
        start, whole = (tuple(each[k] for k in axes) for each in (self.start, self.whole))
        return replace(self, start=start, whole=whole, core=tuple(self.core[k] for k in axes))


class TileLimits(NamedTuple):
    """The tiles that suit an operation. They are exceeded where a tile would be mostly halo."""

    pixels: float  #: in a window
    plane: float = math.inf  #: in one step of a window along its first diffusing axis
    halo: int = 40  #: a wider one is narrowed by going in rounds, if there are stages
    shortest: float = 1.5  #: a tile's side, in halos
    threads: int = 1  #: how many can share a tile
    #: The scratch that each further one needs, in bytes for each pixel of a step along the first axis.
    joining: int = 0
    halo_cost: float = 1.0  #: the time that a pixel of the halo takes, over that of one in the core

    @classmethod
    def strictest(cls, several: Iterable["TileLimits"]) -> Self:
        """Those that suit several operations."""
        *limits, joining, halo_cost = zip(*several, strict=True)
        return cls(*map(min, limits))._replace(joining=max(joining), halo_cost=max(halo_cost))

    def cost(self, core: Any, window: Any) -> Any:
        """The time for a tile with these numbers of pixels, in that for one pixel without a halo."""
        return core + self.halo_cost * (window - core)

    def at_once(self, threads: int) -> int:
        """How many tiles keep this many threads busy."""
        return math.ceil(threads / self.threads)

    @classmethod
    def of_sweep(cls, ndim: int) -> Self:
        """`pixels` bounds a thread's memory, and `plane` keeps the rings of planes in the last cache."""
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
        """Into how many rounds it can be split. With 1 it never is, whatever its halo."""

    def part(self, start: int, stop: int) -> "Operation":
        """Some of the stages, to be applied to the result of those before. Never asked of a single one."""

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
        """Set floats with any strides to the result of `apply`."""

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
