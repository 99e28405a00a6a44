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
from .fields import between

#: How many cells of each channel or frame are kept, by dimensions, and how many frames of a clip.
_CELLS, _FRAMES = {2: 250, 3: 700}, 4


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
        noisy, clean, options = self._sequence() if random.random() < 0.07 else self._image()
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
        return np.concatenate([row for t, call in calls for row in self._rows(recording, clean[:, t], *call)])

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

    def _sequence(self):
        if self.ndim == 2:
            return *self.clips.exposed()[:2], {"axes": "TYX", "temporal": True}
        random, example = self.random, self.images.example(1, self.random.random() < 0.35)
        volume, drift = example.channels[0].clean[:16, :48, :48], random.choice([0, 0, 1, 2])
        clean = np.array([np.roll(volume, drift * time, -1) for time in range(random.integers(2, 14))])
        noisy = clean + noises.white(random, clean, between(random, 0.5, 2)).noise
        return noisy, clean, {"axes": "TZYX", "spacing": example.spacing, "temporal": True}
