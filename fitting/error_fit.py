"""Fit the networks behind `uncertainty`: one for planes and one for volumes."""

import logging

import numpy as np
import torch
from torch import nn

from napari_tensordiff.kernels.uncertainty.cells import FEATURES
from napari_tensordiff.models import fitted
from napari_tensordiff.solver.uncertainty.predictor import LAYERS, Context

from .batches import kept_rows
from .error_examples import ErrorSimulator
from .optimiser import Soap, descend, pace_at

#: For each network: the dimensions of its images, and how many a batch has.
KINDS = {"plane": (2, 250), "volume": (3, 50)}

#: Errors are taken to follow Student's t with these degrees of freedom. Under a Gaussian, the rare images
#: whose noise was misread would widen the bars of all others.
_FREEDOM, _FREEDOM_IN_SEQUENCES = 40.0, 6.0

#: The noise on the measured parts of the context. Their exact values would let single images be learnt.
_JITTER = {"correlation": 0.07, "least_correlation": 0.07, "plane_correlation": 0.07, "doubt": 0.06}


class Network(nn.ModuleList):
    """Every layer sees the context. Its twin is `predictor._judged`."""

    def __init__(self):
        sizes = zip(LAYERS[:-1], (*LAYERS[1:-1], 1), strict=True)
        super().__init__(nn.Linear(inputs + len(Context._fields), outputs) for inputs, outputs in sizes)

    def forward(self, features, context):
        for k, layer in enumerate(self):
            features = layer(torch.cat([features.relu() if k else features, context], 1))
        unapplied = context[:, Context._fields.index("unapplied")]
        return torch.hypot(features[:, 0].clamp(-8, 8).exp(), unapplied).log()


def simulated_rows(data, kind, batches, name, folder):
    """They are kept in a folder, so that an interrupted fit has them."""
    ndim, count = KINDS[kind]
    fitted.SETS = (*fitted.SETS, name)  # `Fitted` takes only the sets that it knows
    logging.getLogger("napari_tensordiff").setLevel(logging.ERROR)

    def simulate(batch):
        simulator = ErrorSimulator(data, ndim, [ndim, batch, 2], name)
        return np.concatenate([simulator.rows() for _ in range(count)])

    return kept_rows(folder / f"errors-{kind}", batches, simulate)


def fit_error_bars(rows, steps, path):
    """Fit a network on the rows of an `ErrorSimulator`, and write it as the package reads it."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    features, context, errors = torch.tensor(rows).split([FEATURES, len(Context._fields), 1], 1)
    centre, spread, network = features.mean(0), features.std(0) + 0.1, Network()
    features = (features - centre) / spread
    optimiser = Soap([{"params": network.parameters(), "rate": 6e-3, "decay": 0.02}])
    jitter = torch.tensor([_JITTER.get(name, 0.0) for name in Context._fields])
    temporal = Context._fields.index("temporal")
    for step in range(steps):
        chosen = torch.randint(len(rows), (2048,))
        logs = network(features[chosen], context[chosen] + jitter * torch.randn_like(context[chosen]))
        freedom = torch.where(context[chosen, temporal] > 0, _FREEDOM_IN_SEQUENCES, _FREEDOM)
        scaled = (errors[chosen, 0] / logs.exp()).square() / (freedom - 2)
        descend((logs + (freedom + 1) / 2 * scaled.log1p()).mean(), network, optimiser, pace_at(step, steps))
    with torch.no_grad():  # the first layer takes over the scaling of the features
        network[0].weight[:, :FEATURES] /= spread
        network[0].bias -= network[0].weight[:, :FEATURES] @ centre
    np.savez_compressed(path, **{key: value.numpy() for key, value in network.state_dict().items()})
