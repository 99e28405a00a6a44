"""The jobs that smooth along a given field: an image along tensors, and noise along vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.dtypes import store_converted
from ..backend.job import Job, Shape, Tile
from ..backend.layout import Layout
from ..regions import Region, extent, grown, within
from ..solver.operation import Poll
from ..solver.pde.schedule import MAX_STEPS
from ..solver.pde.step_sizes import stable_step
from .fields import finite, lengths, white_noise
from .operands import collapsed
from .steering import padded_pixels, smooth_along


def _halo(layout: Layout, duration: float) -> Shape:
    """Return the halo for diffusing this long with a tensor whose eigenvalues are at most 1."""
    return layout.along_spatial([math.ceil(6 * math.sqrt(duration) / h) + 5 for h in layout.spacing])


def _check_steps(layout: Layout, scheme: str, time: float, bound: float = 1.0) -> None:
    if time * bound > MAX_STEPS * stable_step(scheme, 1, layout.spacing):
        raise ValueError(f"time={time:g} needs more than {MAX_STEPS:,} steps; shorten it")


def _scratch_bytes(layout: Layout, shape: Shape) -> int:
    """Return a tile's memory as it was measured. Most is the field, in float64 and as tensors."""
    ndim = len(layout.spatial)
    return padded_pixels([shape[k] for k in layout.spatial]) * (16 * ndim**2 + 48 * layout.channels)


@dataclass(frozen=True)
class Smoothing(Job):
    """The trace PDE. It reads the image, and tensors along two more axes."""

    layout: Layout
    dtype: np.dtype
    scheme: str
    time: float
    bound: float  #: of the tensors' eigenvalues
    field_shape: Shape  #: with length 1 along the axes that the field leaves out

    def __post_init__(self) -> None:
        _check_steps(self.layout, self.scheme, self.time, self.bound)

    @cached_property
    def halo(self) -> Shape:
        return _halo(self.layout, self.time * self.bound)

    def windows(self, region: Region) -> tuple[Region, ...]:
        window, entries = self.window(region), slice(0, len(self.layout.spatial))
        return window, (*collapsed(window, self.field_shape), entries, entries)

    def scratch_bytes(self, shape: Shape) -> int:
        return _scratch_bytes(self.layout, shape)

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        layout, ndim, (image, field) = self.layout, len(self.layout.spatial), data
        field = np.moveaxis(field, layout.spatial, range(-ndim - 2, -2))
        tensors = finite(field.reshape(field.shape[-ndim - 2 :]), (-2, -1)) / (self.bound or 1)
        duration = self.time * self.bound
        result = smooth_along(layout.stacked(image), tensors, duration, layout.spacing, self.scheme, poll)
        store_converted(layout.unstacked(result, image.shape)[within(tile.region, tile.windows[0])], out)


@dataclass(frozen=True)
class FlowPicture(Job):
    """Reads vectors, with their components first. Along a ``T`` axis it draws a picture for each time."""

    layout: Layout
    dtype: np.dtype
    scheme: str
    times: tuple[float, ...]
    seed: int
    fastest: float | None  #: the largest length in the field, or None to draw directions only
    white: float = 1.0

    def __post_init__(self) -> None:
        _check_steps(self.layout, self.scheme, max(self.times))

    @cached_property
    def halo(self) -> Shape:
        return _halo(self.layout, max(self.times))

    @cached_property
    def _space(self) -> slice:
        """The axes of one picture."""
        return slice(self.layout.axes.count("T"), None)

    def _times(self, region: Region) -> tuple[float, ...]:
        return self.times[region[0]] if "T" in self.layout.axes else self.times

    def window(self, region: Region) -> Region:
        return grown(region, _halo(self.layout, max(self._times(region))), self.layout.shape)

    def windows(self, region: Region) -> tuple[Region, ...]:
        space = self.window(region)[self._space]
        return ((slice(0, len(space)), *space),)

    def scratch_bytes(self, shape: Shape) -> int:
        return _scratch_bytes(self.layout, shape)

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        layout, window, [time] = self.layout, self.window(tile.region), self._times(tile.region)
        shape = [extent(window)[k] for k in layout.spatial]
        speed = lengths(data[0]).reshape(shape)
        components = data[0][[k - self._space.start for k in layout.spatial]].reshape(-1, *shape)
        directions = np.divide(components, speed, out=np.zeros(components.shape), where=speed > 0)
        rate = speed > 0 if self.fastest is None else speed / (self.fastest or 1)
        tensors = np.einsum("i...,j...->...ij", (rate * directions).astype("f4"), directions.astype("f4"))
        noise = white_noise(window[self._space], layout.shape[self._space], self.seed).reshape(1, *shape)
        streaks = smooth_along(noise, tensors, time, layout.spacing, self.scheme, poll)
        # A Gaussian of variance 2t along a line averages about √(8πt) pixels.
        streaks *= (1 + 8 * math.pi * time * rate) ** 0.25
        picture = np.clip(0.5 + 0.75 * streaks, 0, 1).astype(np.float32) * np.float32(self.white)
        store_converted(picture.reshape(extent(window))[within(tile.region, window)], out)

    def warm_up(self, poll: Poll) -> None:
        ndim = len(self.layout.spatial)
        smooth_along(np.ones((1, *[2] * ndim)), np.eye(ndim), 0.1, (1.0,) * ndim, self.scheme, poll)
