"""The structure tensor, and the energy that a model's flow descends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..backend.job import Job, Shape, Tile
from ..backend.layout import Layout
from ..backend.threads import worker_count
from ..backend.tiles import tiles
from ..kernels.pde.smoothing import radius
from ..models import Model
from ..models.base import MAX_RHO, checked_number
from ..regions import Region, grown, within
from ..solver.operation import Poll, TileLimits
from ..solver.parallel import in_parallel
from ..solver.pde.structure import energy_density, pixel_tensors
from .arrays import as_input, execute
from .diffuse import checked_fidelity, checked_model, published_layout


def structure_tensor(
    image: Any,
    *,
    rho: float = 1.0,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    channel_axis: int | None = None,
    workers: int | None = None,
) -> Any:
    """J = K * Σ ∇u ∇uᵀ at each pixel, with K a Gaussian of deviation `rho`.

    The other parameters are those of `diffuse`. Gradients are per pixel of the finest axis.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        Float32. The image's shape without its coupled channels, then a 2×2 or 3×3 matrix in the order of
        the array's axes (time first), as `numpy.linalg.eigh` takes it.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> ramp = 3.0 * np.indices((16, 16))[1]
    >>> td.structure_tensor(ramp)[8, 8].round(3).tolist()
    [[0.0, 0.0], [0.0, 9.0]]
    """
    rho = checked_number("rho", rho, 0, MAX_RHO)
    pixels, layout = published_layout(image, axes, spacing, temporal, couple_channels, channel_axis)
    return execute(_Tensors.of(layout, rho), pixels, workers, None).squeeze(layout.coupled)


def energy(
    image: Any,
    model: Model,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    channel_axis: int | None = None,
    time_weight: float = 1.0,
    original: Any = None,
    fidelity: float = 0.0,
    fidelity_exponent: float = 2.0,
    workers: int | None = None,
) -> float:
    """Σ ψ(λ₁, ..., λ_d) over the image, in float64: the sum whose gradient descent `diffuse` follows.

    The parameters are those of `diffuse`. The data term compares the image with `original`. A lazy image
    is read at once, tile by tile. A model that has no energy, such as `TracePDE`, raises a ValueError.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> noisy, model = np.random.default_rng(0).normal(100, 20, (32, 32)), td.TensorTV(epsilon=1.0)
    >>> td.energy(td.diffuse(noisy, model, 5), model) < td.energy(noisy, model)
    True
    """
    pixels, layout = published_layout(
        image, axes, spacing, temporal, couple_channels, channel_axis, time_weight
    )
    halo = _halo(layout, checked_model(model).rho)
    data_term = checked_fidelity(fidelity, fidelity_exponent)
    if data_term.weight:
        original = None if original is None else as_input(original, name="original").pixels
        if original is None or tuple(original.shape) != layout.shape:
            raise ValueError(f"fidelity needs original=, the image before diffusion, of shape {layout.shape}")

    def part(tile: Region, poll: Any) -> float:
        window = grown(tile, halo, layout.shape)
        density = energy_density(layout.stacked(np.asarray(pixels[window])), model, layout.spacing)
        total = float(density[tuple(within(tile, window)[k] for k in layout.spatial)].sum())
        if data_term.weight:
            total += data_term.energy(np.asarray(pixels[tile], np.float64) - np.asarray(original[tile]))
        return total

    return sum(in_parallel(part, tiles(layout, layout.whole, halo), worker_count(workers)))


def _halo(layout: Layout, rho: float) -> Shape:
    return layout.along_spatial([radius(rho / step) + 2 for step in layout.spacing])


@dataclass(frozen=True)
class _Tensors(Job):
    """The job of `structure_tensor`. Its result has two more axes, and length 1 along the coupled ones."""

    layout: Layout
    image: Layout
    rho: float

    dtype = np.dtype(np.float32)

    @classmethod
    def of(cls, image: Layout, rho: float) -> Self:
        shape = [1 if k in image.coupled else size for k, size in enumerate(image.shape)]
        matrix, entries = [len(image.spatial)] * 2, (len(shape), len(shape) + 1)
        result = replace(
            image, shape=(*shape, *matrix), axes=image.axes + "ij", coupled=image.coupled + entries
        )
        return cls(result, image, rho)

    @cached_property
    def halo(self) -> Shape:
        return _halo(self.layout, self.rho)

    @property
    def tile_limits(self) -> TileLimits:
        """Keep tiles small: each is a chunk of a lazy result, with up to 36 bytes a pixel."""
        return super().tile_limits._replace(pixels=1_500_000)

    def windows(self, region: Region) -> tuple[Region, ...]:
        parts = zip(self.window(region), self.image.whole, strict=False)
        return (tuple(whole if k in self.image.coupled else part for k, (part, whole) in enumerate(parts)),)

    def scratch_bytes(self, shape: Shape) -> int:
        """Count each tensor entry in both precisions, and the image several times in float64."""
        pixels = math.prod(shape[k] for k in self.layout.spatial)
        return pixels * (12 * len(self.layout.spatial) ** 2 + 40 * self.image.channels)

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        image, inside = self.image, within(tile.region, self.window(tile.region))
        entries = pixel_tensors(image.stacked(data[0]), self.rho, image.spacing)
        for i, j in np.ndindex(out.shape[-2:]):
            image.arranged(out[..., i, j])[...] = entries[i][j][tuple(inside[k] for k in image.spatial)]
