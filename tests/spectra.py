"""Generated images of many channels, each with its truth."""

import numpy as np
from scipy.ndimage import gaussian_filter


def fields(count, shape, width=3, seed=0):
    """Smooth random images with a deviation of 1."""
    values = gaussian_filter(
        np.random.default_rng(seed).normal(size=(count, *shape)), (0, *[width] * len(shape))
    )
    return values / values.std()


def scene(channels=24, shape=(80, 90), seed=0):
    """Three materials with sharp edges and broad spectra, from 20 to about 120."""
    bands = np.linspace(0, 1, channels)
    spectra = np.exp(-(((bands[:, None] - [0.2, 0.5, 0.8]) / 0.25) ** 2))
    return 20 + 50 * np.tensordot(spectra, fields(3, shape, seed=seed) > 0.3, 1)


def markers(count, shape=(96, 96), height=15, width=3):
    """Stains that have nothing to do with each other."""
    return 0.5 + np.reshape(height, (-1, 1, 1)) * np.clip(fields(count, shape, width, seed=7) - 0.8, 0, None)


def decays(photons=20, side=96):
    """Bright cells with a lifetime of 2.5 ns in a dim field of 1 ns, the cells' mask, and the bins' times."""
    cells, times = fields(1, (side, side), 2)[0] > 0.8, (np.arange(32) + 0.5)[:, None, None] * 0.39
    decay = np.exp(-times / np.where(cells, 2.5, 1.0))
    return np.where(cells, photons, photons / 10) * decay / decay.sum(axis=0), cells, times


def noisy(clean, sigma=10, seed=1):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def counted(clean, seed=1):
    return np.random.default_rng(seed).poisson(clean).astype(np.uint16)


def error(image, clean):
    return float(np.sqrt(np.nanmean(np.abs(image - clean) ** 2)))
