"""The small fitted networks that judge each box of a frame by a few features."""

from functools import cache

import numpy as np

from ...kernels.motion.perceptron import network, take_logarithms
from ...kernels.simd import Floats
from ...kernels.unrolled import WIDTH
from ...models.fitted import coefficients
from ..plans import contiguous, empty, padded, zeros

_OUTPUTS = 6


def logarithms(values: np.ndarray, offset: float = 0.0) -> Floats:
    """Return log₂ of values plus an offset, linear between powers of two. It may overwrite the values."""
    values = contiguous(values)
    take_logarithms(values.reshape(-1), offset)
    return values


@cache
def layers(name: str, function: str) -> tuple[tuple[Floats, ...], int]:
    """Return a network's flat matrices and biases, padded to six outputs, and its true number of outputs."""
    stored = coefficients(name, "sequence")
    *hidden, matrix, bias = (
        stored[f"{function}.{k}.{part}"] for k in (0, 2, 4) for part in ("weight", "bias")
    )
    spare = 0, _OUTPUTS - len(bias)
    arrays = *hidden, np.pad(matrix, [spare, (0, 0)]), np.pad(bias, spare)
    return tuple(each.astype(np.float32).ravel() for each in arrays), len(bias)


def judged(features: Floats, name: str, function: str) -> Floats:
    """Evaluate the network `function` of the set `name`, from `(feature, *boxes)` to `(output, *boxes)`."""
    flat, (weights, outputs) = features.reshape(len(features), -1), layers(name, function)
    count, sizes = flat.shape[1], (len(flat), *map(len, weights[1::2]))
    if count % WIDTH:
        flat = padded(flat, [(0, 0), (0, -count % WIDTH)])
    out = empty((_OUTPUTS, flat.shape[1]))
    network(*sizes)(weights, flat, zeros(3 * max(sizes) * WIDTH).reshape(3, -1), out)
    return out[:outputs, :count].reshape(outputs, *features.shape[1:])


def logistic(values: Floats) -> Floats:
    half = np.float32(0.5)
    return half + half * np.tanh(half * values)
