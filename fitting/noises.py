"""Noise as detectors and reconstructions make it. A new kind is a few lines here."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import special

from .fields import between, field, filtered, frequencies, gaussian_transfer

#: The odds of the filters that correlate noise.
_FILTERS = {
    "blur": 0.15,
    "ramp": 0.19,
    "tail": 0.13,
    "cut-off": 0.07,
    "roll-off": 0.16,
    "resampled": 0.06,
    "mosaic": 0.08,
    "colour camera": 0.13,
    "sharpened": 0.03,
}


class Noisy(NamedTuple):
    mean: np.ndarray  #: what the average of many exposures would show, and so the best result
    noise: np.ndarray
    deviation: np.ndarray | float  #: of the noise at each pixel, up to a factor


def white(random, clean, sigma):
    return Noisy(clean, np.float32(sigma) * random.standard_normal(clean.shape, "f4"), sigma)


def photons(random, clean, sigma):
    """Counts with read noise, and in a photomultiplier or an EMCCD with a noisy gain."""
    gain = min(sigma**2 / 0.25 * between(random, 0.5, 3), 3)
    counts, excess = random.poisson(np.maximum(clean, 0) / gain), 0.0
    if random.random() < 0.35:
        excess = between(random, 0.1, 1)
        counts = random.gamma(counts / excess + 1e-9) * excess
    read = gain * between(random, 0.02, 2.5) * (random.random() < 0.7)
    noise = gain * counts - clean + read * random.standard_normal(clean.shape, "f4")
    return Noisy(clean, noise, np.sqrt(gain * (1 + excess) * np.maximum(clean, 0) + read**2))


def single_photons(random, clean, sigma):
    """So few counts that most pixels have none."""
    gain = max(clean.mean(), 1e-3) / between(random, 0.004, 0.5)
    counts = random.poisson(np.maximum(clean, 0) / gain)
    if random.random() < 0.3:
        excess = between(random, 0.05, 1)
        counts = random.gamma(counts / excess + 1e-9) * excess
    read = gain * between(random, 0.01, 0.2) * (random.random() < 0.3)
    noise = gain * counts - clean + read * random.standard_normal(clean.shape, "f4")
    return Noisy(clean, noise, np.sqrt(gain * np.maximum(clean, 0) + read**2))


def graded(random, clean, sigma):
    """Gaussian, and stronger in the bright or in the dark, as after a logarithm or a gamma curve."""
    deviation = sigma * np.exp(random.uniform(-1.5, 1.8) * (np.minimum(clean, 1.2) - 0.4))
    return Noisy(clean, deviation * random.standard_normal(clean.shape, "f4"), deviation)


def rician(random, clean, sigma):
    """The magnitude of a complex image."""
    real, imaginary = sigma * random.standard_normal((2, *clean.shape), "f4")
    ratio = (clean / sigma) ** 2 / 4
    mean = (
        sigma * np.sqrt(np.pi / 2) * ((1 + 2 * ratio) * special.i0e(ratio) + 2 * ratio * special.i1e(ratio))
    )
    return Noisy(mean, np.hypot(clean + real, imaginary) - mean, sigma)


def speckle(random, clean, sigma):
    """The intensity of a few coherent looks, as it is or compressed by a root or a logarithm."""
    grain = gaussian_transfer(clean.shape, [between(random, 0.15, 1.2) for _ in clean.shape])
    grain = grain if random.random() < 0.6 else 1.0
    looks = 2 * random.choice([1, 1, 2, 3])
    power = sum(filtered(random.standard_normal(clean.shape, "f4"), grain) ** 2 for _ in range(looks))
    exponent = random.choice([0, 0, 0, 0.25, 0.5, 1])
    pattern = power**exponent if exponent else np.log(power + 1e-3 * power.mean())
    deviation = sigma * (2 * clean + 0.1) ** random.uniform(0.3, 1) if exponent else sigma
    return Noisy(clean, deviation * (pattern - pattern.mean()) / pattern.std(), deviation)


def coherence(random, clean, sigma):
    """Optical coherence tomography and ultrasound: the logarithm of an echo whose speckle has a grain, and
    of the receiver's noise, which is finer. So the noise is coarser where there is tissue."""
    shape, span = clean.shape, between(random, 1.5, 7)
    echo = np.expm1(span * np.clip(clean - clean.min(), 0, 1.5))
    pattern = 0
    for _ in range(2):
        fields = []
        for low, high in (0.3, 0.3 + 1.2 * sigma**0.2), (0.1, 0.45):
            grain = gaussian_transfer(shape, random.uniform(low, high, len(shape))) + between(random, 0.01, 1)
            fields.append(filtered(random.standard_normal(shape, "f4"), grain))
        pattern += (np.sqrt(echo) * fields[0] / fields[0].std() + fields[1] / fields[1].std()) ** 2 / (
            1 + echo
        )
    noise = np.log(pattern + between(random, 0.005, 0.3)) / span
    # Each realisation of a tissue's speckle differs in its coarse mottle too.
    mottle = field(random, shape, between(random, 0.8, 2.5)) * echo / (3 + echo)
    noise += random.uniform(0, 0.35) * noise.std() * mottle
    return Noisy(clean, noise - noise.mean(), 1.0)


