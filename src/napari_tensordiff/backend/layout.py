"""The role of each axis of an array: it diffuses, holds coupled channels, or counts independent images."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from ..models.base import checked_number
from ..regions import Region

#: The largest ratio between two spacings.
MAX_ANISOTROPY = 1e6


@dataclass(frozen=True)
class Layout:
    """The roles of an array's axes, as positions in its shape.

    Pixels diffuse along `spatial`, two or more axes that include time in a temporal run. The `coupled`
    axes share one tensor. Along all others, images are independent.
    """

    shape: tuple[int, ...]
    axes: str
    spatial: tuple[int, ...]
    coupled: tuple[int, ...]
    spacing: tuple[float, ...]  #: along `spatial`; the finest in space is 1

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        *,
        temporal: bool = False,
        couple_channels: bool = False,
        channel_axis: int | None = None,
        time_weight: float = 1.0,
    ) -> Self:
        shape = tuple(int(size) for size in shape)
        axes = resolve_axes(shape, axes, channel_axis)
        space = [k for k, letter in enumerate(axes) if letter in "ZYX"]
        steps = dict(zip(space, _checked_spacing(spacing, len(space), axes), strict=True))
        # An axis of one pixel only counts where a second axis is needed.
        space = sorted(
            sorted(space, key=lambda k: (shape[k] > 1, k))[-max(sum(shape[k] > 1 for k in space), 2) :]
        )
        finest = min((steps[k] for k in space if shape[k] > 1), default=1)
        steps = {k: steps[k] / finest if shape[k] > 1 else 1.0 for k in space}
        if temporal:
            if "T" not in axes:
                raise ValueError(
                    f"temporal=True needs a T axis, but axes are {axes!r}; pass for example axes='TYX'"
                )
            if shape[axes.index("T")] > 1:
                steps = {axes.index("T"): 1 / checked_number("time_weight", time_weight, 0.01, 10), **steps}
        coupled = [axes.index(letter) for letter in ("CS" if couple_channels else "S") if letter in axes]
        return cls(shape, axes, tuple(steps), tuple(coupled), tuple(steps.values()))

    def with_parts(self) -> Self:
        """Add a last, coupled axis for the real and the imaginary part of complex pixels."""
        shape, coupled = (*self.shape, 2), (*self.coupled, len(self.shape))
        return dataclasses.replace(self, shape=shape, axes=self.axes + "S", coupled=coupled)

    def size(self, letter: str) -> int:
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1

    @property
    def temporal(self) -> bool:
        return self.axes[self.spatial[0]] == "T"

    def by_frame(self) -> Self:
        """Return this layout without diffusion along time."""
        return (
            dataclasses.replace(self, spatial=self.spatial[1:], spacing=self.spacing[1:])
            if self.temporal
            else self
        )

    def along_time(self) -> Self:
        """Return this layout with diffusion along its T axis."""
        frame = self.by_frame()
        return dataclasses.replace(
            self, spatial=(self.axes.index("T"), *frame.spatial), spacing=(1.0, *frame.spacing)
        )

    @property
    def channels(self) -> int:
        """How many channels share a tensor."""
        return math.prod(self.shape[k] for k in self.coupled)

    @property
    def colour(self) -> bool:
        """Whether the channels that share a tensor are RGB or RGBA."""
        return self.size("S") == self.channels and self.channels in (3, 4)

    @property
    def groups(self) -> int:
        """How many groups of channels there are, each with parameters of its own."""
        return 1 if self.axes.find("C") in self.coupled else self.size("C")

    @property
    def whole(self) -> Region:
        return tuple(slice(0, size) for size in self.shape)

    def group_of(self, region: Region) -> int:
        """The group of the first image in a region."""
        return region[self.axes.index("C")].start if self.groups > 1 else 0

    def images(self, region: Region) -> Iterator[Region]:
        """The parts of a region that are independent images."""
        shared = self.spatial + self.coupled
        yield from product(
            *(
                [part] if k in shared else [slice(i, i + 1) for i in range(part.start, part.stop)]
                for k, part in enumerate(region)
            )
        )

    def arranged(self, image: np.ndarray) -> np.ndarray:
        """A view of one image with its axes in the order (independent, coupled, spatial)."""
        last = self.coupled + self.spatial
        return image.transpose([k for k in range(image.ndim) if k not in last] + [*last])

    def stacked(self, image: np.ndarray) -> np.ndarray:
        """One image as `(channel, *spatial)`."""
        return self.arranged(image).reshape(-1, *(image.shape[k] for k in self.spatial))

    def unstacked(self, channels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The inverse of `stacked`, for an image of this shape. It is a view."""
        last = self.coupled + self.spatial
        sizes = [1] * (len(shape) - len(last)) + [shape[k] for k in last]
        return np.moveaxis(channels.reshape(sizes), range(-len(last), 0), last)

    def along_spatial(self, values: Sequence[int]) -> tuple[int, ...]:
        """Spread one value for each diffusing axis over all axes, with 0 for the others."""
        along = dict(zip(self.spatial, values, strict=True))
        return tuple(int(along.get(k, 0)) for k in range(len(self.shape)))


