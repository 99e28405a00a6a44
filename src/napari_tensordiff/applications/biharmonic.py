"""The smoothest fill of thin holes: the one with the least squared Laplacian."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.ndimage import binary_dilation

#: Conjugate gradients stop when the residual has fallen by this factor, or after this many iterations.
_TOLERANCE, _ITERATIONS = 1e-4, 300


def fill_smoothly(
    image: np.ndarray, holes: np.ndarray, spacing: tuple[float, ...], poll: Callable[[], object]
) -> None:
    """Change the holes of `(channel, *shape)` in place, starting from their values. Borders reflect."""
    for k, (channel, unknown) in enumerate(zip(image, holes, strict=True)):
        if k == 0 or not np.array_equal(unknown, holes[k - 1]):
            laplacian = _laplacian(binary_dilation(unknown), spacing)
            inner = laplacian[:, np.flatnonzero(unknown)]
            normal = (inner.T @ inner).tocsr()
        channel[unknown] -= _solve(normal, inner.T @ (laplacian @ channel.ravel()), poll)


def _laplacian(where: np.ndarray, spacing: tuple[float, ...]) -> sparse.csr_array:
    """The matrix from all pixels to the Laplacian at the chosen ones."""
    centres, position = np.flatnonzero(where), np.nonzero(where)
    columns, weights = [], []
    for axis, step in enumerate(spacing):
        stride = int(np.prod(where.shape[axis + 1 :]))
        columns.append(centres - stride * (position[axis] > 0))
        columns.append(centres + stride * (position[axis] < where.shape[axis] - 1))
        weights += [step**-2] * 2
    columns.append(centres)
    weights.append(-sum(weights))
    starts = np.arange(len(centres) + 1) * len(weights)
    entries = np.tile(weights, len(centres)), np.stack(columns, axis=1).ravel(), starts
    return sparse.csr_array(entries, shape=(len(centres), where.size))


def _solve(matrix: sparse.csr_array, residual: np.ndarray, poll: Callable[[], object]) -> np.ndarray:
    """Conjugate gradients. SciPy's would start BLAS threads inside our own, and cannot be interrupted."""
    solution, direction = np.zeros_like(residual), residual.copy()
    error = first = np.einsum("i,i", residual, residual)
    for _ in range(_ITERATIONS):
        if error <= _TOLERANCE**2 * first:
            break
        poll()
        image = matrix @ direction
        length = error / np.einsum("i,i", direction, image)
        solution += length * direction
        residual -= length * image
        error, last = np.einsum("i,i", residual, residual), error
        direction = residual + error / last * direction
    return solution
