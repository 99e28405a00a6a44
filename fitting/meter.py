"""The noise meter in a form that can be differentiated, and its fit. Its twin is `meter.read`."""

import math
from functools import cache

import numpy as np
import torch
from torch import nn
from torch.nn.functional import dropout, silu

from napari_tensordiff.calibration.fitted.statistics import BANDS, READINGS
from napari_tensordiff.calibration.fitted.windows import WINDOW_READINGS

from .misreading import OFFSETS
from .optimiser import Soap, descend, pace_at
from .readings import Readings

#: Against the decibels that a misreading loses: the weight of those by which the result is worse than the
#: input, in a small and in a large sample, by dimensions. It trades safety against gain on doubtful images.
HARM = {2: (6.0, 0.7), 3: (10.0, 2.0)}

#: The weight of the misreading itself.
MISFIT = 0.9

#: The overall feature that is half the logarithm of the number of blocks over 1000, and at most 0.
_BLOCK_COUNT = -5

#: Against learning the examples by heart: the noise on the overall features, and the dropout after them.
_JITTER, _DROPPED = 0.07, 0.12

#: The output that is added to the weighted mean of the readings. The others are their weights.
_CORRECTION = 3 * READINGS + 1


def _with_neighbours(rows):
    padded = torch.cat([rows[:, :1], rows, rows[:, -1:]], 1)
    return torch.cat([padded[:, :-2], rows, padded[:, 2:]], -1)


class Meter(nn.Module):
    """From the statistics to the log variance at each level, the correlation along each axis, and the
    logarithm of the expected error of the first."""

    def __init__(self, readings):
        super().__init__()
        (levels, blocks), (views, each) = readings.local.shape[1:], readings.window_local.shape[2:]
        overall = readings.overall.shape[1] + readings.window_overall.shape[1]
        self.first = nn.Linear(overall + levels * blocks + 2 * views * each, 96)
        self.second = nn.Linear(96, 64)
        self.correlation = nn.Linear(64, readings.correlation.shape[1])
        self.third = nn.Linear(64 + 4 * (blocks + views * each), 64)
        self.fourth = nn.Linear(64, 48)
        self.last = nn.Linear(48, _CORRECTION + 1 + 3 * views * WINDOW_READINGS)
        self.doubt = nn.Linear(64 + 48, 1)
        self.last.weight.data *= 0.1
        self.last.bias.data[_CORRECTION + 1 :] = -2

    def forward(self, overall, local, window_overall, window_local, dropped=0.0):
        block_logs, window_logs = local[..., :READINGS], window_local[..., :WINDOW_READINGS].flatten(2)
        blocks = torch.cat([0.4 * block_logs, local[..., READINGS:]], -1)
        windows = torch.cat([0.4 * window_logs, window_local[..., WINDOW_READINGS:].flatten(2)], -1)
        summary = [overall, 0.5 * blocks.flatten(1), window_overall, windows.mean(1), windows.amin(1)]
        summary = silu(self.second(dropout(silu(self.first(torch.cat(summary, 1))), dropped)))
        shared = torch.cat([blocks.mean(1), summary, windows.mean(1)], 1)[:, None]
        hidden = [_with_neighbours(blocks), shared.expand(-1, local.shape[1], -1), _with_neighbours(windows)]
        hidden = silu(self.fourth(silu(self.third(torch.cat(hidden, -1)))))
        out = self.last(hidden)
        weights = torch.cat([out[..., :_CORRECTION], out[..., _CORRECTION + 1 :]], -1).softmax(-1)
        readings = [_with_neighbours(block_logs), 0 * local[..., :1], _with_neighbours(window_logs)]
        logs = (weights * torch.cat(readings, -1)).sum(-1) + out[..., _CORRECTION]
        return logs, self.correlation(summary), self.doubt(torch.cat([summary, hidden.mean(1)], 1))[:, 0]


def cost(costs, errors):
    """The squared error of the result over that of the input, for errors of the log variance."""
    offsets = torch.tensor(OFFSETS)
    errors = errors.clamp(OFFSETS[0], OFFSETS[-1])
    above = torch.bucketize(errors, offsets).clamp(min=1)
    low, high = (costs.gather(2, each[..., None])[..., 0].log() for each in (above - 1, above))
    share = (errors - offsets[above - 1]) / (offsets[above] - offsets[above - 1])
    return torch.lerp(low, high, share).exp().sum(1)


def _harm_weight(batch):
    """It falls from the first of `HARM`, for 64 blocks or fewer, to the second, for a full sample.

    A large image with fine grain all over is far more often noisy than the simulator's mix suggests.
    """
    small, large = HARM[batch.correlation.shape[1]]
    smallness = (batch.overall[:, _BLOCK_COUNT] / (math.log(64 / 1000) / 2)).clamp(max=1)
    return large + (small - large) * smallness


def _loss(meter, batch):
    def jittered(values):
        return values + _JITTER * torch.randn_like(values)

    logs, correlation, doubt = meter(
        jittered(batch.overall), batch.local, jittered(batch.window_overall), batch.window_local, _DROPPED
    )
    misfit = ((logs - batch.logs).square() + 0.02**2).sqrt()
    lost = cost(batch.costs, logs - batch.logs).log()
    return (
        (lost + _harm_weight(batch) * torch.log1p(lost.relu())).mean()
        # Errors that no statistic could avoid must not outweigh the last few per cent of the rest.
        + MISFIT * torch.log1p(misfit).mean()
        + MISFIT * ((correlation - batch.correlation).square() + 0.05**2).sqrt().mean()
        + 0.05 * (doubt + misfit.detach().mean(1) / doubt.exp()).mean()
    )


def fit_meter(meter, readings, steps, rate):
    """Fit it in place. It takes a few minutes, so it has no checkpoints."""
    optimiser = Soap([{"params": meter.parameters(), "rate": rate, "decay": 0.05}])
    readings, ndim = Readings(*map(torch.tensor, readings)), readings.correlation.shape[1]
    for step in range(steps):
        chosen = torch.randint(len(readings.logs), (256,))
        batch = Readings(*(each[chosen] for each in readings))
        # Half of the examples with rows and columns exchanged.
        batch.overall[::2] = batch.overall[::2, _transposed(ndim, batch.overall.shape[1])]
        batch.correlation[::2] = batch.correlation[::2, [*range(ndim - 2), -1, -2]]
        descend(_loss(meter, batch), meter, optimiser, pace_at(step, steps))


@cache
def _transposed(ndim, count):
    """The order of `count` overall features for an image whose last two axes are exchanged."""
    sides = [len(set(BANDS[ndim]))] * ndim
    bands = np.arange(np.prod(sides)).reshape(sides).swapaxes(-1, -2).ravel()[1:] - 1
    spectra = np.add.outer(len(bands) * np.arange(count // len(bands)), bands).ravel()
    return torch.tensor([*spectra, *range(len(spectra), count)])
