"""Cut patches into blocks, and keep those that can show the noise."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dctn
from scipy.ndimage import uniform_filter

from .ranking import SIDE, bands_of

_MOST_BLOCKS = 6000


class Blocks(NamedTuple):
    pixels: np.ndarray  #: (patch, [plane,] row, column, y, x)
    coefficients: np.ndarray  #: their cosine transforms
    usable: np.ndarray  #: for each block
    trusted: np.ndarray  #: for each pixel of the patches: it is not clipped, masked or constant
    step: float  #: between grey levels
    coarse: bool  #: whether many blocks are nearly constant, so that the flattest are not typical


def cut(patches: np.ndarray) -> np.ndarray:
    """A view of blocks along the last two axes. They overlap if there would be few."""
    side = (min(patches.shape[-2], SIDE), min(patches.shape[-1], SIDE))
    stride = min(max(round(math.sqrt(patches.size / _MOST_BLOCKS)), 2), SIDE)
    return sliding_window_view(patches, side, axis=(-2, -1))[..., ::stride, ::stride, :, :]


def screen(values: np.ndarray) -> Blocks:
    """The blocks of patches whose range is 1."""
    finite = np.isfinite(values)
    step = _step(values[finite])
    trusted = _trusted(values, counts=step > 1 / 48)
    pixels = _patched(cut(values))
    coefficients = dctn(pixels, axes=(-2, -1), norm="ortho")
    varying = (np.abs(coefficients).sum(axis=(-2, -1)) - np.abs(coefficients[..., 0, 0])) > 1e-5
    usable = varying & cut(trusted)[..., pixels.shape[-2] // 2, pixels.shape[-1] // 2]
    if usable.sum() >= 0.2 * varying.sum():
        return Blocks(pixels, coefficients, usable, trusted, step, False)
    # Sparse photons and noise below one grey level look clipped or constant everywhere. So does a
    # clean drawing, but what varies in that is edges, and they are far from white.
    white = varying & _is_white(coefficients)
    if white.sum() > 0.35 * varying.sum():
        return Blocks(pixels, coefficients, white, finite, step, True)
    usable &= white
    return Blocks(pixels, coefficients, usable & (usable.sum() >= 16), trusted, step, False)


def _is_white(coefficients: np.ndarray) -> np.ndarray:
    power, bands = coefficients**2, bands_of(coefficients)
    low = bands.low if bands.low.any() else bands.high
    return power[..., low].mean(axis=-1) < 3.5 * power[..., bands.high].mean(axis=-1)


def _patched(blocks: np.ndarray) -> np.ndarray:
    """Blocks with up to half holes made usable: holes take the mean, and the rest is scaled up."""
    holes = np.isnan(blocks)
    if not holes.any():
        return blocks
    known = 1 - holes.mean(axis=(-2, -1), keepdims=True)
    share = np.where(known >= 0.5, known, np.nan)
    mean = np.nansum(blocks, axis=(-2, -1), keepdims=True) / (share * math.prod(blocks.shape[-2:]))
    return (np.where(holes, 0, blocks - mean) / np.sqrt(share)).astype(np.float32)


def _trusted(values: np.ndarray, counts: bool) -> np.ndarray:
    """Where a block holds neither clipped pixels nor a stretch of constant ones.

    Among small `counts`, the least value is common without being clipped.
    """

    def share(flags: np.ndarray, size: tuple[int, int] = (SIDE, SIDE)) -> np.ndarray:
        return uniform_filter(flags.astype(np.float32), size, axes=(-2, -1))

    trusted = np.isfinite(values)
    if not counts:
        trusted &= share((values == np.nanmin(values)) | (values == np.nanmax(values))) < 0.06
    for axis, line in (-2, (SIDE - 1, 1)), (-1, (1, SIDE - 1)):
        repeated = np.diff(values, axis=axis, prepend=np.float32(np.nan)) == 0
        if repeated.any():
            trusted &= (share(repeated) < 0.7) & (share(share(repeated, line) > 0.99) < 0.04)
    return trusted


def _step(values: np.ndarray) -> float:
    """The distance between grey levels; negligible unless the values are quantised."""
    gaps = np.diff(np.unique(values[:: max(len(values) // 20_000, 1)]))
    return float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 0.0


def is_blocky(values: np.ndarray) -> bool:
    """Whether every eighth column has a jump, as JPEG leaves. Each patch has its own phase."""
    jumps = np.nan_to_num(np.diff(values, 3, axis=-1)).reshape(len(values), -1, values.shape[-1] - 3) ** 2
    if jumps.shape[-1] < 3 * SIDE:
        return False
    periods = jumps.mean(axis=1)[:, : jumps.shape[-1] // SIDE * SIDE].reshape(len(values), -1, SIDE)
    phases = np.median(periods, axis=1)
    return bool(np.mean(phases.max(axis=1) > 2 * np.median(phases, axis=1)) > 0.5)
