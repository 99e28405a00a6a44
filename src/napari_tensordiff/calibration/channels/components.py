"""The principal components of whitened channels, and how many of them hold signal.

Signal is mostly smoother than noise, so the covariance is a weighted sum over several sizes of bin. A faint,
wide component then stands out, and a sharp one still counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.simd import Floats
from ...solver.fitted.diffusion import THICK, Geometry
from .sample import ChannelSample

#: A basis has at most this many components, and this many more are computed to make those accurate.
MOST_COMPONENTS, _SPARE = 64, 8

#: Up to this many channels, their whole covariance is quicker than an iteration.
_EXACT = 320

#: The largest bin has about this many pixels, and a size is used only if the sample has this many bins.
_LARGEST_BIN, _FEWEST_BINS = 64, 24

#: A component must exceed the strongest that noise gives by this share, for errors in the whitening.
_MARGIN = 0.05

#: In bright places, the noise's variance lies this many standard deviations above its mean over the image.
_BRIGHT = 1.8

#: With few channels the whitening is less accurate. A component that is no smoother than noise must then
#: exceed the noise by the first number over the number of channels. It counts as smoother if its excess grows
#: by the second factor in the smallest bins.
_WHITE_MARGIN, _SMOOTHER = 6.0, 1.5


class Components(NamedTuple):
    """Principal components, and how many of them rise above the noise."""

    vectors: Floats  #: `(component, channel)`, orthonormal, the strongest first
    clear: int  #: how many of them clearly hold signal


class Binned(NamedTuple):
    """A sample whose pixels were summed in bins of one size."""

    rows: Floats  #: `(channel, bin)`: sums over the root of their pixel count, so that white noise stays 1
    bins: int  #: how many are not empty


def binned(sample: ChannelSample, spacing: Sequence[float]) -> list[Binned]:
    """Return the sample itself, and copies with ever larger bins of pixels."""
    geometry = Geometry.of(spacing)
    axes = geometry.order[-2:] if geometry.thickness >= THICK else geometry.order
    sums, counts = sample.values, sample.known[None].astype(np.float32)
    found = [Binned(sample.rows, int(counts.sum()))]
    while counts.size * _LARGEST_BIN > sample.known.size * 1.5:
        halved = [axis + 2 for axis in axes if counts.shape[axis + 2] > 1]
        for axis in halved:
            sums, counts = _halved(sums, axis), _halved(counts, axis)
        if not halved or np.count_nonzero(counts) < _FEWEST_BINS:
            break
        rows = np.divide(sums, np.sqrt(np.maximum(counts, 1)), dtype=np.float32).reshape(len(sums), -1)
        found.append(Binned(rows, int(np.count_nonzero(counts))))
    return found


def _halved(values: Floats, axis: int) -> Floats:
    even, odd = (values[(slice(None),) * axis + (slice(k, values.shape[axis] // 2 * 2, 2),)] for k in (0, 1))
    return even + odd


def principal_components(
    sizes: Sequence[Binned], start: Floats | None = None, unevenness: float = 1.0, peak: float = 1.0
) -> Components:
    """Find the principal components of a binned sample, and count those that exceed the noise.

    Those of very many channels are found by iteration, from the vectors `start` if there are any.

    `unevenness` is the mean square of the pixels' noise variances over their squared mean. `peak` is the
    variance of the noise along its strongest direction over its mean.
    """
    channels = len(sizes[0].rows)
    # With these weights, chance moves the covariance of each size by the same amount.
    weights = np.sqrt([size.bins / sizes[0].bins for size in sizes])
    span = _leading_span(sizes, weights, start) if channels > _EXACT else None
    covariances = np.array([_covariance(span, size) for size in sizes])
    rotation = np.linalg.eigh(np.tensordot(weights, covariances, 1))[1][:, ::-1][
        :, : MOST_COMPONENTS + _SPARE
    ]
    energies = np.einsum("ik,sij,jk->sk", rotation, covariances, rotation, optimize=True)
    vectors = (rotation.T if span is None else rotation.T @ span).astype(np.float32)
    vectors *= np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)

    totals = np.array(
        [np.einsum("ij,ij->i", size.rows, size.rows, dtype=float).sum() / size.bins for size in sizes]
    )
    bins = np.array([size.bins for size in sizes])
    most = min(MOST_COMPONENTS, channels - max(channels // 4, 2), sizes[0].bins // 4)
    for count in range(most):
        rest = channels - count
        noise = np.maximum(totals - energies[:, :count].sum(axis=1), 0) / rest
        if weights @ energies[:, count] <= (1 + _MARGIN) * peak * _edge(
            noise, weights, bins, rest, unevenness
        ):
            return Components(vectors, count)
        excess = (energies[:, count] / np.maximum(noise, 1e-30) - 1)[:2]
        if excess[-1] < _SMOOTHER * excess[0] and excess[0] < _WHITE_MARGIN / channels:
            return Components(vectors, count)
    return Components(vectors, max(most, 0))


def _leading_span(sizes: Sequence[Binned], weights: np.ndarray, start: Floats | None) -> Floats:
    """Orthonormal vectors that span the strongest components, by subspace iteration."""
    shape = MOST_COMPONENTS + _SPARE, len(sizes[0].rows)
    vectors = np.random.default_rng(0).standard_normal(shape, np.float32) if start is None else start
    for _ in range(4 if start is None else 2):
        pairs = zip(weights, sizes, strict=True)
        terms = (weight / size.bins * (vectors @ size.rows @ size.rows.T) for weight, size in pairs)
        vectors = np.linalg.qr(sum(terms, np.zeros(shape)).T)[0].T.astype(np.float32)
    return vectors


def _covariance(vectors: Floats | None, size: Binned) -> np.ndarray:
    """Return the covariance of the projections on some vectors, or with None that of the channels.

    It is summed in float64, as the components' variances differ by many orders of magnitude.
    """
    blocks = (size.rows[:, k : k + 8192] for k in range(0, size.rows.shape[1], 8192))
    parts = ((each if vectors is None else vectors @ each).astype(np.float64) for each in blocks)
    return np.sum([part @ part.T for part in parts], axis=0) / size.bins


def _edge(
    variances: np.ndarray, weights: np.ndarray, bins: np.ndarray, channels: int, unevenness: float
) -> float:
    """Predict the largest eigenvalue that pure noise gives the weighted sum of the bins' covariances.

    What a size of bin shows and the next does not is independent of the rest, and counts in all sizes up to
    it. The edge of such a sum is that of the generalised Marchenko-Pastur law (Silverstein and Choi, 1995).
    """
    counts, energies = (each - np.append(each[1:], 0) for each in (bins, variances * bins))
    terms = np.maximum(energies, 1e-30) / np.maximum(counts, 1) * np.cumsum(weights / bins)
    # Uneven noise is taken as two levels with its mean and mean square. The higher is that of bright places.
    excess = max(unevenness - 1, 1e-9)
    above = max(excess, _BRIGHT * excess**0.5)
    share = excess / (above**2 + excess)
    terms = np.outer([1 + above, 1 - excess / above], terms).ravel()
    counts = np.outer([share, 1 - share], counts).ravel()
    trials = np.linspace(0, 1, 402)[1:-1, None] ** 2 / terms.max()
    return float(np.min(channels / trials[:, 0] + np.sum(counts * terms / (1 - terms * trials), axis=1)))
