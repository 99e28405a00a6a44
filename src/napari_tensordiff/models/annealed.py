"""The log model with scales that change along the run."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .base import Model, Phase, checked_number
from .variational import TensorLog


class Fit(NamedTuple):
    """What benchmarks/fit_schedule.py prints for one kind of image."""

    contrast: float  #: in noise deviations
    duration: float
    schedule: tuple[Phase, ...]


class Chroma(NamedTuple):
    speed: float
    gain: float


#: By (dimensions, colour).
FITS = {
    (2, False): Fit(
        0.204,
        22.0,
        (
            Phase(0.152, 1.000, 0.390, 0.245),
            Phase(0.130, 0.471, 1.541, 0.453),
            Phase(0.155, 0.422, 1.749, 0.086),
            Phase(0.232, 0.363, 1.990, -0.243),
            Phase(0.331, 0.245, 1.990, -0.450),
        ),
    ),
    (2, True): Fit(
        0.353,
        12.0,
        (
            Phase(0.243, 1.000, 0.340, 0.166),
            Phase(0.207, 0.403, 0.708, 0.392),
            Phase(0.249, 0.328, 1.311, 0.151),
            Phase(0.301, 0.268, 1.770, -0.158),
        ),
    ),
    (3, False): Fit(
        0.288,
        5.0,
        (
            Phase(0.330, 1.000, 0.446, 0.209, 0.000),
            Phase(0.324, 0.722, 0.636, 0.142, 0.000),
            Phase(0.347, 0.416, 0.841, 0.014, 1.000),
        ),
    ),
}
CHROMA = Chroma(speed=4.95, gain=0.94)


def _fit(ndim: int, colour: bool) -> Fit:
    return FITS[ndim, colour and ndim == 2]


@dataclass(frozen=True)
class AnnealedLog(TensorLog):
    """The log model in a few phases, from a blurred gradient and a small window to the reverse.

    While noise is strong, a blurred gradient keeps it from steering its own smoothing. As it fades,
    the contrast falls and the window widens to follow faint lines. This is usually the best denoiser.

    Parameters
    ----------
    rho, epsilon
        As in `TensorLog`; each phase uses a multiple of them.
    schedule
        Rows of (share of the time, factor on epsilon, factor on rho, variance of the blur, factor on
        the second convolution). By default the fitted one for the kind of image.
    """

    name = "annealed"
    title = "Annealed log"

    schedule: tuple[Phase, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = Phase(1, 1e3, 10, 10, 10), Phase(0, 1e-3, 0, -0.5, 0)
        rows = (
            Phase(
                *(
                    checked_number("schedule", value, low, high)
                    for value, high, low in zip(Phase(*row), *limits, strict=True)
                )
            )
            for row in self.schedule
        )
        object.__setattr__(self, "schedule", tuple(rows))

    def fitted(self, ndim: int, colour: bool) -> Self:
        return dataclasses.replace(self, schedule=self.schedule or _fit(ndim, colour).schedule)

    def start_for(self, ndim: int, colour: bool) -> tuple[float, float]:
        return _fit(ndim, colour)[:2]

    def phases(self) -> tuple[Phase, ...]:
        return self.schedule

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return Model.potential(self, spectrum)
