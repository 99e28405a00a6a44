"""The components and the noise of a sample of many channels, each found with the help of the other."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.simd import Floats
from ..fitted.profile import floored
from ..noise import Noise
from .components import MOST_COMPONENTS, binned, principal_components
from .noise import Spectrum, first_deviations, refined_noise, unevenness
from .sample import ChannelSample

#: How often the noise is measured again on what the components leave.
_ROUNDS = 2

#: This many components are kept beyond those that clearly hold signal. Up to this many channels keep all.
_BEYOND, _ALL_KEPT = 2, 12


class Analysis(NamedTuple):
    """The sample is whitened: its units are the deviations of the noise at the channels' means."""

    sample: ChannelSample
    vectors: Floats  #: `(component, channel)`: those worth denoising
    clear: int  #: how many of them clearly hold signal
    gains: np.ndarray  #: the noise has the variance 1 + gain × value
    spectrum: Spectrum

    @property
    def signal(self) -> Floats:
        """The vectors that clearly hold signal."""
        return self.vectors[: self.clear]


def analyse(
    sample: ChannelSample, spacing: Sequence[float], given: Sequence[Noise] | None, poll: Callable[[], object]
) -> Analysis:
    """Whiten a sample in place. `given` is the noise of each channel, unless it is to be measured."""
    channels = len(sample.values)
    if given:
        deviations = np.sqrt([floored(noise, mean) for noise, mean in zip(given, sample.means, strict=True)])
        gains, steps = np.array([noise.gain for noise in given]) / deviations, np.zeros(channels)
        sample.rescale(deviations / sample.units)
    else:
        deviations, steps = first_deviations(sample)
        sample.rescale(deviations)
        gains, steps = np.zeros(channels), steps / deviations
    vectors, count = principal_components(binned(sample, spacing))
    for _ in range(1 if given else _ROUNDS):
        poll()
        if not given:
            deviations, gains = refined_noise(sample, vectors[:count], gains, steps)
            sample.rescale(deviations)
            gains, steps = gains / deviations, steps / deviations
        spectrum, uneven = Spectrum.of(sample, vectors[:count]), unevenness(sample, gains, vectors[:count])
        vectors, count = principal_components(binned(sample, spacing), vectors, uneven, spectrum.powers.max())
    kept = channels if channels <= _ALL_KEPT else min(count + _BEYOND, MOST_COMPONENTS)
    return Analysis(sample, vectors[:kept], count, gains, spectrum)
