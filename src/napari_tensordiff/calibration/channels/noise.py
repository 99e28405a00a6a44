"""The noise of many channels, measured as what the other channels cannot predict.

A single channel cannot tell fine detail from noise. Detail repeats in other channels, and noise does not.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from ...kernels.channels.residual import LEAST_VARIANCE
from ...kernels.simd import Floats
from ...solver.defects import Defects, find_outliers
from .sample import ChannelSample

#: A channel is first predicted from at most this many others, on at most this many pairs of pixels.
_PREDICTORS, _PAIRS = 48, 32_768

#: A residual beyond this many deviations counts only that much, as a cosmic ray must not.
_CLIP = 6.0

#: The noise is measured in this many bands of frequency along the channels.
_BANDS = 8


class Residual(NamedTuple):
    """A few channels of a sample, split into the fit of the principal components and the rest."""

    #: Which channels.
    part: slice
    rows: Floats  #: `(channel, pixel)`: the channels less their projection on the components
    fit: Floats  #: the same shape: the signal, with weak components shrunk


def first_deviations(sample: ChannelSample) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each channel's noise and its usual step (a photon) from differences of adjacent pixels.

    Both are in the sample's units. Neighbouring channels often share noise, so neither predicts the other.
    """
    count, (first, second) = len(sample.values), _neighbours(sample, _PAIRS)
    blocks = max(math.ceil(count / min(_PREDICTORS, max(len(first) // 8, 1))), 1 + (count >= 16))
    deviations, steps = np.ones(count), np.zeros(count)
    for block in range(blocks if len(first) else 0):
        rows = sample.rows[block::blocks]
        differences = np.subtract(rows[:, first], rows[:, second], dtype=np.float64)
        steps[block::blocks] = [np.median(np.abs(row[row != 0])) if row.any() else 0 for row in differences]
        deviations[block::blocks] = _unpredictable(differences, steps[block::blocks]) / math.sqrt(2)
    return np.where(steps > 0, np.maximum(deviations, 1e-6), 1), steps


def _neighbours(sample: ChannelSample, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of known pixels and of their neighbours, in at most this many separate pairs."""
    axis, known = 1 + int(np.argmax(sample.known.shape[1:])), sample.known.ravel()
    places = np.moveaxis(np.arange(known.size).reshape(sample.known.shape), axis, -1)
    first, second = places[..., :-1:2].ravel(), places[..., 1::2].ravel()
    both = np.flatnonzero(known[first] & known[second])
    both = both[:: math.ceil(len(both) / most) or 1]
    return first[both], second[both]


def remove_spikes(sample: ChannelSample, steps: np.ndarray) -> None:
    """Replace the hot pixels and cosmic rays of a whitened sample, which would each become a component.

    What stands out in many channels of a pixel is a small object, and stays.
    """
    spikes, counts = {}, np.zeros(sample.known.shape, int)
    for k, (channel, step) in enumerate(zip(sample.values, steps.tolist(), strict=True)):
        if np.ptp(channel) > (limit := 2 * _CLIP * max(step, 1)):
            spikes[k] = found = find_outliers(channel, Defects(outlier=limit))
            counts[found.where] += 1
    for k, found in spikes.items():
        lone = (counts[found.where] <= 1 + len(sample.values) // 50) & sample.known[found.where]
        if lone.any():
            sample.values[k][tuple(index[lone] for index in found.where)] = found.usual[lone]
            mean = float(sample.values[k].sum(dtype=float) / sample.known.sum())
            sample.values[k][sample.known] -= mean
            sample.means[k] += mean * sample.units[k]


def _unpredictable(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Regress each row on the others, and return the deviation of its residual less their noise's share."""
    count, samples = rows.shape
    covariance = rows @ rows.T / samples
    precision = np.linalg.inv(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-20))
    weights = precision / np.diag(precision)[:, None]
    squares = (weights @ rows) ** 2
    variances = np.median(squares, axis=1)
    for _ in range(4):  # rises to the mean, unless a few values are far beyond all others
        limits = _CLIP**2 * np.maximum(variances, np.minimum(steps**2, 1e3 * squares.mean(axis=1)))
        variances = np.minimum(squares, limits[:, None]).mean(axis=1) + 1e-30
    brought = np.clip(weights**2 @ variances / variances - (count - 1) / samples, 1, 2)
    return np.sqrt(variances / brought * samples / max(samples - count + 1, 1))


def residuals(sample: ChannelSample, vectors: Floats) -> Iterator[Residual]:
    """Yield the sample's residual after projection on the vectors, a few channels at a time."""
    components = vectors @ sample.rows
    powers = np.einsum("kp,kp->k", components, components) / sample.known.sum()
    shrunk = components * np.clip(1 - 1 / np.maximum(powers, 1), 0, 1)[:, None].astype(np.float32)
    length = max((1 << 19) // sample.known.size, 1)
    for start in range(0, len(sample.values), length):
        part = slice(start, start + length)
        yield Residual(part, sample.rows[part] - vectors[:, part].T @ components, vectors[:, part].T @ shrunk)


def refined_noise(
    sample: ChannelSample, vectors: Floats, levels: np.ndarray, gains: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Measure on the residuals each channel's noise: its deviation at the channel's mean, and its gain.

    All are in the sample's units, in which the noise so far has the variance 1 + gain × value, and
    `levels` times that along the vectors.
    """
    pixels, free = int(sample.known.sum()), np.maximum(1 - levels @ vectors**2, 1e-6)
    sums = np.zeros((4, len(free)))
    for part, rows, fit in residuals(sample, vectors):
        expected = np.maximum(1 + gains[part, None].astype(np.float32) * fit, 0.5)
        photon = np.minimum(steps[part, None] ** 2, pixels / 20).astype(np.float32)
        squares = np.minimum(np.square(rows, out=rows), _CLIP**2 * np.maximum(expected, photon), out=rows)
        weighted = fit / expected**2
        sums[0, part], sums[1, part] = squares.sum(axis=1, dtype=float), weighted.sum(axis=1, dtype=float)
        sums[2:, part] = [np.einsum("cp,cp->c", weighted, each, dtype=float) for each in (squares, fit)]
    measured = sums[0] / max(pixels - len(vectors), 1) / free
    # A channel that is nearly a component of its own leaves too little to measure.
    trust = np.clip(3 * free - 0.3, 0, 1)
    variances = np.maximum(trust * measured + (1 - trust) * np.median(measured), 1e-3)
    slopes = (sums[2] / free - measured * sums[1]) / np.maximum(sums[3], 1e-9)
    return np.sqrt(variances), _pooled(slopes, trust * sums[3] / (3 * variances**2), sample.units)


def _pooled(slopes: np.ndarray, precisions: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Shrink the channels' gains towards their common value in the image's units, as far as they agree."""
    scales = np.median(units) / units
    weight = np.sum(precisions * scales**2) + 1e-30
    common = np.sum(precisions * scales * slopes) / weight
    expected = scales * common * (common * math.sqrt(weight) > 4)
    spread = max(np.mean(precisions * (slopes - expected) ** 2) - 2, 0) / (np.mean(precisions) + 1e-30)
    return np.maximum(expected + (slopes - expected) * (1 - 1 / (1 + spread * precisions)), 0)


def unevenness(sample: ChannelSample, gains: np.ndarray, vectors: Floats) -> float:
    """Return the mean square of the pixels' noise variances over their squared mean; 1 for even noise."""
    along = (vectors @ gains.astype(np.float32)) @ vectors / len(gains)
    variances = np.maximum(1 + (along @ sample.rows)[sample.known.ravel()], LEAST_VARIANCE)
    return float(np.mean(variances**2) / np.mean(variances) ** 2)


class Spectrum(NamedTuple):
    """The noise's power in bands of frequency along the channels. A detector's blur makes it uneven."""

    powers: np.ndarray  #: for each frequency of the cosine transform; their mean is 1

    @classmethod
    def of(cls, sample: ChannelSample, vectors: Floats) -> Spectrum:
        """Measure the spectrum on the residuals of differences of adjacent pixels, which lack signal."""
        count = len(sample.values)
        (first, second), number = _neighbours(sample, 1_000_000 // count), min(count // 4, _BANDS)
        if number < 3 or not len(first):
            return cls(np.ones(count))
        rows = sample.rows[:, first] - sample.rows[:, second]
        rest = np.clip(rows - vectors.T @ (vectors @ rows), -30, 30)
        energies = np.sum(dct(rest, axis=0, norm="ortho") ** 2, axis=1, dtype=float)
        free = (
            np.maximum(1 - np.sum(dct(vectors, axis=1, norm="ortho") ** 2, axis=0), 0)
            if len(vectors)
            else np.ones(count)
        )
        bands = np.arange(count) * number // count
        powers = np.bincount(bands, energies) / np.maximum(np.bincount(bands, free), 1e-6)
        if np.bincount(bands, free)[0] < 0.25 * count / number:  # the components fill the lowest band
            powers[0] = powers[1]
        even = not powers.max() > 1.3 * powers.mean()
        return cls(np.ones(count) if even else powers[bands] / powers[bands].mean())

    def along(self, vectors: Floats) -> np.ndarray:
        """The variance of the noise along each of some unit vectors."""
        return dct(vectors, axis=1, norm="ortho") ** 2 @ self.powers
