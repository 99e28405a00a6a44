"""A scene with noise, measured as `calibrate` measures an image."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_tensordiff.calibration.fitted.meter import ALONE, CHROMA, COUPLED, INTENSITY, SILENT
from napari_tensordiff.calibration.fitted.statistics import Statistics, blocks, measure, neighbour_correlation
from napari_tensordiff.calibration.sample import patch_boxes
from napari_tensordiff.calibration.screening import screen
from napari_tensordiff.solver.colour import OPPONENT, mix
from napari_tensordiff.solver.defects import find_padding

from . import noises, sampling
from .fields import between, field
from .misreading import misreading_costs
from .scenes import Scenes

ANY = {noises.white: 3, noises.photons: 4, noises.graded: 2, noises.speckle: 1, noises.single_photons: 0.4}
LIGHT = {noises.white: 1.2, noises.photons: 8, noises.graded: 0.8, noises.single_photons: 1.1}
MEDICAL = {noises.white: 5, noises.graded: 2, noises.rician: 2, noises.speckle: 1, noises.photons: 1}
MAGNITUDE = {noises.rician: 4, noises.graded: 1, noises.photons: 1}
COHERENT = {noises.coherence: 6, noises.speckle: 2.5, noises.white: 1, noises.graded: 0.5}
SOFT = {**ANY, noises.coherence: 1.2}

#: For each kind of scene: its odds in 2-D and in 3-D, the odds of plain white noise on it, the families
#: of its other noise, and the range of their deviations.
KINDS = {
    "photograph": (32, 5, 0.8, ANY, (0.008, 0.22)),
    "soft_photograph": (7, 2, 0.05, SOFT, (0.01, 0.45)),
    "fluorescence": (14, 0, 0.03, LIGHT, (0.01, 0.55)),
    "specimen": (22, 26, 0.03, LIGHT, (0.015, 0.7)),
    "beads": (4, 4, 0.2, LIGHT, (0.03, 0.25)),
    "anatomy": (7, 40, 0.3, MEDICAL, (0.008, 0.25)),
    "organs": (8, 10, 0.1, MEDICAL, (0.01, 0.25)),
    "layers": (5, 3, 0.05, COHERENT, (0.04, 0.4)),
    "drawing": (5, 5, 0.3, ANY, (0.004, 0.2)),
    "pattern": (9, 6, 0.5, ANY, (0.01, 0.3)),
    "clouds": (3, 5, 0.3, ANY, (0.02, 0.7)),
    "tissue": (0, 6, 0.1, MAGNITUDE, (0.01, 0.15)),
}

#: An error below this share of the range is as good as none, unless it is above this share of the noise's.
_NEGLIGIBLE, _OF_NOISE = 0.002, 0.05

#: The least deviation of the noise on a nearly clean image.
_FAINTEST = 0.001

#: The averaged micrographs have a faint noise of their own. Under less than this, it would be taught as
#: picture, so it is blurred away.
_HIDES_GRAIN = 0.03


@dataclass
class Channel:
    """In units in which the noise, or failing that a negligible error, has a variance of about 1."""

    noisy: np.ndarray
    clean: np.ndarray
    spots: np.ndarray | float
    role: int
    statistics: Statistics
    variances: np.ndarray  #: the true ones, at the statistics' levels
    correlation: np.ndarray  #: of neighbours along each axis
    costs: np.ndarray  #: of misreading the noise, as `misreading_costs` gives them

    @property
    def logs(self):
        """What the meter should read."""
        return _logs(self.variances, self.statistics)


@dataclass
class Example:
    channels: list[Channel]
    spacing: np.ndarray
    negligible: float  #: a squared error
    error: float = 0.2  #: the mean squared error lately reached on it


class Exposure(NamedTuple):
    """The channels of a simulated image, in the units of a `Channel`."""

    noisy: np.ndarray
    clean: np.ndarray
    spots: np.ndarray | float
    spacing: np.ndarray
    negligible: np.ndarray  #: for each channel, a squared error
    boxes: list[tuple[slice, ...]]  #: where the patches of its sample lie
    width: int  #: of the specimen, beside which the field may be empty

    def patches(self, channel):
        return np.stack([channel[box] for box in self.boxes])


class Simulator:
    def __init__(self, data, ndim, seed, small=0.2, narrow=0.0):
        """`small` is the share of images that are smaller than one and a half patches, and `narrow` the
        share of those that have only a few pixels along some axis."""
        self.random, self.ndim, self.small, self.narrow = np.random.default_rng(seed), ndim, small, narrow
        self.scenes = Scenes(data, self.random)

    def example(self, channels=1, thick=False, kind=None):
        """Three channels are RGB in 2-D. `thick` asks for planes that lie far apart."""
        while True:
            if made := _measured(self.exposure(channels, thick, kind)):
                return made

    def exposure(self, count=1, thick=False, kind=None):
        """The image of an `example`, before it is measured."""
        random, ndim = self.random, self.ndim
        small = random.random() < self.small
        narrow = small and self.narrow and random.random() < self.narrow
        shape, kept = sampling.strip(random, ndim) if narrow else (self._shape(small), None)
        spacing = np.ones(ndim)
        if ndim == 3:
            spacing[0] = between(random, 1.8, 8) if thick else max(random.uniform(0, 1.8), 1)
        colour = count == 3 and ndim == 2
        enlarged = random.random() < (0.02 if small else 0.07 * (ndim - 1))
        zoom = sampling.enlargement(random, shape) if enlarged else 1
        recorded = tuple(np.ceil(np.divide(shape, zoom)).astype(int).tolist())
        own = 2 if recorded[0] == 1 else ndim  # a slice that is repeated can be any picture
        odds = np.array([row[own - 2] for row in KINDS.values()], float)
        kind = "photograph" if colour else kind or random.choice(list(KINDS), p=odds / odds.sum())
        sharp = random.random() < (0.45 if small else 0.2 * (own == 2))
        if sharp and own == 2 and kind != "pattern" and random.random() < 0.45:
            kind = "photograph"
        pixels, spots = self._scene(kind, count, recorded[-own:], spacing[-own:], sharp, colour)
        pixels = pixels.reshape(count, *recorded)
        if ndim == 3 and random.random() < 0.15:  # a file's spacing is not always known
            spacing[0] = spacing[0] if thick else 1

        # A specimen may be a small part of its field, which the sample hardly meets.
        empty = count == 1 and not small and recorded == shape and random.random() < 0.06
        if empty:
            ground = np.full_like(pixels, np.quantile(pixels, random.uniform(0, 0.5)))
            pixels = np.concatenate([pixels, ground], axis=-1)
        # A large, sharp micrograph is seldom clean.
        crisp = sharp and (small or kind == "photograph")
        sigma = self._deviation(kind, 0.6 if crisp else 0.3 if kind == "pattern" else 0.2 if small else 0.04)
        if kind == "fluorescence" and sigma < _HIDES_GRAIN:
            pixels = ndimage.gaussian_filter(pixels, random.uniform(0.7, 1.2), axes=(-2, -1))
        negligible = (_NEGLIGIBLE * np.ptp(pixels, axis=tuple(range(1, ndim + 1)))) ** 2 + 1e-12
        if random.random() < (0.14 if small else 0.04):
            peaks = sampling.peaks(random, pixels.shape[1:]) * np.float32(sigma * between(random, 20, 3000))
            pixels, spots = pixels + np.multiply.outer(random.uniform(0.3, 1, count).astype("f4"), peaks), 0.0
        elif random.random() < 0.025:  # an empty field, or nearly
            pixels, spots = 0.3 + pixels * np.float32(sigma * between(random, 0.01, 2)), 0.0
        clean, noisy = self._exposed(kind, pixels, colour, sigma, sharp)
        if recorded != shape:
            (clean, noisy), spots = sampling.resized(random, np.stack([clean, noisy]), shape), 0.0
        if kept:  # the noise was filtered together with that of its surroundings
            clean, noisy, spots = clean[:, *map(slice, kept)].copy(), noisy[:, *map(slice, kept)].copy(), 0.0
        if colour:
            mix(OPPONENT, clean)
            mix(OPPONENT, noisy)
        noisy[:, self._holes(noisy.shape[1:])] = np.nan
        if np.isnan(noisy).all():
            return self.exposure(count, thick, kind)

        variance = np.nanmean((noisy - clean) ** 2, axis=tuple(range(1, ndim + 1)))
        negligible = np.where(variance > 1e-10, np.minimum(negligible, _OF_NOISE * variance), negligible)
        variance = variance + negligible
        if colour:
            variance[:], negligible[:] = variance.mean(), negligible.max()
        centre = clean.mean(axis=tuple(range(1, ndim + 1)), keepdims=True)
        unit = np.sqrt(variance).reshape(centre.shape)
        clean, noisy = (np.float32((image - centre) / unit) for image in (clean, noisy))

        cells = patch_boxes(noisy.shape[1:], math.inf)
        if empty:
            cells = [c for c in cells if c[-1].start >= shape[-1] or random.random() < 0.08]
        return Exposure(noisy, clean, spots, spacing, negligible / variance, cells, shape[-1])

    def _shape(self, small):
        random = self.random
        if not small:
            side = int(random.choice([64, 128, 192, 256], p=[0.03, 0.32, 0.53, 0.12]))
            return (side, side) if self.ndim == 2 else (32, 64, 64)
        longest = 95 if self.ndim == 2 else 47
        side = between(random, 18, longest)
        sides = np.clip(side * np.exp(random.normal(0, 0.2, 2)), 16, longest).astype(int).tolist()
        return (int(between(random, 3, 24)), *sides)[-self.ndim :]

    def _scene(self, kind, count, shape, spacing, sharp, colour):
        """The channels and their spots. A `sharp` scene has detail that is finer than its pixels."""
        random, least = self.random, (48, 48) if len(shape) == 2 else (12, 32, 32)
        factor = 1
        if sharp:
            cheap = len(shape) == 2 and (kind in ("photograph", "fluorescence") or max(shape) < 50)
            most = max(4, 220 // max(shape)) if kind == "photograph" else 4
            factor = int(between(random, 2, most + 1)) if cheap else 2
        fine = tuple(factor * n for n in shape)
        made = tuple(map(max, fine, least, strict=True))
        if colour and random.random() < 0.88:
            pixels, spots = self.scenes.colour(made)
        else:
            pixels, spots = self._channels(kind, count, made, spacing)
        part = tuple(map(slice, fine))
        if sharp:
            return sampling.reduced(random, pixels[:, *part], factor), 0.0
        return pixels[:, *part], spots[part] if np.ndim(spots) else spots

    def _deviation(self, kind, faint):
        """Of the noise. `faint` is the chance that the image is nearly clean."""
        random, (*_, families, (low, high)) = self.random, KINDS[kind]
        if random.random() < faint:
            return between(random, _FAINTEST, 0.03)
        if families is LIGHT and kind != "beads" and self.ndim == 2 and random.random() < 0.25:
            low = 0.1  # people denoise their dimmest images first
        if kind == "photograph" and random.random() < 0.4:
            low, high = 0.05, 0.2
        return between(random, low, high)

    def _channels(self, kind, count, shape, spacing):
        """Stains of one specimen share some of their structure, or none."""
        first, *others = (getattr(self.scenes, kind)(shape, spacing) for _ in range(count))
        shared = self.random.choice([0, self.random.random(), 1], count - 1, p=[0.25, 0.6, 0.15])
        pixels = [first.pixels] + [
            s * first.pixels + (1 - s) * o.pixels for s, o in zip(shared, others, strict=True)
        ]
        return np.stack(pixels).astype("f4"), first.spots

    def _exposed(self, kind, pixels, colour, sigma, sharp):
        """The expected and the noisy channels."""
        random = self.random
        *_, plain, families, _ = KINDS[kind]
        if kind != "fluorescence" and random.random() < (0.15 if kind == "drawing" else 0.04):
            pixels = np.round(pixels * 255) / 255 if random.random() < 0.7 else pixels
            return pixels, pixels.copy()
        if families is LIGHT and kind != "beads" and not sharp and random.random() < 0.15 + 4 * sigma:
            # The finer the pixels, the less light each gets. So the noisiest images are also the softest.
            width = random.uniform(0.6, 1.8 + sigma) + (self.ndim == 2) * 1.5 * sigma
            pixels = ndimage.gaussian_filter(pixels, width, axes=(-2, -1))
        if random.random() < max(plain, 0.3 * (sharp or pixels.max() > 5)):
            parts = [noises.white(random, channel, sigma) for channel in pixels]
        elif colour:  # one camera: the same kind of noise in each channel
            stacked = noises.exposed(random, np.concatenate(pixels), sigma, families)
            parts = [
                noises.Noisy(*pair, 0) for pair in zip(*(np.split(a, 3) for a in stacked[:2]), strict=True)
            ]
        else:
            sigmas = sigma * np.exp(random.normal(0, 0.6 * (len(pixels) > 1), len(pixels)))
            parts = [noises.exposed(random, *each, families) for each in zip(pixels, sigmas, strict=True)]
        clean = np.stack([part.mean for part in parts]).astype("f4")
        noisy = clean + np.stack([part.noise for part in parts]).astype("f4")
        if pixels.ndim == 3 and not colour and random.random() < 0.03:
            noisy = np.stack([noises.compressed(random, channel) for channel in noisy])
        elif random.random() < 0.12:
            step = np.float32(np.std(noisy - clean) * between(random, 0.2, 2.8) + 1e-6)
            noisy = np.round(noisy / step) * step
        else:  # rounding must not leave a clipped region uneven
            noisy = np.round(noisy * np.float32(2**16)) / np.float32(2**16)
        return clean, noisy

    def _holes(self, shape):
        random, choice = self.random, self.random.random()
        if choice < 0.03:
            return random.random(shape) < between(random, 0.002, 0.1)
        if choice < 0.06:
            return field(random, shape, between(random, 4, 25)) > random.uniform(0.5, 1.5)
        return np.zeros(shape, bool)


def _measured(exposure):
    """The example, or None if a channel clearly has no noise."""
    noisy, clean, spots, spacing, negligible, _, width = exposure
    count, ndim, channels = len(noisy), len(spacing), []
    colour = count == 3 and ndim == 2
    for k in range(count):
        role = (CHROMA if k else INTENSITY) if colour else COUPLED if count > 1 else ALONE
        sample, truth = exposure.patches(noisy[k]), exposure.patches(clean[k])
        noise = sample - truth  # before screening, which takes sharp peaks out of the sample
        if not colour and (padding := screen(sample, np.empty(0))[0].padding) is not None:
            noisy[k][find_padding(noisy[k] == padding, range(ndim))] = np.nan
        if not (statistics := measure(sample, exposure.patches(noisy[0]) if role == CHROMA else None)):
            return None
        noise = np.where(np.isfinite(sample), noise, 0)
        known = blocks(np.isfinite(sample)).mean(axis=-1).ravel()
        variances = statistics.shares @ (blocks(noise**2).mean(axis=-1).ravel() / np.maximum(known, 0.5))
        pair = [np.ascontiguousarray(image[k, ..., :width]) for image in (noisy, clean)]
        read = statistics.unit * np.exp(_logs(variances, statistics))
        costs = misreading_costs(truth, noise, statistics, read, negligible[k])
        statistics, clear = statistics._replace(shares=None), spots * _stands_out(*pair, spots)
        correlation = neighbour_correlation(noise)
        channels.append(Channel(*pair, clear, role, statistics, variances, correlation, costs))
    return Example(channels, spacing, float(np.mean(negligible)))


def _logs(variances, statistics):
    return np.maximum(np.log(variances / statistics.unit + 1e-30), SILENT).astype("f4")


def _stands_out(noisy, clean, spots):
    """Whether the spots can be told from the noise. To keep fainter ones would be to keep noise."""
    if not np.any(spots):
        return False
    inside = (spots > 0.5) & np.isfinite(noisy)
    if inside.sum() < 20:
        return False
    detail = clean - ndimage.gaussian_filter(clean, 4)
    peak = np.quantile(detail[inside], 0.97 if clean.ndim == 2 else 0.993)
    error = (noisy - clean)[inside]
    # Single counts have long tails, and then stand out more than the spots.
    return bool(peak > 1.3 * error.std() and np.mean(error**4) < 8 * error.var() ** 2)