def uneven(random, noisy):
    """Stronger in places: in the centre as in parallel MRI, with depth, or from plane to plane."""
    shape, kind = noisy.noise.shape, random.random()
    if kind < 0.35:
        places = np.ogrid[tuple(map(slice, shape))]
        distance = sum(
            (place / n - random.normal(0.5, 0.1)) ** 2
            for place, n in zip(places[-2:], shape[-2:], strict=True)
        )
        profile = np.log1p(random.uniform(0.5, 4) * np.exp(-distance / between(random, 0.03, 0.15))) - 0.5
    elif kind < 0.7:
        profile = random.uniform(0.05, 0.45) * field(random, shape, between(random, 15, 40))
    else:
        axis = 0 if len(shape) == 3 and kind < 0.9 else random.integers(len(shape))
        profile = np.linspace(-1, 1, shape[axis]) * random.uniform(-0.9, 0.9)
        profile = profile.reshape(-1, *[1] * (len(shape) - axis - 1))
    factor = np.exp(profile).astype("f4")
    return Noisy(noisy.mean, noisy.noise * factor, noisy.deviation * factor)


def correlated(random, noisy):
    """After a filter of the detector or the reconstruction. Most of them act on the picture too."""
    shape = noisy.noise.shape
    k = frequencies(shape)
    within_planes = len(shape) == 2 or random.random() < 0.5
    radius = np.sqrt(sum(each**2 for each in k[-2 if within_planes else 0 :]))
    widths = between(random, 0.35, 1.4) * np.exp(random.normal(0, random.choice([0, 0.25]), len(shape)))
    widths[:-2] *= not within_planes
    soft = gaussian_transfer(shape, widths)
    kind = random.choice(list(_FILTERS), p=list(_FILTERS.values()))
    if kind == "blur":
        transfer, optics = soft, soft if random.random() < 0.6 else 1
    elif kind == "ramp":  # filtered back-projection, with streaks along the longest paths
        return _reconstructed(random, noisy)
    elif kind == "mosaic":
        return _demosaiced(random, noisy, soft)
    elif kind == "colour camera":
        return _in_one_colour(random, noisy)
    elif kind == "tail":
        lag = random.uniform(0.05, 0.8) if random.random() < 0.7 else random.uniform(0.02, 0.15)
        transfer = 1 / (1 - lag * np.exp(-2j * np.pi * k[-1 - (random.random() < 0.25)]))
        transfer = optics = transfer / transfer.flat[0]
    elif kind == "cut-off":  # a low-pass, or zeros around k-space
        square = np.maximum(abs(k[-2]), abs(k[-1]))
        transfer = optics = 1.0 * ((radius if random.random() < 0.5 else square) < random.uniform(0.17, 0.48))
    elif kind == "roll-off":  # flat at first and then steep, as most designed filters are
        cut, order = random.uniform(0.15, 0.45), random.uniform(2.5, 7)
        axes = [radius] if random.random() < 0.5 else k[-2:]
        transfer = optics = np.prod(
            np.broadcast_arrays(*(1 / (1 + (abs(f) / cut) ** order) for f in axes)), 0
        )
    elif kind == "resampled":  # by linear interpolation
        share = random.uniform(0.1, 0.5)
        transfer = optics = np.prod(
            np.broadcast_arrays(*(1 - share + share * np.cos(2 * np.pi * f) for f in k[-2:])), 0
        )
    else:
        transfer = optics = 1 + random.uniform(0.2, 1) * (1 - soft)
    noise = filtered(noisy.noise, transfer)
    noise *= (noisy.noise.std() / noise.std()) ** random.uniform(0.3, 1)
    if random.random() < 0.55:
        noise += noise.std() * between(random, 0.08, 0.6) * random.standard_normal(shape, "f4")
    return Noisy(filtered(noisy.mean, optics) if np.ndim(optics) else noisy.mean, noise, noisy.deviation)


