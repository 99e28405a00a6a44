"""Stable time steps."""

import math
from functools import cache

import numpy as np


def stable_step(form: str, bound: float, spacing: tuple[float, ...]) -> float:
    """The longest explicit step under which no mode changes sign; twice as long is still stable.

    It depends on the model's bound and not on the image, so all blocks share it.
    """
    if form in ("gaussian", "astrom"):  # every pixel stays a convex combination of its neighbours
        return 1 / (2 * bound * sum(step**-2 for step in spacing))
    return min(spacing) ** 2 / (4 * bound)


def equal_steps(duration: float, limit: float) -> np.ndarray:
    """Cut a duration into the fewest equal steps that are no longer than `limit`."""
    count = math.ceil(duration / limit - 1e-9)
    return np.full(count, duration / max(count, 1))


def fast_cycle(duration: float, limit: float) -> np.ndarray:
    """Steps of fast explicit diffusion (Grewenig, Weickert and Bruhn) for a symmetric operator.

    Half of them exceed `limit`, the longest stable step, but the cycle as a whole is stable. It covers
    `duration` in about √(3 duration / limit) steps.
    """
    return duration * _cycle_shares(math.ceil(math.sqrt(3 * duration / limit + 0.25) - 0.5))


@cache
def _cycle_shares(count: int) -> np.ndarray:
    roots = np.cos(np.pi * (2 * np.arange(count) + 1) / (4 * count + 2)) ** 2
    # Leja order keeps the partial products small; in float32, rounding errors would swamp any other.
    order = [0] if count else []
    while len(order) < count:
        order.append(int(np.abs(roots[:, None] - roots[order]).prod(axis=1).argmax()))
    return 1 / roots[order] / np.sum(1 / roots)
