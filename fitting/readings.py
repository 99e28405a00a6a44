"""The examples that the noise meter learns from: the statistics of a simulated image, and its true noise."""

from typing import NamedTuple

import numpy as np

from .examples import Simulator

#: How many images one file holds, by dimensions.
BATCH = {2: 1000, 3: 400}

#: By dimensions, the share of small images, in which noise is hardest to tell from detail.
_SMALL = {2: 0.7, 3: 0.6}

#: The share of those that are strips or slabs. The statistics mirror them, which makes any noise look coarse.
_NARROW = {2: 0.15, 3: 0.3}

#: The further shares of some kinds of scene. Sharp edges or fine detail all over are what hides noise best.
_FURTHER = {"drawing": 0.1, "pattern": 0.15, None: 0.75}


class Readings(NamedTuple):
    """Arrays with a row for each channel of an example. The first four are fields of its `Statistics`."""

    overall: np.ndarray
    local: np.ndarray
    window_overall: np.ndarray
    window_local: np.ndarray
    logs: np.ndarray
    correlation: np.ndarray
    costs: np.ndarray

    @classmethod
    def of(cls, channels):
        rows = [
            [*(getattr(c.statistics, name) for name in cls._fields[:4]), c.logs, c.correlation, c.costs]
            for c in channels
        ]
        return cls(*(np.array(column, "f4") for column in zip(*rows, strict=True)))

    @classmethod
    def joined(cls, parts):
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def simulated_readings(data, ndim, batches, folder):
    """Simulate some batches of images. They are kept in a folder, so that an interrupted fit has them."""
    parts = []
    for batch in range(batches):
        path = folder / f"readings-{ndim}d-{batch}.npz"
        if not path.exists():
            simulator = Simulator(data, ndim, [ndim, batch, 1], _SMALL[ndim], _NARROW[ndim])
            made = Readings.of(
                channel for _ in range(BATCH[ndim]) for channel in _example(simulator).channels
            )
            np.savez(path.with_suffix(".new.npz"), **made._asdict())
            path.with_suffix(".new.npz").replace(path)
        with np.load(path) as stored:
            parts.append(Readings(**stored))
    return Readings.joined(parts)


def _example(simulator):
    random, flat = simulator.random, simulator.ndim == 2
    thick = not flat and random.random() < 0.35
    if flat and random.random() < 0.05:
        return simulator.example(3)
    return simulator.example(1, thick, hard_kind(random))


def hard_kind(random):
    """A kind of scene that hides noise well, or mostly None for any kind."""
    return random.choice(list(_FURTHER), p=list(_FURTHER.values()))
