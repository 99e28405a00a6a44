"""What it costs to misread an image's noise, so that the meter can learn caution without running the stages.

A Wiener filter on the blocks' cosine spectra stands in for the stages. Reading too little noise loses at most
what denoising would have gained. Reading too much erases detail, which costs far more on a good image.
"""

import numpy as np

from napari_tensordiff.calibration.fitted.statistics import band_energies, band_sizes

#: The errors of the log variance at which the cost is tabulated.
OFFSETS = np.float32([-16, -4, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 20])

#: The share of the noise that no filter removes.
_LEFT = 0.04

#: At most about this many blocks are filtered.
_BLOCKS = 256


def misreading_costs(clean, noise, statistics, variances, negligible):
    """As (level, offset): each level's part of the result's squared error, over the error of the input.

    `clean` and `noise` are the patches of the `statistics`, and `variances` the right reading.
    """
    sizes = band_sizes(clean.ndim - 1)
    sizes = np.float32(sizes / sizes.sum())
    detail, spectrum = band_energies(clean), band_energies(noise).mean(axis=0) + 1e-12
    parts = statistics.shares * statistics.weights[:, None]
    step = max(len(detail) // _BLOCKS, 1)
    detail, parts = detail[::step], parts[:, ::step] / max(parts[:, ::step].sum(), 1e-9)
    own = np.float32(variances @ parts / (parts.sum(axis=0) + 1e-12))[:, None] * spectrum / (spectrum @ sizes)
    removed = np.minimum(np.exp(OFFSETS)[:, None, None] * (own / (own + detail + 1e-20)), 1)
    errors = ((_LEFT + (1 - _LEFT) * (1 - removed) ** 2) * own + removed**2 * detail) @ sizes + negligible
    costs = parts @ errors.T
    return np.float32(costs / (costs[:, 0].sum() + 1e-20) + 1e-9)
