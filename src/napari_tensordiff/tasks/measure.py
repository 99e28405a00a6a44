"""The structure tensor, and the energy that a model's flow descends."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..backend.threads import in_parallel, worker_count
from ..backend.tiles import tiles
from ..io.regions import Region, grown, within
from ..kernels.smoothing import radius
from ..models import Model
from ..models.base import MAX_RHO, checked_number
from ..solver.structure import energy_density, pixel_tensors
from .arrays import as_input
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
    halo, matrix = _halo(layout, rho), (len(layout.spatial),) * 2

    def tensors(data: np.ndarray, threads: int = 1) -> np.ndarray:
        local = dataclasses.replace(layout, shape=data.shape)
        out = np.empty(
            [1 if k in layout.coupled else n for k, n in enumerate(data.shape)] + list(matrix), np.float32
        )

        def fill(tile: Region, poll: Any) -> None:
            window = grown(tile, halo, data.shape)
            core = [within(tile, window)[k] for k in layout.spatial]
            result = pixel_tensors(layout.stacked(data[window]), rho, layout.spacing)
            for i, j in np.ndindex(matrix):
                layout.arranged(out[..., i, j][tile])[...] = result[i][j][tuple(core)]

        in_parallel(fill, tiles(local, local.whole, halo, threads), threads)
        return out

    if isinstance(pixels, np.ndarray):
        return tensors(pixels, worker_count(workers)).squeeze(layout.coupled)
    import dask.array as da

    data = pixels if isinstance(pixels, da.Array) else da.from_array(pixels, name=False)
    depth = {k: min(depth, data.shape[k] - 1) for k, depth in enumerate(halo)}
    windows = da.overlap.overlap(data.rechunk(dict.fromkeys(layout.coupled, -1)), depth, boundary="none")
    chunks = [(1,) if k in layout.coupled else sizes for k, sizes in enumerate(windows.chunks)]
    new_axes, meta = [data.ndim, data.ndim + 1], np.empty((0,) * (data.ndim + 2), np.float32)
    result = windows.map_blocks(tensors, chunks=(*chunks, *matrix), new_axis=new_axes, meta=meta)
    return da.overlap.trim_internal(result, depth, boundary="none").squeeze(layout.coupled)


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


def _halo(layout: Layout, rho: float) -> list[int]:
    along = {k: radius(rho / step) + 2 for k, step in zip(layout.spatial, layout.spacing, strict=True)}
    return [along.get(k, 0) for k in range(len(layout.shape))]
