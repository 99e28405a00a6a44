"""The operation that solves a named PDE on one window of an image."""

import dataclasses
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np

from ..operation import Place, Poll, TileLimits
from .evolve import evolve, scratch_bytes
from .schedule import Schedule


@dataclass(frozen=True)
class Diffusion(Schedule):
    """An `Operation` that solves a named PDE by its schedule. Make one with `Diffusion.plan`."""

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        begun = count()
        return evolve(image, self, lambda: poll(next(begun) / len(self.stages)))[:, *place.core]

    def tile_limits(self) -> TileLimits:
        return TileLimits.of_sweep(len(self.spacing))

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        return scratch_bytes(shape, self)

    def stage_count(self) -> int:
        """Return 1 for a run with a data term, which needs the input throughout and cannot be split."""
        return 1 if self.fidelity.weight else len(self.stages)

    def part(self, start: int, stop: int) -> Self:
        return dataclasses.replace(self, stages=self.stages[start:stop])
