"""Decide which channels show one scene. One with a signal of its own, such as a marker, stays apart."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...kernels.simd import Floats
from ..noise import Noise
from .analysis import Analysis, analyse
from .noise import residuals, unevenness
from .sample import ChannelSample

#: The fewest channels for a basis. People measure the colocalisation of fewer, so those stay apart.
FEWEST_CHANNELS = 6

#: A channel stays apart if more than this share of its signal is its own. For a faint one it is the second.
_OWN_SHARE, _OWN_SHARE_IF_FAINT = 0.05, 0.3

#: A channel's own signal is faint below this many times the noise's variance.
_FAINT = 0.1

#: All channels stay apart if together they have more than this share of own signal.
_POOLED_SHARE = 0.15

#: An image may be a panel of markers if more than this share of its channels stay apart.
_PANEL = 1 / 16

#: Structure is the covariance of pixels this far apart, less that at the second distance. Noise that is
#: correlated between neighbours has neither.
_NEAR, _FAR = 3, 9

#: Spots smaller than those distances are told from correlated noise by their skewness, from this value on.
_SKEWED = 0.15

#: The noise variance that is assumed in channels that predict another. With 0, chance would pass for
#: prediction.
_LEFT = 0.02

#: Evidence counts from this many standard errors.
_SIGNIFICANT = 4.0

#: How often the analysis is tried, each time without the channels that had a signal of their own.
_ATTEMPTS = 4

#: Two channels look alike if their signals correlate this strongly.
_ALIKE = 0.9


def one_scene(
    sample: ChannelSample,
    spacing: Sequence[float],
    given: Sequence[Noise] | None,
    poll: Callable[[], object],
    certain: bool = False,
    parts: int = 1,
) -> Analysis | None:
    """Analyse the channels that show one scene. Returns None if they are too few, or under half of all.

    `given` is the noise of each channel of the image. All stay if it is `certain` that they show one scene.
    A complex channel is two `parts` in a row, which stay together.
    """
    usable = len(sample.channels)
    for _ in range(_ATTEMPTS):
        sample = sample.of(np.bincount(sample.channels // parts)[sample.channels // parts] == parts)
        if len(sample.channels) < max(parts * (2 if certain else FEWEST_CHANNELS), usable / 2):
            return None
        found = analyse(sample, spacing, given and [given[k] for k in sample.channels], poll)
        if certain or not found:
            return found
        evidence = _Evidence(found)
        if not (own := evidence.own()).any():
            among_markers = usable - len(sample.channels) > _PANEL * usable
            return found if evidence.shared(among_markers) else None
        # Among markers, a channel that is too dim to show anything is one more marker.
        markers = own.sum() > evidence.involved.sum() / 3
        sample = sample.of(~own & evidence.involved if markers else ~own)
    return None


class _Evidence:
    """How much signal each channel shares with the others and how much it has alone, in noise variances."""

    def __init__(self, found: Analysis) -> None:
        sample, self.vectors = found.sample, found.signal.astype(float)
        pixels, shape = int(sample.known.sum()), sample.known.shape
        components = found.signal @ sample.rows
        self.powers = np.maximum(np.einsum("kp,kp->k", components, components) / pixels - 1, 1e-3)
        self.signal = self.powers @ self.vectors**2
        #: The channels in which the components show. Spread over thousands, they show clearly in none.
        least = _SIGNIFICANT**2 * (len(self.vectors) + 2) / pixels
        self.involved = self.signal > min(least, self.signal.mean() / 2)
        #: Where photons are sparse: what two of them add to a covariance, and the factor on a skew's error.
        self.coincidence, self.tails = found.gains**2 / pixels / 2, np.clip(found.gains / 3, 1, 2)
        self.structure = _structure(components.reshape(-1, *shape), pixels) @ self.vectors**2
        moments = [
            (_structure(rows, pixels), *_neighbours(rows, pixels))
            for rows in (each.rows.reshape(-1, *shape) for each in residuals(sample, found.signal))
        ]
        self.left, correlation, self.skew = np.concatenate(moments, axis=1)
        spread = 1 + 4 * max(float(np.median(correlation)), 0)
        self.error = spread * math.sqrt(unevenness(sample, found.gains, found.signal) / pixels)

    def own(self) -> np.ndarray:
        """Mark the channels that are nearly a component of their own, or whose residual shows structure."""
        # What the others cannot predict of a channel, if they have next to no noise.
        leverage = np.minimum(self.powers / (self.powers + _LEFT) @ self.vectors**2, 1 - 1e-12)
        unpredicted = _LEFT * leverage / (1 - leverage)
        alone = (np.sum(self.vectors**2, axis=0) > 0.5) & _too_much(unpredicted, self.signal)
        beyond_chance = self.left > _SIGNIFICANT * (self.error + self.coincidence)
        structured = _too_much(self.left, self.structure + self.left) & beyond_chance
        skewed = self.skew > np.maximum(_SKEWED, 2 * _SIGNIFICANT * self.error * self.tails)
        spotted = skewed & (_OWN_SHARE * self.signal < 1)
        return alone | structured | spotted

    def shared(self, among_markers: bool) -> bool:
        """Whether enough channels take part in the components, and those are nearly all that they show.

        Markers of one tissue are never quite independent. So channels that are left over from a panel of them
        get no benefit of the doubt, and must have few components.
        """
        count, left = len(self.left), self.left.sum()
        if among_markers and len(self.vectors) > max(count / 3, 3):
            return False
        chance = 0 if among_markers else _SIGNIFICANT * self.error * math.sqrt(count)
        enough = self.involved.sum() >= FEWEST_CHANNELS
        return bool(enough and left < max(_POOLED_SHARE * (self.structure.sum() + left), chance))


def _too_much(own: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Mark the channels whose `own` signal is too large a share of their whole `signal`."""
    return own > np.where(own > _FAINT, _OWN_SHARE, _OWN_SHARE_IF_FAINT) * signal