def _demosaiced(random, noisy, soft):
    """A colour camera on a microscope: one pixel in two or four is measured, and the rest is interpolated."""
    noise, (y, x) = noisy.noise, np.indices(noisy.noise.shape[-2:]) % 2
    pairs = [(np.roll(noise, 1, axis), np.roll(noise, -1, axis)) for axis in (-2, -1)]
    upright = np.abs(np.subtract(*pairs[0])) < np.abs(np.subtract(*pairs[1]))
    green = np.where(y != x, noise, np.where(upright, sum(pairs[0]), sum(pairs[1])) / 2)
    cut, order = random.uniform(0.22, 0.33), random.uniform(3, 8)
    spread = np.prod(
        np.broadcast_arrays(*(1 / (1 + (abs(k) / cut) ** order) for k in frequencies(noise.shape)[-2:])), 0
    )
    red = filtered(2 * noise * (y + x == 0), spread)
    mixed = red + between(random, 0.1, 1.5) * filtered(green, soft ** random.uniform(0, 0.5))
    return Noisy(filtered(noisy.mean, spread), mixed * noise.std() / mixed.std(), noisy.deviation)


def _in_one_colour(random, noisy):
    """One colour of a camera that keeps brightness sharp and smooths colour: fine noise over a mottle."""
    shape, (down, across) = noisy.noise.shape, map(abs, frequencies(noisy.noise.shape)[-2:])
    power = random.uniform(1, 2.2)  # from a diamond, as the green pixels leave, to a disc
    radius = (down**power + across**power) ** (1 / power)
    brightness = 1 / (1 + (radius / random.uniform(0.28, 0.48)) ** random.uniform(4, 10))
    colour = gaussian_transfer(shape, [0] * (len(shape) - 2) + [between(random, 1, 2.5)] * 2)
    own = noisy.deviation * random.standard_normal(shape, "f4")
    own *= noisy.noise.std() / own.std()
    noise = filtered(noisy.noise, brightness + between(random, 0.01, 0.15))
    noise += random.uniform(0, 2.2) * filtered(own, colour)
    rows = random.standard_normal((*shape[:-1], 1)) * between(random, 0.02, 0.15) * noise.std()
    return Noisy(
        filtered(noisy.mean, brightness), (noise + rows) * noisy.noise.std() / noise.std(), noisy.deviation
    )


def _reconstructed(random, noisy):
    shape = noisy.noise.shape
    k = frequencies(shape)
    radius, angle = np.hypot(k[-2], k[-1]), np.arctan2(k[-2], k[-1])
    kernel = gaussian_transfer(
        shape, [random.uniform(0, 0.7)] * (len(shape) - 2) + [between(random, 0.15, 1.2)] * 2
    )
    kernel = kernel * np.sqrt(radius + 0.01) / (1 + (radius / random.uniform(0.35, 0.8)) ** 8)
    turn, parts = np.pi / 2 * field(random, shape, 35), []
    for noise in noisy.noise, noisy.deviation * random.standard_normal(shape, "f4"):
        streaks = np.exp(between(random, 0.1, 1.3) * np.cos(2 * angle + random.uniform(0, 2 * np.pi)))
        part = filtered(noise, kernel * streaks)
        parts.append(part * noisy.noise.std() / part.std())
    return noisy._replace(noise=np.cos(turn) * parts[0] + np.sin(turn) * parts[1])