def resolve_axes(shape: tuple[int, ...], axes: str | None, channel_axis: int | None = None) -> str:
    """The axes as upper-case letters, checked against the shape, or inferred where that is safe."""
    if len(shape) < 2 or len(shape) > 6 or 0 in shape:
        raise ValueError(f"image must have 2 to 6 axes and not be empty, but its shape is {shape}")
    if channel_axis is not None:
        if axes is not None:
            raise ValueError("pass axes or channel_axis, not both")
        if not isinstance(channel_axis, int | np.integer) or not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis!r} is no axis of an image of shape {shape}")
        k = channel_axis % len(shape)
        letter = "S" if k == len(shape) - 1 and shape[k] in (3, 4) else "C"
        rest = _inferred(shape[:k] + shape[k + 1 :], spare="TCS".replace(letter, ""))
        axes = rest[:k] + letter + rest[k:]
    elif axes is None:
        long = [size for size in shape if size > 1]
        if len(long) > 2 and shape[-1] in (3, 4):
            lead = "TCZYX"[1 - len(shape) :]
            raise ValueError(
                f"an image of shape {shape} could be colour or a volume; pass axes='{lead}S' for colour"
                + f", or axes='{'TCZYX'[-len(shape) :]}'" * (len(shape) < 6)
            )
        axes = _inferred(shape, spare="TCS")
    if not isinstance(axes, str):
        raise TypeError(f"axes must be a string such as 'ZYX', not {axes!r}")
    axes = axes.upper()
    if len(axes) != len(shape) or len(set(axes)) != len(axes) or set(axes) - set("TCZYXS"):
        raise ValueError(
            f"axes={axes!r} must name each of the {len(shape)} axes with its own letter of TCZYXS"
        )
    if sum(letter in axes for letter in "ZYX") < 2:
        raise ValueError(f"axes={axes!r} must include at least two of Z, Y and X")
    return axes


def as_channels(axes: str, letter: str) -> str:
    """The axes with C and this letter swapped, if they have it."""
    return axes.translate(str.maketrans(letter + "C", "C" + letter)) if letter in axes else axes


def _inferred(shape: tuple[int, ...], spare: str) -> str:
    if sum(size > 1 for size in shape) > 3:
        guess = "TCZYXS" if len(shape) == 6 else "TCZYX"[-len(shape) :]
        raise ValueError(f"the axes of shape {shape} are ambiguous; name them, for example axes={guess!r}")
    space = sorted(sorted(range(len(shape)), key=lambda k: (shape[k] > 1, k))[-3:])
    letters, others = iter("ZYX"[-len(space) :]), iter(spare)
    return "".join(next(letters if k in space else others) for k in range(len(shape)))


def _checked_spacing(spacing: Any, count: int, axes: str) -> list[float]:
    if spacing is None:
        return [1.0] * count
    if np.ndim(spacing) != 1 or len(spacing) != count:
        raise ValueError(
            f"spacing needs {count} values, one for each spatial axis of {axes!r}, not {spacing!r}"
        )
    steps = [checked_number("spacing", step, -math.inf) for step in spacing]
    if min(steps) <= 0 or max(steps) > MAX_ANISOTROPY * min(steps):
        raise ValueError(
            f"spacing must be positive, with ratios up to {MAX_ANISOTROPY:g}, not {tuple(steps)}"
        )
    return steps
