"""What the package makes of simulated images: the features of some cells of each, and their true errors."""

import dataclasses
from dataclasses import dataclass

import numpy as np

import napari_tensordiff as td
from napari_tensordiff.regions import region_of
from napari_tensordiff.solver.colour import OPPONENT, mix
from napari_tensordiff.solver.defects import Screened, screened
from napari_tensordiff.solver.operation import Place, never_stop
from napari_tensordiff.solver.uncertainty.error_bars import ErrorBars
from napari_tensordiff.solver.uncertainty.predictor import Predictor
from napari_tensordiff.tasks.uncertainty import STRONGEST, uncertainty_job

from . import noises
from .clip_examples import ClipSimulator
from .examples import Simulator
from .fields import between, field

#: How many cells of each channel are kept, by dimensions, and how many frames of a clip share them.
_CELLS, _FRAMES = {2: 250, 3: 700}, 4

#: By dimensions, the odds of a sequence, a photograph with coarse noise, a component, and any image.
_ODDS = {2: (0.25, 0.1, 0.12, 0.53), 3: (0.07, 0, 0, 0.93)}

#: The share of lively clips among the sequences of planes.
_LIVELY = 0.55


@dataclass(frozen=True)
class Recording(Predictor):
    """A predictor that only notes what it is asked about."""

    calls: list

    def errors(self, before, after, core, level=1, left=None):
        self.calls.append((before, after, level, left))
        return np.zeros(before[:, *core].shape, "f4")


class ErrorSimulator:
    def __init__(self, data, ndim, seed, name):
        """`name` is that of the coefficients."""
        self.images, self.clips = Simulator(data, ndim, seed, 0.12), ClipSimulator(data, seed, name)
        self.random, self.ndim, self.name = self.images.random, ndim, name

    def rows(self):
        """For some cells of a new image: the features, the context, and a pixel's error over the noise."""
        random = self.random
        kinds = self._sequence, self._photograph, self._component, self._image
        noisy, clean, options = kinds[random.choice(4, p=_ODDS[self.ndim])]()
        if (choice := random.random()) < 0.2:
            options["strength"] = (
                max(random.uniform(-0.1, 1), 0) if choice < 0.1 else between(random, 1, STRONGEST)
            )
        recipe = td.calibrate(noisy, td.Fitted(self.name), **options)
        job = uncertainty_job(recipe, noisy.shape)
        [operation], noisy, clean = job.operations[:1], job.layout.stacked(noisy), job.layout.stacked(clean)
        if isinstance(operation, Screened):
            noisy, operation = (
                screened(noisy, operation.defects, operation.colour, False)[0],
                operation.operation,
            )
        if not isinstance(operation, ErrorBars) or np.nanmax(np.abs(noisy - clean)) < 1e-3:
            return self.rows()

        recording = Recording(operation.predictor.frames, operation.predictor.contexts, [])
        place, times = Place.alone(noisy.shape[1:]), [...]
        if recipe.temporal:
            first = random.integers(max(noisy.shape[1] - _FRAMES, 0) + 1)
            times = range(first, min(first + _FRAMES, noisy.shape[1]))
            place = dataclasses.replace(place, core=(slice(times.start, times.stop), *place.core[1:]))
        ErrorBars(operation.operation, recording).apply(noisy, place, never_stop)
        calls = zip(times, recording.calls, strict=True)
        rows = [row for t, call in calls for row in self._rows(recording, clean[:, t], *call)]
        return np.concatenate(rows)[:: len(times)]

    def _rows(self, predictor, clean, before, after, level, left):
        before, after, clean = map(predictor.as_planes, (before, after, clean))
        left = None if left is None else predictor.as_planes(left[None])[0]
        errors = predictor.frames.normalised(after) - predictor.frames.normalised(clean)
        found = predictor.cells(before, after, level, left)
        for cells, context, error in zip(found, predictor.contexts, errors, strict=True):
            z, y, x = self.random.integers(error.shape, size=(_CELLS[self.ndim], 3)).T
            relative = error[z, y, x] / np.sqrt(cells.variance[z, y // 2, x // 2])
            whole = region_of(cells.variance.shape[1:])
            features = np.array([cells.features(plane, whole) for plane in range(len(error))])
            features = features[z, :, y // 2 * whole[1].stop + x // 2]
            rows = np.column_stack([features, np.tile(context, (len(z), 1)), relative])
            yield rows[np.isfinite(relative)].astype("f4")

    def _image(self):
        """The noisy and the clean image, and the arguments for `calibrate`."""
        random, ndim = self.random, self.ndim
        count = random.choice([1, 2, 3], p=[0.88, 0.05, 0.07])
        example = self.images.example(count, random.random() < 0.35)
        noisy, clean = (np.array([getattr(c, name) for c in example.channels]) for name in ("noisy", "clean"))
        options = {
            "axes": "C" + "ZYX"[-ndim:],
            "spacing": example.spacing,
            "couple_channels": bool(count > 1),
        }
        if count == 3 and ndim == 2:
            mix(OPPONENT.T, noisy)
            mix(OPPONENT.T, clean)
            return np.moveaxis(noisy, 0, -1), np.moveaxis(clean, 0, -1), {"axes": "YXS"}
        if random.random() < 0.1 and all(np.ptp(c.logs) < 0.5 for c in example.channels):
            options["noise"] = [
                td.Noise(
                    np.sqrt(c.variances.mean()), correlation=tuple(np.clip(c.correlation, 0, 0.9).round(1))
                )
                for c in example.channels
            ]
        return noisy, clean, options

    def _photograph(self):
        """Coarse noise on fine texture is read low, and the simulator's photographs seldom have it.

        Those that leave the meter in doubt are preferred, so that their bars come out wide enough.
        """
        random, shape = self.random, (256, 256)
        while True:
            clean = 255 * self.images.scenes.photograph(shape, np.ones(2)).pixels
            noisy = clean + field(random, shape, between(random, 0.4, 1.1)) * between(random, 5, 35)
            [profile] = td.calibrate(noisy, td.Fitted(self.name)).settings[0].profiles
            if random.random() < 0.15 or (profile and profile.doubt > 0.5):
                return noisy, clean, {"axes": "YX"}

    def _component(self):
        """As a principal component of many channels: any picture, often faint, with a known white noise."""
        clean = self.images.exposure().clean[0] * np.float32(between(self.random, 0.1, 2))
        return clean + self.random.standard_normal(clean.shape, "f4"), clean, {"axes": "YX", "noise": 1.0}

    def _sequence(self):
        """A clip in which much happens, or an image that rests or drifts."""
        random, flat = self.random, self.ndim == 2
        if flat and random.random() < _LIVELY:
            return *self.clips.exposed()[:2], {"axes": "TYX", "temporal": True}
        exposure = self.images.exposure(1, random.random() < 0.35)
        image = exposure.clean[0][np.s_[:96, :96] if flat else np.s_[:16, :48, :48]]
        drift, count = random.choice([0, 0, 1, 2]), random.integers(2, 20 if flat else 14)
        clean = np.array([np.roll(image, drift * time, -1) for time in range(count)])
        noisy = clean + noises.white(random, clean, between(random, 0.5, 2)).noise
        return (
            noisy,
            clean,
            {"axes": "T" + "ZYX"[-self.ndim :], "spacing": exposure.spacing, "temporal": True},
        )