def patterned(random, noisy):
    """With offsets of rows or columns, a ripple of interference, or warm pixels."""
    shape, sigma, kind = noisy.noise.shape, noisy.noise.std(), random.random()
    if kind < 0.55:
        lines = [1 if k == len(shape) - 1 - (kind < 0.2) else n for k, n in enumerate(shape)]
        pattern = random.uniform(0.1, 0.9) * random.standard_normal(lines)
    elif kind < 0.85:
        rate, angle = random.uniform(0.9, 3), random.uniform(0, np.pi)
        y, x = np.ogrid[: shape[-2], : shape[-1]]
        phase = random.uniform(0, 2 * np.pi, (*shape[:-2], 1, 1))
        pattern = random.uniform(0.2, 1) * np.sin(rate * (np.cos(angle) * x + np.sin(angle) * y) + phase)
    else:
        pattern = (random.random(shape) < between(random, 5e-4, 1e-2)) * random.uniform(2, 8, shape)
    return noisy._replace(noise=noisy.noise + sigma * pattern)


def clipped(random, noisy):
    """Cut off below, above or both, at times so far that most of the image is."""
    image = noisy.mean + noisy.noise
    # Subtracting a background leaves only the tops of the brightest objects.
    share = between(random, 0.005, 0.85) if random.random() < 0.75 else random.uniform(0.7, 0.98)
    low, high = np.quantile(image, [share, 1 - (1 - share) * between(random, 1e-4, 0.02)])
    if random.random() < 0.3:
        low, high = np.quantile(image, [0, 1 - share])
    deviation = np.maximum(np.broadcast_to(noisy.deviation, image.shape), 1e-6)
    deviation = deviation * (noisy.noise.std() / np.sqrt(np.mean(deviation**2)))

    def excess(limit):
        z = (noisy.mean - limit) / deviation
        return deviation * (z * special.ndtr(z) + np.exp(-np.minimum(z * z, 100) / 2) / np.sqrt(2 * np.pi))

    mean, image = low + excess(low) - excess(high), np.clip(image, low, high)
    # The formula is for Gaussian noise. What it misses for another is a function of the intensity.
    bins = np.minimum(((mean - mean.min()) / (np.ptp(mean) + 1e-9)) ** 0.5 * 12, 11).astype(int).ravel()
    counts = np.bincount(bins, minlength=12) + 1e-9
    centres, bias = (np.bincount(bins, each.ravel(), 12) / counts for each in (mean, image - mean))
    seen = counts > 1
    mean = mean + np.interp(mean, centres[seen], (bias * counts / (counts + 300))[seen])
    return Noisy(mean, image - mean, deviation)


def compressed(random, image):
    """A noisy picture after JPEG."""
    low, span, file = image.min(), np.ptp(image) * random.uniform(1, 2) + 1e-6, io.BytesIO()
    Image.fromarray(np.uint8((image - low) / span * 255 + 0.5)).save(
        file, "JPEG", quality=int(random.integers(35, 96))
    )
    return np.asarray(Image.open(file), "f4") / 255 * span + low


def exposed(random, clean, sigma, families):
    """`clean` with noise of one of the families, which map to their odds, and with its usual company."""
    odds = np.array(list(families.values()))
    family = list(families)[random.choice(len(odds), p=odds / odds.sum())]
    noisy = family(random, clean, sigma)
    for change, chance in (
        (uneven, 0.28),
        (correlated, 0.48 * (family not in (speckle, coherence) and noisy.noise.std() > 0)),
        (patterned, 0.08),
    ):
        if random.random() < chance:
            noisy = change(random, noisy)
    return clipped(random, noisy) if random.random() < 0.2 else noisy
