"""Calibrate one group of an image's channels: sample it, measure its noise, and choose its setting."""

import dataclasses
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..backend.layout import Layout
from ..models import Fitted, Model
from ..models.annealed import CHROMA
from ..solver.defects import Defects, screened
from ..solver.motion.averaging import STAGES, radius
from ..solver.motion.patches import Patches
from ..solver.operation import Place, never_stop
from .channels.disguises import is_wrapped_phase
from .channels.one_filter import estimate_for_one_filter
from .counts import dim_levels
from .estimate import Estimate, estimate
from .fitted.trial import LARGEST_TRIED, NARROWEST_TRIED, judges, safe_share, trial_features
from .motion.sequence import (
    Frames,
    NoiseLevel,
    bounded_noise,
    changing_noise,
    expected_noise_factors,
    measured_noise_factors,
    scaled,
    tried_on_middle_frame,
    typical_frames,
)
from .noise import Noise
from .pde.risk import Risk, patch_by_patch
from .pde.search import first_guess, search
from .sample import patches_of, sample_clip, sample_frames, sample_patches
from .screening import screen
from .setting import Setting

#: The search runs on this many of the sampled pixels, by dimensions.
_SEARCH_PIXELS = {2: 140_000, 3: 200_000}

#: An outlier is at least this many deviations of the noise from its neighbours.
OUTLIER_DEVIATIONS = 6

#: Frames that are denoised alone are measured one by one only up to this many pixels, as each must then be
#: in memory as a whole.
_LARGEST_FRAME = 2**24

#: In frames of up to this many pixels, the meter cannot be sure of a noise with more than this correlation.
_SMALL_FRAME, _COARSE = 256**2, 0.3

#: What is removed may be this many times as strong as a given noise.
_MOST_REMOVED = 1.1

#: From this many deviations of the noise between two frames on, the change along the motion is checked.
_RESTLESS = 20

#: Below this many counts a pixel most patches have none, so their typical difference says nothing.
_SPARSE = 0.15

#: This many frames show how the noise differs from one to the next.
_CLIP_FRAMES = 5


class Request(NamedTuple):
    """What the caller asks of every group of channels."""

    model: Model | Fitted
    free_rho: bool  #: whether a named model's window is chosen too
    remove_hot_pixels: bool
    one_filter: bool = False  #: whether coupled channels get one and the same filter
    complex_pixels: bool = False  #: whether the channels are real and imaginary parts, in turns
    may_be_empty: bool = False  #: whether a channel without noise is no surprise, as among the colours of RGB

    @property
    def coefficients(self) -> str:
        """The name of the set of coefficients that measures the noise, also for a named model."""
        return (self.model if isinstance(self.model, Fitted) else Fitted()).coefficients


class _Draft(NamedTuple):
    """What is known after each step of the calibration."""

    patches: np.ndarray  #: the sample, as `(channel, patch, *space)`
    found: Estimate  #: the noise in it
    setting: Setting  #: of the fitted diffusion
    from_frames: bool = False  #: whether the noise was read from the differences between frames


