"""A small network with two hidden layers, for many boxes at once."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats
from ..unrolled import WIDTH, Array, product, steps, unrolled


@piece
def log2(value: float) -> np.float32:
    """Of a positive number: exact at powers of two, and a straight line between them."""
    return np.float32(np.float32(value).view(np.int32)) * np.float32(2.0**-23) - np.float32(127)


@kernel
def take_logarithms(values: Floats, offset: float) -> None:
    """Replace each of some flat values by the `log2` of it plus an offset."""
    for k in range(len(values)):
        values[k] = log2(values[k] + np.float32(offset))


@unrolled
def _layers(
    inputs: int, first: int, second: int, outputs: int, weights: Any, features: Array, held: Array, out: Array
) -> None:
    sizes = inputs, first, second, outputs
    for x in steps(features.shape[1]):
        for k in range(inputs):
            held[0][k * WIDTH] = features[k][x]
        for layer in range(3):
            source, shape = held[layer], (sizes[layer + 1], sizes[layer])
            for row, value in product(weights[2 * layer], source.vector, shape):
                value += weights[2 * layer + 1].start.number(row)
                if layer < 2:
                    held[layer + 1][row * WIDTH] = value.at_least(0)
                else:
                    out[row][x] = value


@cache
def network(inputs: int, first: int, second: int, outputs: int) -> Callable[..., Any]:
    """The kernel for layers of these sizes. All but the first are multiples of 4 or 6."""

    def evaluate(weights: tuple[Floats, ...], features: Floats, held: Floats, out: Floats) -> None:
        """`weights` are each layer's flat matrix and its bias, and `held` has a row of vectors for each.
        The boxes lie along the rows of `features`, and fill whole vectors."""
        _layers(inputs, first, second, outputs, weights, features, held, out)

    evaluate.__qualname__ += f"{inputs}_{first}_{second}_{outputs}"
    return kernel(evaluate)
