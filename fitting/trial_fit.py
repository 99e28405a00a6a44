"""Fit the network that judges a trial of the stages on a small image. Its twin is `trial.safe_share`."""

import math

import numpy as np
import torch
from torch import nn
from torch.nn.functional import dropout, silu

from napari_tensordiff.calibration.estimate import estimate
from napari_tensordiff.calibration.fitted.profile import fitted_diffusion
from napari_tensordiff.calibration.fitted.trial import LARGEST_TRIED, LEAST_SHARE, trial_features
from napari_tensordiff.calibration.pde.risk import patch_by_patch
from napari_tensordiff.calibration.screening import screen

from .batches import kept_rows
from .examples import Simulator
from .optimiser import Soap, descend, pace_at
from .readings import hard_kind

#: How many images one file holds, and the share of them that is smaller than 96².
_BATCH, _SMALL = 1000, 0.87

#: The further weight of the decibels by which a result is worse than its input.
HARM = 12.0

#: Against learning the examples by heart: the noise on the scaled features, and the dropout after them.
_JITTER, _DROPPED = 0.1, 0.1


class Judge(nn.Module):
    """From the features of a trial to the logarithm of the share of its change, before that is limited."""

    def __init__(self, features):
        super().__init__()
        self.first, self.second, self.last = nn.Linear(features, 64), nn.Linear(64, 32), nn.Linear(32, 1)
        self.last.bias.data[:] = -0.3

    def forward(self, features, dropped=0.0):
        return self.last(silu(self.second(dropout(silu(self.first(features)), dropped))))[:, 0]


def _row(simulator, name):
    """The features of a new image's trial, and how its squared error depends on the share of the change.

    With the last two numbers a and b, that error is 1 − 2 a share + b share² times the input's.
    """
    while True:
        exposure = simulator.exposure(kind=hard_kind(simulator.random))
        noisy, clean = (exposure.patches(image[0]) for image in (exposure.noisy, exposure.clean))
        if noisy.size > LARGEST_TRIED:
            continue
        noise, noisy = noisy - clean, noisy.astype(np.float64)
        screen(noisy, np.empty(0))
        found = estimate(noisy[None], (1, 1), False, [None], name)
        if found.typical[0]:
            break
    operation = fitted_diffusion(name, found.noise, found.profiles, (1, 1), False, 1)
    [result] = patch_by_patch(operation, noisy[None])
    known = np.isfinite(noisy)
    noise, removed = noise[known], (noisy - result)[known]
    error = np.mean(noise**2) + exposure.negligible[0]
    terms = np.mean(noise * removed) / error, np.mean(removed**2) / error
    return np.r_[trial_features(noisy, result, found.readings[0]), terms]


def simulated_trials(data, batches, name, folder):
    """They are kept in a folder, so that an interrupted fit has them."""

    def simulate(batch):
        simulator = Simulator(data, 2, [2, batch, 3], _SMALL)
        return np.float32([_row(simulator, name) for _ in range(_BATCH)])

    return kept_rows(folder / "trials", batches, simulate)


def lost(shares, terms):
    """The logarithm of the result's squared error over the input's."""
    return (1 - 2 * terms[:, 0] * shares + terms[:, 1] * shares.square()).clamp(min=1e-3).log()


def fit_judge(rows, steps):
    """Returns its tensors, named as in a set's file for planes."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    features, terms = torch.tensor(rows[:, :-2]), torch.tensor(rows[:, -2:])
    centre, spread, judge = features.mean(0), features.std(0) + 0.1, Judge(features.shape[1])
    features = (features - centre) / spread
    optimiser = Soap([{"params": judge.parameters(), "rate": 3e-3, "decay": 0.1}])
    for step in range(steps):
        chosen = torch.randint(len(rows), (512,))
        logs = judge(features[chosen] + _JITTER * torch.randn(len(chosen), len(centre)), _DROPPED)
        # The limits pass a tenth of the gradient, so that an example beyond them can still come back.
        limited = logs.clamp(math.log(LEAST_SHARE), 0)
        beyond = 0.1 * (logs - limited)
        loss = lost((limited + beyond - beyond.detach()).exp(), terms[chosen])
        loss = loss + HARM * torch.log1p(loss.relu()) + beyond.square()
        descend(loss.mean(), judge, optimiser, pace_at(step, steps))
    with torch.no_grad():  # the first layer takes over the scaling of the features
        judge.first.weight /= spread
        judge.first.bias -= judge.first.weight @ centre
    return {f"trial.{key}": value for key, value in judge.state_dict().items()}
