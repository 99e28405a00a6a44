"""The part of a recipe for one channel or for coupled channels, and the filter that follows from it."""

import dataclasses
import math
from dataclasses import dataclass

from ..models import Fitted, Model
from ..models.base import checked_number
from ..solver.defects import Defects, Screened
from ..solver.fitted.diffusion import FittedDiffusion
from ..solver.motion.along_motion import AlongMotion
from ..solver.motion.frames import FrameByFrame, Ladder
from ..solver.motion.matching import NoiseFactors
from ..solver.motion.patches import Patches
from ..solver.operation import Operation, Unchanged
from ..solver.pde.diffusion import Diffusion
from ..solver.pde.schedule import Channel
from .fitted.profile import Profile, fitted_diffusion, noisy_channels
from .motion.sequence import Frames, NoiseLevel, event_code, expected_noise_factors, scaled, steady
from .noise import Noise

#: Where the noise changes from frame to frame, a named model is planned once for each of these powers of 4
#: times the typical variance.
_RUNGS = range(-3, 4)

#: `describe` lists the noise of at most this many channels.
_SHOWN = 8


@dataclass(frozen=True)
class Setting:
    """The parameters for one channel, or for channels that share a tensor.

    Attributes
    ----------
    model, time
        As for `diffuse`, at strength 1. The time of the fitted model is a factor on the strength.
    noise
        One for each channel. For RGB they are those of the opponent colours.
    reference
        The noise deviation at which the model's contrast applies. Gradients are scaled by reference
        over the local noise, which stabilises the variance.
    chroma_speed, chroma_gain
        For RGB: how much faster the two colour differences diffuse, and their weight in the tensor.
    time_weight
        In a temporal run without `frames`, time is an axis of the model's PDE, as in `diffuse`, and a frame
        is 1 / time_weight pixels from the next.
    profiles
        For the fitted model: each channel's measured noise curve and the numbers that adapt the model to it.
    defects
        For each channel, its padding value and its threshold for hot pixels; empty if there are none.
    frames
        What was measured on a sequence that is followed along its motion, or whose noise changes.
    one_filter
        Whether the fitted diffusion gives all channels one and the same filter, so that their ratios hold.
        A named model always does.
    dim_levels
        For each channel that holds few counts, the intensity below which an integer result is dithered.
    """

    model: Model | Fitted
    time: float
    noise: tuple[Noise, ...]
    reference: float
    chroma_speed: float | None = None
    chroma_gain: float | None = None
    time_weight: float | None = None
    profiles: tuple[Profile | None, ...] = ()
    defects: tuple[Defects, ...] = ()
    frames: Frames | None = None
    one_filter: bool = False
    dim_levels: tuple[float | None, ...] = ()

    def __post_init__(self) -> None:
        for name in "noise", "profiles", "defects", "dim_levels":
            object.__setattr__(self, name, tuple(getattr(self, name)))
            if len(getattr(self, name)) not in (0, len(self.noise)):
                raise ValueError(
                    f"{name} must have an entry for each of the {len(self.noise)} channel(s), or none"
                )
        for level in self.dim_levels:
            checked_number("dim_levels", 0 if level is None else level, -math.inf)
        if not isinstance(self.one_filter, bool) or (self.one_filter and self.colour):
            raise ValueError(f"one_filter must be true or false, and false for RGB, not {self.one_filter!r}")
        limits = {"chroma_speed": (0, 100), "chroma_gain": (0, 100), "time_weight": (0.01, 10)}
        given = {name: bounds for name, bounds in limits.items() if getattr(self, name) is not None}
        for name, (low, high) in {"time": (0, math.inf), "reference": (0, math.inf), **given}.items():
            object.__setattr__(self, name, checked_number(name, getattr(self, name), low, high))

    @property
    def colour(self) -> bool:
        """Whether the channels are RGB, which is denoised in opponent colours."""
        return self.chroma_speed is not None

    @property
    def factor(self) -> float:
        """The fitted model's factor on the strength: its time, and the share of its change that is safe."""
        return self.time * min((each.share for each in self.profiles if each), default=1)

    def operation(
        self,
        spacing: tuple[float, ...],
        strength: float = 1.0,
        remove_hot_pixels: bool = False,
        temporal: bool = False,
    ) -> Operation:
        """Return the filter for an image with this spacing, whose first axis is time if `temporal`."""
        run: Operation
        if not (strength * self.time and noisy_channels(self.noise, self.colour)):
            run = Unchanged(len(spacing))
        elif temporal and (self.frames or isinstance(self.model, Fitted)):
            run = self.along_motion(spacing[1:], strength)
        elif self.frames and not self.frames.grain:
            run = self.frame_by_frame(spacing, strength)
        elif isinstance(self.model, Fitted):
            run = self._fitted(spacing, self.factor * strength)
        else:
            weight = (self.time_weight or 1.0) if temporal else None
            run = dataclasses.replace(self, time_weight=weight)._diffusion(self.model, spacing, strength)
        return Screened(run, self.defects, self.colour, remove_hot_pixels) if any(self.defects) else run

    def frame_by_frame(self, spacing: tuple[float, ...], strength: float = 1.0) -> FrameByFrame:
        """Return the filter that denoises each frame on its own, at that frame's level of noise."""
        fitted, frames = self._fitted(spacing, 1), self.frames
        smoother: FittedDiffusion | Ladder
        if isinstance(self.model, Fitted):
            strength *= self.factor
            smoother = self._fitted(spacing, max(strength, 1))
        else:
            rungs = {k: dataclasses.replace(self, noise=scaled(self.noise, 4.0**k)) for k in _RUNGS}
            smoother = Ladder(
                {k: each._diffusion(self.model, spacing, max(strength, 1)) for k, each in rungs.items()}
            )
        return FrameByFrame(
            fitted,
            smoother,
            NoiseLevel(fitted, frames.quiet) if frames and frames.quiet is not None else steady,
            min(strength, 1),
        )

    def along_motion(self, spacing: tuple[float, ...], strength: float = 1.0) -> AlongMotion:
        """Return the filter that also averages frames along the motion. `spacing` leaves out time."""
        usual = 1 / self.factor if isinstance(self.model, Fitted) else 1
        frames = self.frame_by_frame(spacing, min(strength, usual))
        stronger = self.frame_by_frame(spacing, strength).smoother if strength > usual else None
        known, name = self.frames or Frames(frames.fitted.coefficients), frames.fitted.coefficients
        noise_factors = NoiseFactors(
            *known.grain or expected_noise_factors(self.noise[0], Patches.of([64] * len(spacing), spacing))
        )
        codes = tuple(
            event_code(self.noise[each.channel], noise_factors, name) for each in frames.fitted.tunings
        )
        return AlongMotion(frames, spacing, noise_factors, codes, stronger)

    def following_motion(self, spacing: tuple[float, ...], coefficients: str) -> Setting:
        """Return this setting for a temporal run, assuming that the noise is independent between frames."""
        noise_factors = expected_noise_factors(self.noise[0], Patches.of([64] * len(spacing), spacing))
        return dataclasses.replace(self, frames=Frames(coefficients, noise_factors))

    def _fitted(self, spacing: tuple[float, ...], strength: float) -> FittedDiffusion:
        owner = self.model if isinstance(self.model, Fitted) else self.frames or Fitted()
        known = self.noise, self.profiles
        return fitted_diffusion(owner.coefficients, *known, spacing, self.colour, strength, self.one_filter)

    def _diffusion(self, model: Model, spacing: tuple[float, ...], strength: float) -> Diffusion:
        """Plan a named model's PDE. The first axis is time if there is a time weight."""
        if self.time_weight is not None:
            spacing = (1 / self.time_weight, *spacing[1:])
        colour = self.colour
        channels = tuple(self._channel(k, chroma=colour and k in (1, 2)) for k in range(len(self.noise)))
        diffusion = Diffusion.plan(model, self.time * strength, spacing, channels, opponent=colour, fast=True)
        return dataclasses.replace(diffusion, faint=model.scale < 0.6 * self.reference)

    def _channel(self, index: int, chroma: bool) -> Channel:
        """Derive from a channel's noise how it enters the structure tensor, and how fast it diffuses."""
        noise = self.noise[index]
        floor = max(noise.sigma**2, 0.1 * noise.gain**2)  # no light still means a chance of a photon
        if floor == 0:
            return Channel(gain=0, speed=0)
        coarse = 2.0 ** math.ceil(math.log2(512 * math.sqrt(floor)))
        gain, speed = (self.chroma_gain or 0, self.chroma_speed or 0) if chroma else (1, 1)
        centre = 0 if chroma else round(noise.offset / coarse) * coarse
        slope = noise.gain / floor
        return Channel(
            gain * self.reference**2 / floor, speed, slope, noise.offset, 0 if chroma else index, centre
        )

    def describe(self) -> dict[str, str]:
        """Names and values for people to read."""
        values = {field.name: getattr(self.model, field.name) for field in self.model.settings()}
        if isinstance(self.model, Fitted):
            values["coefficients"] = self.model.coefficients
        else:
            values |= {name: getattr(self, name) for name in ("time", "chroma_speed", "time_weight")}
        if self.frames:
            values["frames"] = (
                "along their motion" if self.frames.grain else "each with its own level of noise"
            )
        values["padding"] = next((each.padding for each in self.defects if each.padding is not None), None)
        values["hot pixels beyond"] = next((each.outlier for each in self.defects if each.outlier), None)
        shown = {k: v if isinstance(v, str) else f"{v:.4g}" for k, v in values.items() if v is not None}
        noise = "; ".join([*map(str, self.noise[:_SHOWN]), *["..."] * (len(self.noise) > _SHOWN)])
        return {"model": self.model.title, **shown, "noise": noise}
