"""Fields of vectors and of tensors that users give, and the noise that makes them visible."""

from itertools import combinations

import numpy as np


def finite(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Convert to float64, with zero for each vector or matrix that has a NaN or an Inf."""
    return np.where(np.isfinite(values).all(axis, keepdims=True), values, np.float64(0))


def eigenvalue_bound(tensors: np.ndarray) -> float:
    """Bound the eigenvalues by Gershgorin's theorem or the trace. Refuse tensors that would sharpen."""
    t = finite(tensors, (-2, -1))
    size = np.abs(t).max() or 1.0
    t /= size
    diagonal, pairs = np.einsum("...ii->...i", t), list(combinations(range(t.shape[-1]), 2))
    minors = [diagonal[..., i] * diagonal[..., j] - t[..., i, j] ** 2 for i, j in pairs]
    if len(pairs) == 3:
        minors.append(np.einsum("...i,...i", t[..., 0, :], np.cross(t[..., 1, :], t[..., 2, :])))
    skew = max(np.abs(t[..., i, j] - t[..., j, i]).max() for i, j in pairs)
    if skew > 1e-4 or min(each.min() for each in [diagonal, *minors]) < -1e-5:
        raise ValueError("tensors must be symmetric and have no negative eigenvalue")
    return float(size * np.minimum(np.abs(t).sum(axis=-1).max(axis=-1), diagonal.sum(axis=-1)).max())


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(finite(vectors, 0))


def white_noise(region: tuple[slice, ...], shape: tuple[int, ...], seed: int) -> np.ndarray:
    """A region of an image of uniform noise from −0.5 to 0.5. The generator jumps to each row's start."""
    out, bits = np.empty([part.stop - part.start for part in region]), np.random.PCG64(seed)
    generator, position = np.random.Generator(bits), 0
    for row in np.ndindex(out.shape[:-1]):
        start = int(
            np.ravel_multi_index([s.start + i for s, i in zip(region, (*row, 0), strict=True)], shape)
        )
        bits.advance(start - position)
        out[row], position = generator.random(out.shape[-1]), start + out.shape[-1]
    return out - 0.5
