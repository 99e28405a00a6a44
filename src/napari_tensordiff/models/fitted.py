"""The fitted diffusion, and the sets of coefficients that ship with the package."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

FOLDER = Path(__file__).parent / "coefficients"

#: The sets, oldest first. Recipes name them, so one that was released is never changed or removed.
SETS = ("2026a", "2026b")

#: Each set has a file for single planes, planes with coupled channels, volumes, and sequences.
PARTS = ("plane", "colour", "volume", "sequence")


@dataclass(frozen=True)
class Fitted:
    """A multiscale diffusion whose conductances were fitted offline, on simulated noise of many kinds.

    It is what "auto" and "fitted" mean. Given its conductances, the result is a linear filter of the input
    that keeps the mean: the fitted part decides where and how much to smooth, and outputs no intensity.

    Parameters
    ----------
    coefficients
        The name of a set of coefficients; by default the newest.
    """

    name: ClassVar[str] = "fitted"
    title: ClassVar[str] = "Fitted diffusion"
    #: About the width of its finest window, in pixels. It cannot be set.
    rho: ClassVar[float] = 1.0

    coefficients: str = SETS[-1]

    def __post_init__(self) -> None:
        if self.coefficients not in SETS:
            raise ValueError(
                f"coefficients {self.coefficients!r} are none of {', '.join(SETS)}; if a newer release "
                "made them, upgrade napari-tensordiff"
            )

    @classmethod
    def settings(cls) -> list[dataclasses.Field[Any]]:
        """It has no parameter to tune."""
        return []


@cache
def coefficients(name: str, part: str) -> dict[str, np.ndarray]:
    with np.load(FOLDER / f"{name}-{part}.npz") as stored:
        return {key: stored[key].astype(np.float64) for key in stored}
