"""Estimate the principal components and the noise of many channels, by alternating between the two."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.simd import Floats
from ..fitted.profile import floored
from ..noise import Noise
from .components import MOST_COMPONENTS, binned, principal_components
from .noise import Spectrum, first_deviations, refined_noise, remove_spikes, unevenness
from .sample import ChannelSample

#: How often the noise is measured again, on the residual of the principal components.
_ROUNDS = 2

#: Until it is measured, the noise may have this many times its mean variance along some direction.
_MOST_UNEVEN = 3.0

#: Channels are copies or mixtures of each other if the others predict them to within this share of their
#: deviation.
_COPIES = 1e-4

#: This many components are kept beyond those that clearly hold signal. Up to this many channels keep all.
_BEYOND, _ALL_KEPT = 2, 12


class Analysis(NamedTuple):
    """The principal components and the noise of a sample of channels, which has been whitened."""

    sample: ChannelSample
    vectors: Floats  #: `(component, channel)`: the components that are worth denoising
    clear: int  #: how many of them clearly hold signal
    gains: np.ndarray  #: the noise has the variance 1 + gain × value
    spectrum: Spectrum

    @property
    def signal(self) -> Floats:
        """The vectors that clearly hold signal."""
        return self.vectors[: self.clear]


def analyse(
    sample: ChannelSample, spacing: Sequence[float], given: Sequence[Noise] | None, poll: Callable[[], object]
) -> Analysis | None:
    """Whiten a sample in place, and find its components. The noise is measured unless it is `given`.

    Channels that predict each other exactly have no noise of their own, and give None.
    """
    channels, (deviations, steps) = len(sample.values), first_deviations(sample)
    if np.median(deviations) < _COPIES and not given:
        return None
    gains = np.zeros(channels)
    if given:
        told = np.sqrt([floored(noise, mean) for noise, mean in zip(given, sample.means, strict=True)])
        gains, deviations = np.array([noise.gain for noise in given]) / told, told / sample.units
    sample.rescale(deviations)
    remove_spikes(sample, steps := steps / deviations)
    vectors, count = principal_components(binned(sample, spacing), peak=_MOST_UNEVEN)
    for _ in range(_ROUNDS):
        poll()
        spectrum = Spectrum.of(sample, signal := vectors[:count])
        if not given:
            deviations, gains = refined_noise(sample, signal, spectrum.along(signal), gains, steps)
            sample.rescale(deviations)
            gains, steps = gains / deviations, steps / deviations
        uneven, peak = unevenness(sample, gains, signal), spectrum.powers.max()
        vectors, count = principal_components(binned(sample, spacing), vectors, uneven, peak)
    kept = channels if channels <= _ALL_KEPT else min(count + _BEYOND, MOST_COMPONENTS)
    return Analysis(sample, vectors[:kept], count, gains, spectrum)
