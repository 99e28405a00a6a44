"""Try the fitted diffusion on a small image, and judge how much of its change is safe to apply.

Few pixels leave the noise in doubt. What the stages remove is further evidence: noise is as strong as it was
read, even, and unrelated to what stays. Half of a change brings three quarters of its gain in squared error
if it is noise, and a quarter of its harm if it is detail.
"""

import math

import numpy as np

from ...models.fitted import coefficients
from .meter import Reading, layer

#: A sample of up to this many pixels is tried, unless it is narrower than any image of the fit.
LARGEST_TRIED, NARROWEST_TRIED = 40_000, 16

#: The least share that is applied.
LEAST_SHARE = 0.05


def judges(name: str) -> bool:
    """Whether a set of coefficients has the network that judges a trial."""
    return "trial.first.weight" in coefficients(name, "plane")


def safe_share(features: np.ndarray, name: str) -> float:
    """Return the share of the change to apply, from the `trial_features`."""
    stored = coefficients(name, "plane")
    hidden = layer(stored, "trial.second", layer(stored, "trial.first", features))
    return round(max(math.exp(min(layer(stored, "trial.last", hidden, True)[0], 0)), LEAST_SHARE), 3)


def trial_features(before: np.ndarray, after: np.ndarray, reading: Reading) -> np.ndarray:
    """Describe what the stages did to `(patch, row, column)`, whose holes are NaN.

    The numbers do not depend on the image's units or sign.
    """
    statistics, variances, known = reading.statistics, reading.variances, np.isfinite(before)
    order = np.argsort(statistics.levels, kind="stable")
    typical = float(np.average(np.log(variances), weights=statistics.weights))
    kept = np.where(known, after, np.mean(after[known]))
    change = np.where(known, before - kept, 0)
    removed = change / np.sqrt(np.interp(kept, statistics.levels[order], variances[order]))
    kept = (kept - kept.mean()) / math.exp(typical / 2)

    energy = np.mean(removed[known] ** 2) + 1e-6
    removed /= math.sqrt(energy)
    squares = removed * removed
    middle, *around = (_shifted(kept, *step) for step in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)))
    slope = (around[0] - around[1]) ** 2 + (around[2] - around[3]) ** 2
    bend, busy = 4 * middle - sum(around), np.log(slope + 0.02)
    own, local = _shifted(removed, 0, 0), np.log(_block_means(squares) + 0.02)
    along, across = (
        sorted(np.mean(own * _shifted(removed, *step)) for step in steps)
        for steps in (((0, 1), (1, 0)), ((1, 1), (1, -1)))
    )
    powers = [energy, np.mean(change**2) / math.exp(typical), np.mean(squares**2), squares.max()]
    powers += [np.mean(kept**2), slope.mean(), np.mean(bend**2)]
    flattest = [np.log(each / variances) for each in (statistics.flattest, statistics.finest)]
    features = [
        *np.log(np.add(powers, 1e-4)) / 2,
        np.mean(np.log(squares[known] + 0.02)),
        np.arcsinh(abs(np.mean(squares * removed))),
        *np.multiply(3, [*along, *across, _correlation(own, bend), _correlation(own * own, busy)]),
        *(local.std(), local.min() / 2, local.max(), busy.mean() / 2, busy.std()),
        math.log(known.sum() / 4096) / 2,
        math.log(reading.doubt + 0.02),
        *(np.mean(reading.logs) / 2, np.ptp(reading.logs) / 2, 3 * statistics.edginess),
        *(summary(each) / 2 for each in flattest for summary in (np.min, np.mean, np.max)),
        *2 * np.sort(reading.correlation),
    ]
    return np.r_[features, reading.summary].clip(-8, 8)


def _shifted(patches: np.ndarray, down: int, right: int) -> np.ndarray:
    """For each pixel that is not on the rim, its neighbour."""
    _, rows, columns = patches.shape
    return patches[:, 1 + down : rows - 1 + down, 1 + right : columns - 1 + right]


def _block_means(patches: np.ndarray, side: int = 4) -> np.ndarray:
    count, rows, columns = patches.shape
    whole = patches[:, : rows // side * side, : columns // side * side]
    return whole.reshape(count, rows // side, side, columns // side, side).mean(axis=(2, 4))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(np.mean(first * second) / math.sqrt(np.mean(first**2) * np.mean(second**2) + 1e-8))