@dataclass(frozen=True)
class Calibrator:
    """The steps that calibrate one group of channels. `given` has each channel's noise, if that is known."""

    source: Any
    layout: Layout
    group: int
    request: Request
    given: list[float | Noise | None]
    poll: Callable[[], object]  #: it is called often, and may raise to stop the calibration

    def setting(self) -> Setting:
        draft = self._tried(self._measured())
        self._report(draft)
        levels = dim_levels(draft.patches)
        draft = self._within_given_noise(draft)
        draft = self._with_level_of_each_frame(draft)
        draft = self._along_motion(draft)
        return dataclasses.replace(self._for_model(draft), dim_levels=levels)

    def _measured(self) -> _Draft:
        """Take a sample, find its defects, and measure its noise."""
        patches, constants = sample_patches(self.source, self.layout.by_frame(), self.group, self.poll)
        self._drop_alpha(patches)
        screenings = [screen(*each) for each in zip(patches, constants, strict=True)]  # it cleans the patches
        found = self._estimate(patches, self.given)
        between = self._between_frames(found) if self.given[0] is None and patches.size else None
        if between:
            found = self._estimate(patches, [between])
        setting = dataclasses.replace(self._fitted(found), defects=self._defects(screenings, found))
        return _Draft(patches, found, setting, between is not None)

    def _tried(self, draft: _Draft) -> _Draft:
        """Of a small grey image whose noise was measured, apply only the share of the change that is safe."""
        (patches, found, setting, from_frames), name = draft, self.request.coefficients
        measured = setting.reference and self.given[0] is None and not (from_frames or self.layout.temporal)
        plane = len(patches) == 1 and patches.ndim == 4 and min(patches.shape[2:]) >= NARROWEST_TRIED
        if not (measured and plane and patches.size <= LARGEST_TRIED and judges(name)):
            return draft
        [reading], [profile] = found.readings, found.profiles
        if not (reading and profile):
            return draft
        [result] = patch_by_patch(self._fitted(found).operation(self.layout.by_frame().spacing), patches)
        share = safe_share(trial_features(patches[0], result, reading), name)
        profiles = (dataclasses.replace(profile, share=share),)
        return _Draft(
            patches, found._replace(profiles=profiles), dataclasses.replace(setting, profiles=profiles)
        )

    def _report(self, draft: _Draft) -> None:
        """Warn of an image that will not come out as its owner expects."""
        log = logging.getLogger("napari_tensordiff")
        which = f"channel {self.group}" if self.layout.groups > 1 else "the image"
        empty = self.request.may_be_empty or (self.layout.groups > 1 and not draft.patches.size)
        if not draft.setting.reference and self.given[0] is None and not empty:
            log.warning(
                "Found no noise in %s, so it stays as it is. If it has some, give its level as noise.", which
            )
        if draft.found.cautious and not self.request.may_be_empty:
            log.warning(
                "Noise can hardly be told from detail in %s, so less is removed. If you know its level, give "
                "it as noise.",
                which,
            )
        if self.layout.channels == 1 and is_wrapped_phase(draft.patches[0]):
            log.warning(
                "It looks as if %s is a wrapped phase, whose jumps would be kept as edges. Denoise the "
                "complex image instead, magnitude * exp(1j * phase), and take the angle of the result.",
                which,
            )

    @property
    def _frame_pixels(self) -> int:
        return math.prod(self.layout.shape[k] for k in self.layout.by_frame().spatial)

    @property
    def _one_filter(self) -> bool:
        return self.request.one_filter and self.layout.channels > 1 and not self.layout.colour

    def _between_frames(self, found: Estimate) -> Noise | None:
        """Measure the noise of a grey sequence between its frames, where single ones leave it in doubt."""
        noise, shown = found.noise[0], bool(found.typical[0])
        doubtful = self._frame_pixels <= _SMALL_FRAME and max(noise.correlation, default=0) > _COARSE
        if (
            self.layout.size("T") == 1
            or self.layout.channels > 1
            or (shown and not doubtful and not found.cautious)
        ):
            return None
        [clip] = sample_clip(self.source, self.layout.along_time(), self.group, 4, self.poll)
        if shown and not found.cautious:
            return bounded_noise(noise, clip)
        changing = changing_noise(clip, self.layout.by_frame().spacing)
        return changing if changing.sigma or not shown else None

    def _within_given_noise(self, draft: _Draft) -> _Draft:
        """Keep the change down to a given noise. The stages alone would remove all that is obvious."""
        patches, found = draft.patches, draft.found
        if not found.understated or self.given[0] is None:
            return draft
        operation = self._fitted(found).operation(self.layout.by_frame().spacing)
        part = patches[:, :: math.ceil(patches.shape[1] / 16)]
        share = _allowed_share(part - patch_by_patch(operation, part), found)
        return draft._replace(setting=dataclasses.replace(draft.setting, time=share))

    def _defects(self, screenings: list[tuple[Defects, bool]], found: Estimate) -> tuple[Defects, ...]:
        defects = tuple(
            _beyond_noise(
                each, Noise(0) if self.layout.colour else noise, present or self.request.remove_hot_pixels
            )
            for (each, present), noise in zip(screenings, found.noise, strict=True)
        )
        return defects if any(defects) else ()

    def _drop_alpha(self, pixels: np.ndarray) -> None:
        """Zero the alpha channel, so that its edges are not taken for noise."""
        if self.layout.size("S") == 4:
            pixels[3::4] = 0

    def _estimate(self, patches: np.ndarray, given: list[float | Noise | None]) -> Estimate:
        spacing, name = self.layout.by_frame().spacing, self.request.coefficients
        if self._one_filter:
            return estimate_for_one_filter(patches, spacing, given, name, self.request.complex_pixels)
        return estimate(patches, spacing, self.layout.colour, given, name)

    def _fitted(self, found: Estimate) -> Setting:
        reference = math.sqrt(next((variance for variance in found.typical if variance), 0))
        chroma = 1.0 if self.layout.colour else None
        model = Fitted(self.request.coefficients)
        return Setting(
            model,
            1,
            found.noise,
            reference,
            chroma,
            chroma,
            profiles=found.profiles,
            one_filter=self._one_filter,
        )

    def _screened(self, image: np.ndarray, setting: Setting) -> np.ndarray:
        if not setting.defects:
            return image
        return screened(image, setting.defects, self.layout.colour, self.request.remove_hot_pixels)[0]

    def _with_level_of_each_frame(self, draft: _Draft) -> _Draft:
        """Add what it takes to measure each frame's noise, if that changes or the run is temporal."""
        layout, (patches, found, setting, from_frames) = self.layout.by_frame(), draft
        measured = setting.reference and self.given[0] is None and not from_frames
        fits = self.layout.temporal or self._frame_pixels <= _LARGEST_FRAME
        if not (measured and fits and layout.size("T") > 1):
            return draft
        frames = [
            self._screened(each, setting)
            for each in sample_frames(self.source, layout, self.group, self.poll)
        ]

        def readings(setting: Setting) -> np.ndarray:
            operation = setting.frame_by_frame(layout.spacing)
            return np.array(
                [NoiseLevel(operation.fitted).reading(operation.normalised(each)) for each in frames]
            )

        if (typical := typical_frames(read := readings(setting))) is not None:
            # A mixture of levels would look like one uneven noise, so only frames of one level are measured.
            cut = [[patches_of(channel, math.inf) for channel in each] for each in compress(frames, typical)]
            self._drop_alpha(alike := np.concatenate(cut, axis=1, dtype=np.float64))
            if (again := self._estimate(alike, self.given)).typical[0]:
                patches, found = alike, again
                setting = dataclasses.replace(self._fitted(found), defects=setting.defects)
            read = readings(setting)[typical]
        if (typical is not None or self.layout.temporal) and np.isfinite(read).any():
            setting = dataclasses.replace(
                setting, frames=Frames(self.request.coefficients, quiet=float(np.nanmedian(read)))
            )
        return _Draft(patches, found, setting)

    def _along_motion(self, draft: _Draft) -> _Draft:
        """In a temporal run, measure the noise that differs between aligned frames of a clip.

        For a named model, the sample becomes what averaging along the motion leaves of the clip.
        """
        found, setting = draft.found, draft.setting
        if not (setting.reference and self.layout.temporal):
            return draft
        name, spacing = self.request.coefficients, self.layout.by_frame().spacing
        named = not isinstance(self.request.model, Fitted)
        count = 2 * radius(STAGES) + 1 if named else _CLIP_FRAMES
        clip = sample_clip(self.source, self.layout, self.group, count, self.poll)
        clip = self._screened(clip, setting)
        operation = setting.along_motion(spacing)
        operation = dataclasses.replace(
            operation,
            noise_factors=expected_noise_factors(setting.noise[0], Patches.of(clip.shape[2:], spacing)),
        )
        sparse = found.typical[0] < _SPARSE * setting.noise[0].gain ** 2
        noise_factors = operation.noise_factors if sparse else measured_noise_factors(operation, clip)
        frames = Frames(name, noise_factors, setting.frames.quiet if setting.frames else None)
        setting = dataclasses.replace(setting, frames=frames)
        if not named:
            return draft._replace(setting=self._within_noise_along_motion(setting, clip, found))

        self.poll()
        removal = tried_on_middle_frame(setting.along_motion(spacing), clip)
        patches = np.array([patches_of(channel, math.inf) for channel in removal.averaged], np.float64)
        self._drop_alpha(patches)
        share = float(np.median(removal.scale))
        left = found._replace(
            noise=scaled(found.noise, share), typical=tuple(share * v for v in found.typical)
        )
        return _Draft(patches, left, setting)

    def _within_noise_along_motion(self, setting: Setting, clip: np.ndarray, found: Estimate) -> Setting:
        """Do less to frames that differ by far more than their noise, if more than that noise would go.

        A slightly wrong match of such frames is a large error.
        """
        with np.errstate(invalid="ignore"):
            changes = np.diff(clip[:, :2].astype(np.float64), axis=1)
        if _mean_square(changes) < _RESTLESS**2 * sum(found.typical):
            return setting
        self.poll()
        place, middle = Place.alone(clip.shape[1:]), slice(clip.shape[1] // 2, clip.shape[1] // 2 + 1)
        operation = dataclasses.replace(setting, time=1).along_motion(self.layout.by_frame().spacing)
        result = operation.apply(clip, dataclasses.replace(place, core=(middle, *place.core[1:])), never_stop)
        with np.errstate(invalid="ignore"):
            share = _allowed_share(clip[:, middle] - result, found) ** 2
        return dataclasses.replace(setting, time=min(setting.time, share))

    def _for_model(self, draft: _Draft) -> Setting:
        """The setting of the model that was asked for. A named one is tuned against the fitted diffusion."""
        model, fitted = self.request.model, draft.setting
        if isinstance(model, Fitted):
            return fitted
        return dataclasses.replace(
            self._named(model, draft.patches, draft.found, fitted.factor),
            noise=fitted.noise,
            defects=fitted.defects,
            frames=fitted.frames,
            profiles=fitted.profiles if fitted.frames else (),
            one_filter=fitted.one_filter,
        )

    def _named(self, model: Model, patches: np.ndarray, found: Estimate, share: float) -> Setting:
        """The setting with which a named model comes closest to a share of the fitted diffusion's change."""
        layout, pilot = self.layout.by_frame(), self._fitted(found)
        blank, ndim = Setting(model, 0, pilot.noise, pilot.reference), len(layout.spatial)
        if layout.colour:
            speed, gain = (1, 1) if model.prescribed else CHROMA
            blank = dataclasses.replace(blank, chroma_speed=speed, chroma_gain=gain)
        if not pilot.reference:
            return blank
        if not patches.size:
            return first_guess(model, blank, ndim)

        # Colours are scored in the image's units; measured channels each against their own noise.
        variances = found.typical
        weights = [1 / sum(variances) if layout.colour else v and 1 / (v * len(variances)) for v in variances]
        part = patches[:, : math.ceil(_SEARCH_PIXELS[ndim] / patches[0, 0].size)]
        risk = Risk(part, pilot.operation(layout.spacing, share), weights)

        def score(setting: Setting) -> float:
            self.poll()
            return risk(setting.operation(layout.spacing))

        return search(score, blank, model, ndim, self.request.free_rho)


def _allowed_share(removed: np.ndarray, found: Estimate) -> float:
    """Return the share of a change, given as `(channel, ...)`, that the noise accounts for."""
    allowed = _MOST_REMOVED**2 * sum(found.typical)
    return math.sqrt(allowed / max(_mean_square(removed), allowed))


def _mean_square(change: np.ndarray) -> float:
    """Return the mean square of `(channel, ...)` without its holes, summed over the channels."""
    known = np.isfinite(change)
    return float(np.sum(np.square(change[known], dtype=np.float64)) / max(known[0].sum(), 1))


def _beyond_noise(defects: Defects, noise: Noise, outliers: bool) -> Defects:
    if not outliers or defects.outlier is None:
        return Defects(defects.padding)
    outlier = max(defects.outlier, OUTLIER_DEVIATIONS * noise.sigma)
    return Defects(defects.padding, outlier, OUTLIER_DEVIATIONS**2 * noise.gain, noise.offset)
