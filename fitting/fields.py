"""Random numbers, random fields and Fourier filters, from which scenes and noise are made."""

import numpy as np
from scipy import fft


def between(random, low, high):
    """A number whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def frequencies(shape):
    """Cycles a pixel along each axis of a real transform, shaped to broadcast."""
    lines = [fft.fftfreq(n) for n in shape[:-1]] + [fft.rfftfreq(shape[-1])]
    return np.meshgrid(*(line.astype("f4") for line in lines), indexing="ij", sparse=True)


def gaussian_transfer(shape, widths):
    widths = np.broadcast_to(widths, len(shape)).tolist()
    return np.exp(-2 * np.pi**2 * sum((k * w) ** 2 for k, w in zip(frequencies(shape), widths, strict=True)))


def filtered(image, transfer):
    return fft.irfftn(fft.rfftn(image.astype("f4")) * transfer, image.shape).astype("f4")


def blurred(image, widths):
    return filtered(image, gaussian_transfer(image.shape, widths))


def field(random, shape, widths):
    """A smooth random field of variance 1."""
    smooth = blurred(random.standard_normal(shape, "f4"), np.minimum(widths, np.divide(shape, 5)))
    return (smooth - smooth.mean()) / (smooth.std() + 1e-12)


def texture(random, shape, spacing):
    """A field of variance 1 with detail at every scale, as tissue has."""
    radius = np.sqrt(
        sum((k / step) ** 2 for k, step in zip(frequencies(shape), spacing.tolist(), strict=True))
    )
    slope = len(shape) / 2 + random.uniform(-0.6, 0.5)
    rough = filtered(random.standard_normal(shape, "f4"), (radius + between(random, 0.01, 0.08)) ** -slope)
    return (rough - rough.mean()) / rough.std()
