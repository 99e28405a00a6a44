"""The small fitted functions that judge each box of a frame by a few numbers."""

from functools import cache

import numpy as np

from ..kernels.simd import Floats
from ..models.fitted import coefficients

#: The boxes in one matrix product. With many more, BLAS would start threads.
_BATCH = 256


def logarithms(values: np.ndarray) -> Floats:
    """To the base 2, of positive numbers: exact at powers of two, and a straight line between them."""
    out = np.asarray(values, np.float32).view(np.int32).astype(np.float32)
    out *= 2.0**-23
    out -= 127
    return out


@cache
def layers(name: str, function: str) -> list[tuple[Floats, Floats]]:
    stored = coefficients(name, "sequence")
    keys = sorted(
        key.removesuffix(".bias") for key in stored if key.startswith(function) and key.endswith(".bias")
    )
    return [
        (stored[f"{key}.weight"].astype(np.float32), stored[f"{key}.bias"][:, None].astype(np.float32))
        for key in keys
    ]


def judged(features: Floats, name: str, function: str) -> Floats:
    """A function's outputs for `(feature, *boxes)`, as `(output, *boxes)`. `name` is that of a set."""
    flat = features.reshape(len(features), -1)
    count = flat.shape[1]
    if count % _BATCH:
        flat = np.concatenate([flat, np.zeros((len(flat), -count % _BATCH), np.float32)], axis=1)
    values = flat.reshape(len(flat), -1, _BATCH).swapaxes(0, 1)
    for k, (weights, bias) in enumerate(layers(name, function)):
        values = weights @ (np.maximum(values, 0, out=values) if k else values)
        values += bias
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)[:, :count].reshape(-1, *features.shape[1:])


def logistic(values: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * values)