def _covariances(first: Floats, second: Floats, lag: int, pixels: int) -> np.ndarray:
    """Return each channel's covariance in `first` with `second`, `lag` pixels away.

    It is the mean over the two longest axes of the patches.
    """
    found = []
    for axis in (2 + np.argsort(first.shape[2:])[-2:]).tolist():
        a, b = np.moveaxis(first, axis, 2), np.moveaxis(second, axis, 2)
        if (length := a.shape[2]) > lag:
            sums = np.sum(a[:, :, lag:] * b[:, :, :-lag], axis=tuple(range(1, a.ndim)), dtype=float)
            found.append(sums / pixels * length / (length - lag))
    return np.mean(found, axis=0) if found else np.zeros(len(first))


def _structure(channels: Floats, pixels: int) -> np.ndarray:
    """Estimate the variance of each channel's signal, from the covariance of pixels a few apart."""
    near, far = (_covariances(channels, channels, lag, pixels) for lag in (_NEAR, _FAR))
    return near - far


def _neighbours(channels: Floats, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of neighbours, and that of a pixel with its neighbour's square (a skewness).

    Outliers are clipped first.
    """
    bounded = np.clip(channels, -6, 6)
    bounded -= bounded.mean(axis=tuple(range(1, channels.ndim)), keepdims=True)
    return _covariances(bounded, bounded, 1, pixels), _covariances(bounded, bounded**2, 1, pixels)


def look_alike(sample: ChannelSample) -> bool:
    """Whether two of a few channels show nearly the same detail, as those of a ratio do."""
    pixels, covariances = int(sample.known.sum()), np.zeros((len(sample.values),) * 2)
    for k, channel in enumerate(sample.values):
        near, far = (_covariances(sample.values, channel[None], lag, pixels) for lag in (2, _FAR))
        covariances[k] = near - far
    covariances = (covariances + covariances.T) / 2
    clear = np.flatnonzero(np.diag(covariances) > 2 * _SIGNIFICANT / math.sqrt(max(pixels, 1)))
    deviations = np.sqrt(np.diag(covariances)[clear])
    return bool(
        (np.triu(covariances[np.ix_(clear, clear)] / np.outer(deviations, deviations), 1) > _ALIKE).any()
    )
