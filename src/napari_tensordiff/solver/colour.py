"""The opponent colour space of Åström, Baravdish and Felsberg (2012), eq. 59."""

import numpy as np

#: Rows: intensity, red against cyan, green against blue. It is orthonormal, so white noise stays white.
OPPONENT = np.array([[2**0.5, 2**0.5, 2**0.5], [2, -1, -1], [0, 3**0.5, -(3**0.5)]]) / 6**0.5


def mix(matrix: np.ndarray, channels: np.ndarray) -> None:
    """Apply a 3×3 matrix to the first three channels, in place. BLAS would start threads of its own."""
    a, b, c = (channel.copy() for channel in channels[:3])
    for out, (p, q, r) in zip(channels, matrix.tolist(), strict=False):
        np.multiply(a, p, out=out)
        out += q * b
        out += r * c
