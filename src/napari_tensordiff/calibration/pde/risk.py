"""Estimate the error of a named model's result (its risk) without the clean image.

The fitted diffusion serves as a pilot estimate of the clean image. The result that comes closest to it has
the least expected error, whatever the kind of noise.
"""

from collections.abc import Sequence

import numpy as np

from ...solver.operation import Operation, Place, never_stop

#: Pixels this close to a patch's edge are not scored; they have fewer neighbours than in the image.
_RIM = 2


def patch_by_patch(operation: Operation, patches: np.ndarray) -> np.ndarray:
    """Apply an operation to each of the patches `(channel, patch, *spatial)` as an image of its own."""
    alone = Place.alone(patches.shape[2:])
    return np.stack([operation.apply(patch, alone, never_stop) for patch in patches.swapaxes(0, 1)], axis=1)


class Risk:
    """Scores an operation by the mean squared distance of its result from that of the `pilot` operation.

    `patches` is `(channel, patch, *spatial)`, and `weights` has a factor for each channel.
    """

    def __init__(self, patches: np.ndarray, pilot: Operation, weights: Sequence[float]) -> None:
        inner = np.zeros(patches.shape, bool)
        inner[
            ..., *(slice(_RIM, -_RIM) if size > 6 * _RIM else slice(None) for size in patches.shape[2:])
        ] = True
        expected = patch_by_patch(pilot, patches)
        self._image, self._expected = side_by_side(patches, np.nan), side_by_side(expected, np.nan)
        self._scored = side_by_side(inner & np.isfinite(patches), False)
        self._weights = np.array(weights) / max(self._scored[0].sum(), 1)

    def __call__(self, operation: Operation) -> float:
        error = operation.apply(self._image, Place.alone(self._image.shape[1:]), never_stop) - self._expected
        return float(
            np.sum(self._weights * (error * error).sum(axis=tuple(range(1, error.ndim)), where=self._scored))
        )


def side_by_side(patches: np.ndarray, gap: float, columns: int = 1) -> np.ndarray:
    """Join patches into one image, with `columns` of the value `gap` after each.

    Nothing diffuses across a column of NaN, so one call then filters all patches separately.
    """
    padded = np.pad(patches, [(0, 0)] * (patches.ndim - 1) + [(0, columns)], constant_values=gap)
    return np.moveaxis(padded, 1, -2).reshape(len(patches), *patches.shape[2:-1], -1)
