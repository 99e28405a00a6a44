"""What the fitted diffusion needs to know of a channel besides its noise, and the operation made from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.fitted.pointwise import CURVE_POINTS
from ...models.base import checked_number
from ...solver.fitted.diffusion import FittedDiffusion, Geometry, Tuning
from ..noise import Noise
from . import meter
from .curve import extended

KINDS = ("plane", "colour", "volume", "slices")
CODE_LENGTH = 24

#: From this doubt on, the deviation of the noise is uncertain by a factor of about 1.4.
_DOUBTFUL = 0.7

#: Users are also told if less than this share of the change is applied.
_HELD_BACK = 0.7


@dataclass(frozen=True)
class Profile:
    """The part of a channel's calibration that only the fitted diffusion uses.

    Attributes
    ----------
    kind
        Of the image that was calibrated. For another kind, a code is made from the `Noise` alone.
    code
        The conditioning code: 24 numbers that adapt the stages' coefficients to this noise and texture.
    levels, factors
        At these intensities, the variance is that of the `Noise` times these. Both may be empty.
    doubt
        The expected error of the logarithm of the measured variance. It is 0 for a given noise.
    share
        Of the diffusion's change, the part that a trial on a small image found safe to apply.
    """

    kind: str
    code: tuple[float, ...]
    levels: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()
    doubt: float = 0.0
    share: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {self.kind!r}")
        if len(self.code) != CODE_LENGTH:
            raise ValueError(f"code must have {CODE_LENGTH} numbers, not {len(self.code)}")
        for name, *limits in ("code", -1, 1), ("levels", -math.inf, math.inf), ("factors", 1e-12, 1e12):
            object.__setattr__(
                self, name, tuple(checked_number(name, v, *limits) for v in getattr(self, name))
            )
        object.__setattr__(self, "doubt", checked_number("doubt", self.doubt, 0, 100))
        object.__setattr__(self, "share", checked_number("share", self.share, 0.001, 1))
        if len(self.levels) != len(self.factors) or len(self.levels) not in (0, CURVE_POINTS - 2):
            raise ValueError(f"levels and factors must each have {CURVE_POINTS - 2} numbers, or none")

    @property
    def cautious(self) -> bool:
        """Whether the image hardly tells noise from detail, so that less is removed on purpose."""
        return self.doubt > _DOUBTFUL or self.share < _HELD_BACK


def floored(noise: Noise, levels: np.ndarray) -> np.ndarray:
    """Return the noise variance at some intensities, where no light still means a chance of a photon."""
    return np.maximum(noise.variance(levels), 0.02 * noise.gain**2)


def curve(noise: Noise, profile: Profile | None) -> tuple[np.ndarray, np.ndarray]:
    """Return rising intensities, and the variance of the noise at each."""
    if profile and profile.levels:
        levels = np.array(profile.levels)
        return extended(levels, floored(noise, levels) * profile.factors)
    step = max(noise.sigma, abs(noise.gain))
    levels = noise.offset + step * np.array([-1e7, -1e3, -10, -1, -0.02, 0, 0.02, 1, 10, 1e2, 1e3, 1e7])
    return levels, floored(noise, levels)


def noisy_channels(noise: Sequence[Noise], colour: bool) -> list[int]:
    """Return the channels that diffuse. Colour differences do only if the intensity does."""
    channels = [k for k, each in enumerate(noise) if each.sigma or each.gain]
    return [k for k in channels if k < 3 and 0 in channels] if colour else channels


def role(channel: int, count: int, colour: bool) -> int:
    """Return a channel's role among `count` that diffuse together: alone, intensity, chroma or coupled."""
    if count == 1:
        return meter.ALONE
    return meter.COUPLED if not colour else meter.CHROMA if channel else meter.INTENSITY


def told_code(noise: Noise, role: int, geometry: Geometry, name: str, part: str) -> tuple[float, ...]:
    """Return the conditioning code for a noise that was given, or measured on another kind of image."""
    along = (0.0, 0.0, 0.0, *noise.correlation)[-len(geometry.order) :]
    return meter.code(
        [along[k] for k in geometry.order][-geometry.ndim :], role, geometry.thickness, name, part
    )


def fitted_diffusion(
    name: str,
    noise: Sequence[Noise],
    profiles: Sequence[Profile | None],
    spacing: Sequence[float],
    colour: bool,
    strength: float,
    one_filter: bool = False,
) -> FittedDiffusion:
    """Make the fitted diffusion of some channels, of which at least one has noise.

    Below a strength of 1, that share of the change is applied. Above, it multiplies the variance.
    """
    geometry, channels, tunings = Geometry.of(spacing), noisy_channels(noise, colour), []
    filters = 1 if one_filter else len(channels)
    for k in channels:
        profile = profiles[k] if profiles else None
        if profile and profile.kind == geometry.kind(filters):
            code = profile.code
        else:
            code = told_code(noise[k], role(k, filters, colour), geometry, name, geometry.part(filters))
        levels, variances = curve(noise[k], profile)
        tunings.append(
            Tuning(k, code, tuple(levels.tolist()), tuple((variances * max(strength, 1)).tolist()))
        )
    if one_filter:
        code = tuple(np.mean([each.code for each in tunings], axis=0).tolist())
        tunings = [each._replace(code=code) for each in tunings]
    return FittedDiffusion(name, geometry, tuple(tunings), len(noise), colour, min(strength, 1), one_filter)
