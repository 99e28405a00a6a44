"""The fitted part of the calibration: from a sample's statistics to its noise, and to its code."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from ...models.fitted import coefficients
from ...solver.fitted.diffusion import THICK
from .statistics import READINGS, Statistics

#: What a channel is to the others.
ALONE, INTENSITY, CHROMA, COUPLED = range(4)

#: A clean image was taught as one whose noise has this log variance, relative to its rough reading.
SILENT = -7.0

#: Planes further apart than this were not simulated.
_THICKEST = 8


class Reading(NamedTuple):
    statistics: Statistics
    logs: np.ndarray  #: of the variance at each of their levels, over their unit
    correlation: np.ndarray  #: of neighbours along each axis

    @property
    def variances(self) -> np.ndarray:
        return self.statistics.unit * np.exp(np.clip(self.logs, SILENT, 12))

    @property
    def silent(self) -> bool:
        """Whether all that varies is picture."""
        return bool(self.logs.max() < 0.7 * SILENT)


def _layer(stored: dict[str, np.ndarray], name: str, inputs: np.ndarray, linear: bool = False) -> np.ndarray:
    outputs = np.einsum("oi,...i->...o", stored[name + ".weight"], inputs) + stored[name + ".bias"]
    return outputs if linear else outputs * expit(outputs)


def read(statistics: Statistics, name: str, part: str) -> Reading:
    """The variance at each level is a weighted mean of the readings at and next to it, with a correction."""
    stored, local = coefficients(name, part), statistics.local
    inputs = np.column_stack([0.4 * local[:, :READINGS], local[:, READINGS:]])
    summary = _layer(stored, "meter.first", np.r_[statistics.overall, 0.5 * inputs.ravel()])
    summary = _layer(stored, "meter.second", summary)
    padded = np.pad(inputs, ((1, 1), (0, 0)), "edge")
    near = [padded[:-2], inputs, padded[2:]]
    out = np.column_stack([*near, np.tile(np.r_[inputs.mean(axis=0), summary], (len(inputs), 1))])
    out = _layer(
        stored, "meter.last", _layer(stored, "meter.fourth", _layer(stored, "meter.third", out)), True
    )
    readings = np.column_stack([each[:, :READINGS] / 0.4 for each in near])
    logs = np.sum(softmax(out[:, :-1], axis=1)[:, :-1] * readings, axis=1) + out[:, -1]
    return Reading(statistics, logs, _layer(stored, "meter.correlation", summary, True))


def features(noise: Reading | Sequence[float], role: int, thickness: float, count: int) -> np.ndarray:
    """The `count` numbers that a code is made from. Of a given noise, only its correlation is known."""
    told = not isinstance(noise, Reading)
    kind = [*np.eye(4)[role][1:], told, np.log(min(thickness, _THICKEST)), thickness >= THICK]
    if isinstance(noise, Reading):
        return np.r_[noise.statistics.overall, 0.4 * noise.logs, 2 * noise.correlation, kind]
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
    return tuple(np.tanh(_layer(stored, "second", _layer(stored, "first", summary), True)).round(6).tolist())
