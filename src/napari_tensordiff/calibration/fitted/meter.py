"""The fitted part of the calibration: from a sample's statistics to its noise, and to the stages' settings.

A later set of coefficients reads more statistics than an earlier one. Each layer takes as many of its inputs
as it has weights for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from ...models.fitted import coefficients
from ...solver.fitted.diffusion import THICK
from .statistics import READINGS, Statistics
from .windows import WINDOW_READINGS

#: What a channel is to the others.
ALONE, INTENSITY, CHROMA, COUPLED = range(4)

#: A clean image was taught as one whose noise has this log variance, relative to its rough reading.
SILENT = -7.0

#: How many of the `features`, at their start, the set 2026a lacks: the doubt and those of the windows.
WINDOW_FEATURES = 85

#: Planes further apart than this were not simulated.
_THICKEST = 8


class Reading(NamedTuple):
    statistics: Statistics
    logs: np.ndarray  #: of the variance at each of their levels, over their unit
    correlation: np.ndarray  #: of neighbours along each axis
    #: The expected error of `logs`. Where it is large the meter reads low, as that does less harm.
    doubt: float = 0.0
    summary: np.ndarray = np.empty(0)  #: what the meter has made of the whole sample

    @property
    def variances(self) -> np.ndarray:
        return self.statistics.unit * np.exp(np.clip(self.logs, SILENT, 12))

    @property
    def silent(self) -> bool:
        """Whether all that varies is picture, without much doubt."""
        return bool(self.logs.max() + self.doubt < 0.7 * SILENT)


def layer(stored: dict[str, np.ndarray], name: str, inputs: np.ndarray, linear: bool = False) -> np.ndarray:
    """Apply a stored layer of a network, with its activation unless it is `linear`."""
    weight = stored[name + ".weight"]
    outputs = np.einsum("oi,...i->...o", weight, inputs[..., : weight.shape[1]]) + stored[name + ".bias"]
    return outputs if linear else outputs * expit(outputs)


def _with_neighbours(rows: np.ndarray) -> np.ndarray:
    """Each level's row between those of the levels below and above it."""
    padded = np.concatenate([rows[:1], rows, rows[-1:]])
    return np.concatenate([padded[:-2], rows, padded[2:]], axis=1)


def read(statistics: Statistics, name: str, part: str) -> Reading:
    """The variance at each level is a weighted mean of the readings at and next to it, with a correction."""
    stored, local, count = coefficients(name, part), statistics.local, len(statistics.levels)
    if "meter.first.weight" not in stored:  # the part for coupled channels shares the meter of single planes
        stored = coefficients(name, "plane")
    block_logs = local[:, :READINGS]
    window_logs, window_rest = (
        each.reshape(count, -1) for each in np.split(statistics.window_local, [WINDOW_READINGS], axis=2)
    )
    blocks = np.column_stack([0.4 * block_logs, local[:, READINGS:]])
    windows = np.column_stack([0.4 * window_logs, window_rest])
    overall = statistics.overall, 0.5 * blocks.ravel(), statistics.window_overall
    summary = np.concatenate([*overall, windows.mean(axis=0), windows.min(axis=0)])
    summary = layer(stored, "meter.second", layer(stored, "meter.first", summary))
    shared = np.tile(np.r_[blocks.mean(axis=0), summary, windows.mean(axis=0)], (count, 1))
    hidden = np.column_stack([_with_neighbours(blocks), shared, _with_neighbours(windows)])
    hidden = layer(stored, "meter.fourth", layer(stored, "meter.third", hidden))
    out, correction = layer(stored, "meter.last", hidden, True), 3 * READINGS + 1
    weights = softmax(np.delete(out, correction, axis=1), axis=1)
    readings = np.column_stack([_with_neighbours(block_logs), np.zeros(count), _with_neighbours(window_logs)])
    logs = np.sum(weights * readings[:, : weights.shape[1]], axis=1) + out[:, correction]
    doubt = 0.0
    if "meter.doubt.weight" in stored:
        doubt = np.exp(min(layer(stored, "meter.doubt", np.r_[summary, hidden.mean(axis=0)], True)[0], 3))
    return Reading(statistics, logs, layer(stored, "meter.correlation", summary, True), float(doubt), summary)


def features(noise: Reading | Sequence[float], role: int, thickness: float, count: int) -> np.ndarray:
    """The `count` numbers that a code is made from. Of a given noise, only its correlation is known."""
    told = not isinstance(noise, Reading)
    kind = [*np.eye(4)[role][1:], told, np.log(min(thickness, _THICKEST)), thickness >= THICK]
    if isinstance(noise, Reading):
        windows = np.log(noise.doubt + 0.02) / 2 + 1, *noise.statistics.window_overall
        return np.r_[windows, noise.statistics.overall, 0.4 * noise.logs, 2 * noise.correlation, kind][
            -count:
        ]
    return np.r_[np.zeros(count - len(noise) - len(kind)), 2 * np.maximum(noise, 0), kind]


def code(
    noise: Reading | Sequence[float], role: int, thickness: float, name: str, part: str
) -> tuple[float, ...]:
    """The few numbers that set the stages' coefficients for one channel."""
    return coded(features(noise, role, thickness, feature_count(name, part)), name, part)


def feature_count(name: str, part: str) -> int:
    return coefficients(name, part)["first.weight"].shape[1]


def coded(summary: np.ndarray, name: str, part: str) -> tuple[float, ...]:
    stored = coefficients(name, part)
    return tuple(np.tanh(layer(stored, "second", layer(stored, "first", summary), True)).round(6).tolist())
