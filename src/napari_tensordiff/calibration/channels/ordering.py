"""Rotate the principal components so that the first holds the fine detail, since it guides the others."""

import numpy as np

from ...kernels.simd import Floats
from .sample import ChannelSample

#: A component's whole variance counts this much beside that of its detail. Where there is no detail above the
#: noise, the strongest then stays the first.
_WIDE = 0.002

#: A difference between neighbours gets half the weight if its part orthogonal to the first vector is this
#: many times the mean.
_OFF = 4.0

_ROUNDS = 5


def detail_first(sample: ChannelSample, vectors: Floats) -> Floats:
    """Rotate orthonormal vectors so that most differences between adjacent pixels lie along the first.

    That is mostly the brightness of the commonest spectrum, which the others then do not show. Those are the
    principal components of the rest.
    """
    if len(vectors) < 2:
        return vectors
    rows, known = (vectors @ sample.rows).astype(float), sample.known
    total, maps = rows @ rows.T, rows.reshape(-1, *known.shape)
    steps = np.hstack(
        [
            np.diff(maps, axis=axis + 1)[:, np.delete(known, 0, axis) & np.delete(known, -1, axis)]
            for axis in (1 + np.argsort(known.shape[1:])[-2:]).tolist()
        ]
    )
    lengths, weights = np.sum(steps**2, axis=0), np.ones(steps.shape[1])
    for _ in range(_ROUNDS):  # edges between two kinds of spectrum are few but high, and must not decide
        first = np.linalg.eigh(_WIDE * total + (weights * steps) @ steps.T / 4)[1][:, -1:]
        beside = lengths - (first.T @ steps)[0] ** 2
        weights = 1 / (1 + (beside * len(beside) / (_OFF * beside.sum() + 1e-30)) ** 2)
    others = np.linalg.qr(first, "complete")[0][:, 1:]
    others = others @ np.linalg.eigh(others.T @ total @ others)[1][:, ::-1]
    turned = np.hstack([first, others]).T @ vectors
    return (turned * np.where(turned.sum(axis=1, keepdims=True) < 0, -1, 1)).astype(np.float32)
