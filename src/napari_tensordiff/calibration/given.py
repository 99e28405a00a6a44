"""Check the `noise=` argument, and spread it over the channels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.layout import Layout
from .noise import Noise

#: What `noise=` takes: a standard deviation or a model, for all channels or one for each.
NoiseLike = float | Noise | Sequence[float | Noise] | None


def given_noise(noise: NoiseLike, layout: Layout) -> list[list[float | Noise | None]]:
    """Return the given noise as a list for each group of channels, with None where it is to be measured."""
    count = layout.groups * layout.channels
    values: list[Any] = np.array(noise, object).ravel().tolist() if np.iterable(noise) else [noise] * count
    if len(values) != count:
        raise ValueError(f"noise needs one value, or one for each of the {count} channels, not {len(values)}")
    if noise is not None:
        values = [_checked(value, layout) for value in values]
        if layout.size("S") == 4:  # alpha has no noise, so it stays as it is
            values[3::4] = [0.0] * len(values[3::4])
    return [values[k : k + layout.channels] for k in range(0, count, layout.channels)]


def _checked(value: float | Noise, layout: Layout) -> float | Noise:
    if not isinstance(value, Noise):
        return Noise(value).sigma
    space = len(layout.by_frame().spatial)
    if value.correlation and len(value.correlation) not in (space, len(layout.spatial)):
        raise ValueError(f"noise correlation needs {space} values, one for each axis of space that diffuses")
    return dataclasses.replace(value, correlation=value.correlation[-space:])
