"""Slow, obvious float64 versions of the kernels, and the pictures that tests share."""

from itertools import product

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

ALPHA = 0.3


def phantom(shape, seed=0):
    """Blobs with sharp edges on a gentle slope, between about 20 and 220."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 5)
    slope = np.linspace(0, 40, shape[-1])
    return 20 + slope + 80.0 * (field > 0) + 80.0 * (field > field.std())


def noisy(clean, sigma, seed=1):
    return clean + sigma * np.random.default_rng(seed).standard_normal(np.shape(clean))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def window(rho, to_pixels=False):
    reach = max(int(3 * rho + 0.5), 1)
    offsets = np.arange(-reach, reach) + 0.5 if to_pixels else np.arange(-int(3 * rho), int(3 * rho) + 1)
    weights = np.exp(-(offsets**2) / (2 * max(rho, 0.1) ** 2))
    return weights / weights.sum()


def smoothed(field, rho, spacing, to_pixels=False):
    """Entry i of a field moved to the pixels belongs to the pixel between cells i − 1 and i."""
    for axis, step in enumerate(spacing):
        field = correlate1d(field, window(rho / step, to_pixels), axis=axis)
    return field


def corner(array, offset):
    """For every cell, the pixel at one of its corners."""
    return array[tuple(slice(o, size - 1 + o) for o, size in zip(offset, array.shape, strict=True))]


def edges(ndim, axis):
    """The first and last corner of each edge of a cell along an axis."""
    starts = [o for o in product((0, 1), repeat=ndim) if o[axis] == 0]
    return [(o, (*o[:axis], 1, *o[axis + 1 :])) for o in starts]


def differences(u, axis, step):
    return np.array([(corner(u, b) - corner(u, a)) / step for a, b in edges(u.ndim, axis)])


def cell_tensor(channels, spacing):
    ndim, tensor = len(spacing), 0
    for u in channels:
        along = [np.nan_to_num(differences(u, k, spacing[k])) for k in range(ndim)]
        gradient = np.stack([d.mean(axis=0) for d in along], axis=-1)
        spread = np.stack([d.var(axis=0) for d in along], axis=-1)
        tensor = (
            tensor + gradient[..., None] * gradient[..., None, :] + ALPHA * spread[..., None] * np.eye(ndim)
        )
    return tensor


def weighted(tensor, weights):
    """Σ w_j θ_j θ_jᵀ, where `weights` takes and gives values along the last axis, largest first."""
    values, vectors = np.linalg.eigh(tensor)
    w = weights(np.maximum(values[..., ::-1], 0))[..., ::-1]
    return np.einsum("...ij,...j,...kj->...ik", vectors, w, vectors)


def _padded(channels, margin):
    return np.pad(
        np.asarray(channels, float), [(0, 0)] + [(margin, margin)] * (channels.ndim - 1), "symmetric"
    )


def _inside(array, margin):
    return array[(slice(None), *[slice(margin, -margin)] * (array.ndim - 1))]


def divergence_rate(channels, weights, rho, spacing):
    """div(K * D ∇u) for `(channel, *shape)`."""
    ndim, margin = len(spacing), 2 * int(3 * rho / min(spacing)) + 2
    padded = _padded(channels, margin)
    tensor = smoothed(weighted(smoothed(cell_tensor(padded, spacing), rho, spacing), weights), rho, spacing)
    rate = np.zeros_like(padded)
    for u, out in zip(padded, rate, strict=True):
        along = [differences(u, k, spacing[k]) for k in range(ndim)]
        gradient = np.stack([np.nan_to_num(d).mean(axis=0) for d in along], axis=-1)
        for k in range(ndim):
            shared = (tensor[..., k, :] * gradient).sum(axis=-1)
            for (a, b), d in zip(edges(ndim, k), along[k], strict=True):
                flux = np.nan_to_num(shared + ALPHA * tensor[..., k, k] * (d - gradient[..., k]))
                corner(out, a)[...] += flux / spacing[k] / len(along[k])
                corner(out, b)[...] -= flux / spacing[k] / len(along[k])
    return _inside(rate, margin)


def pixel_tensor(channels, rho, spacing):
    margin = int(3 * rho / min(spacing)) + 3
    tensor = smoothed(cell_tensor(_padded(channels, margin), spacing), rho, spacing, to_pixels=True)
    return tensor[tuple(slice(margin, margin + size) for size in channels.shape[1:])]


def trace_rate(channels, tensor, spacing):
    """trace(T H), by differences."""
    ndim, rate = len(spacing), np.zeros(channels.shape)

    def filtered(along, axes, across):
        u = np.asarray(channels, float)
        for k in range(ndim):
            u = correlate1d(u, along if k in axes else across, axis=k + 1, mode="reflect")
        return u

    for i, j in product(range(ndim), repeat=2):
        mean = [0.25, 0.5, 0.25]
        if i == j:
            second = (1 - ALPHA) * filtered([1, -2, 1], [i], mean) + ALPHA * filtered([1, -2, 1], [i], [1])
        else:
            second = filtered([-0.5, 0, 0.5], [i, j], mean)
        rate += tensor[..., i, j] * second / (spacing[i] * spacing[j])
    return rate


def gaussian_rate(channels, tensor, spacing):
    """trace(T H), by a mean under an oriented Gaussian."""
    ndim, padded = len(spacing), _padded(channels, 2)
    tensor = tensor / np.outer(spacing, spacing)
    trace = np.trace(tensor, axis1=-2, axis2=-1)
    precision = np.linalg.inv(1.5 * (tensor / trace[..., None, None] + 0.02 * np.eye(ndim)))
    change = moment = 0
    for offset in map(np.array, product(range(-2, 3), repeat=ndim)):
        weight = np.exp(-offset @ precision @ offset / 2)
        shifted = padded[
            (slice(None), *(slice(2 + o, 2 + o + n) for o, n in zip(offset, trace.shape, strict=True)))
        ]
        change, moment = change + weight * (shifted - channels), moment + weight * (offset @ offset)
    return 2 * trace * change / moment


def tv_weights(epsilon):
    return lambda spectrum: 1 / np.sqrt(spectrum + epsilon**2)


def log_weights(epsilon):
    return lambda spectrum: 1 / (1 + spectrum / epsilon**2)


def beltrami_weights(alpha, limit):
    def weights(spectrum):
        stretch = 1 + spectrum / alpha**2
        return np.minimum(np.sqrt(stretch.prod(axis=-1, keepdims=True)) / stretch, limit)

    return weights


def trace_weights(contrast):
    def weights(spectrum):
        across = 1 / (1 + spectrum.sum(axis=-1, keepdims=True) / contrast**2)
        position = (spectrum - spectrum[..., -1:]) / (spectrum[..., :1] - spectrum[..., -1:] + 1e-300)
        return position * across + (1 - position) * np.sqrt(across)

    return weights
