"""The fitted diffusion in a form that can be differentiated."""

import math
from functools import cache, reduce

import numpy as np
import torch
from scipy import sparse
from torch import nn

from napari_tensordiff.calibration.fitted.profile import CODE_LENGTH
from napari_tensordiff.kernels.fitted.stencils import FILTERS, HIDDEN, LINKS, WINDOW
from napari_tensordiff.kernels.simd import LANES
from napari_tensordiff.solver.fitted.stage_weights import derivative_basis, vector_sizes

from . import lanes

#: How many numbers of the code also change the matrices.
_EXPERTS = 4


class Grid:
    """One level of the pyramid, and the ways to and from the next, whose pixels are this one's cells."""

    def __init__(self, shape, halved):
        ndim = len(shape)
        self.coarse = tuple(n // 2 if half else n for n, half in zip(shape, halved, strict=True))
        up, cells = (
            reduce(sparse.kron, map(line, shape, self.coarse, strict=True)).tocsr()
            for line in (_bilinear, _nearest)
        )
        up.eliminate_zeros()
        self.up, self.down = lanes.Resampling(up), lanes.Resampling(0.5 ** sum(halved) * up.T)
        corners, shares = np.zeros((up.shape[0], 2**ndim), np.intp), np.zeros((up.shape[0], 2**ndim), "f4")
        used = np.arange(2**ndim) < np.diff(up.indptr)[:, None]
        corners[used], shares[used] = up.indices, up.data
        links, inside = _neighbours(shape, LINKS[ndim])
        links = np.where(inside, links, np.arange(len(links))[:, None])
        cell = (cells @ np.arange(cells.shape[1])).astype(np.intp)[:, None].copy()
        window = _neighbours(self.coarse, WINDOW[ndim])[0]
        self.tables = lanes.Tables(np.ascontiguousarray(links), cell, corners, shares, window)


def _neighbours(shape, offsets):
    offsets = np.array(offsets)[:, [0, 2] if len(shape) == 2 else [0, 1, 2]]
    places = np.indices(shape).reshape(len(shape), -1, 1) + offsets.T[:, None]
    inside = ((places >= 0) & (places < np.reshape(shape, (-1, 1, 1)))).all(axis=0)
    return np.ascontiguousarray(np.ravel_multi_index(tuple(places), shape, mode="clip")), inside


def _nearest(fine, coarse):
    return sparse.csr_array(np.repeat(np.eye(coarse), fine // coarse, axis=0))


def _bilinear(fine, coarse):
    centres = (np.arange(fine) + 0.5) * coarse / fine - 0.5
    return sparse.csr_array(np.stack([np.interp(centres, np.arange(coarse), e) for e in np.eye(coarse)], 1))


@cache
def pyramid(shape, thick, depth):
    """Thick planes are never merged."""
    grids = []
    for _ in range(depth):
        grids.append(Grid(shape, (not thick, *[True] * (len(shape) - 1))))
        shape = grids[-1].coarse
    return grids


class Diffusion(nn.Module):
    """`levels` are those of the stages in the pyramid: down it, and up again."""

    def __init__(self, ndim, levels, features):
        super().__init__()
        self.ndim, self.levels = ndim, levels
        n, f, h = len(levels), FILTERS[ndim], HIDDEN[ndim]
        links, taps = len(LINKS[ndim]), len(WINDOW[ndim])
        window = 0.15 * torch.randn(n, taps, h) + 1 / taps
        window[:, taps // 2] += 0.4
        start = {
            "filters": torch.eye(f, links) + 0.12 * torch.randn(n, f, links),
            "into": torch.randn(n, h, f + h) * 0.6 / math.sqrt(f + h),
            "across": torch.randn(n, h, h) * 0.02,
            "window": window,
            "out": torch.randn(n, f, h) * 0.3 / math.sqrt(h),
        }
        self.matrices = nn.ParameterDict(
            {
                k: torch.stack([v] + [0.02 * torch.randn_like(v) for _ in range(_EXPERTS)], 1)
                for k, v in start.items()
            }
        )
        self.sizes = vector_sizes(ndim)
        self.first, self.second = nn.Linear(features, 96), nn.Linear(96, CODE_LENGTH)
        self.vectors = nn.Linear(CODE_LENGTH, n * sum(self.sizes.values()))
        self.vectors.weight.data *= 0.1
        self.vectors.bias.data *= 0
        self.register_buffer("basis", torch.tensor(derivative_basis(ndim), dtype=torch.float32))

    def code(self, features):
        return torch.tanh(self.second(nn.functional.silu(self.first(features))))

    def stages(self, code):
        """For each stage its coefficients, with the lanes last. Its twin is `stage_values`."""
        mixture = torch.cat([torch.ones(len(code), 1), code[:, :_EXPERTS]], 1)
        values = {k: v.permute(0, 2, 3, 1) @ mixture.T for k, v in self.matrices.items()}
        vectors = self.vectors(code).T.reshape(len(self.levels), -1, len(code))
        values |= zip(self.sizes, vectors.split(list(self.sizes.values()), 1), strict=True)
        gain = (values["gain"] + 0.45 * self.ndim * torch.tensor(self.levels)[:, None, None]).exp()
        unit = values["filters"] / values["filters"].norm(dim=2, keepdim=True)
        values["filters"] = torch.einsum("sfbl,bj->sfjl", unit * gain[:, :, None], self.basis)
        values["step"] = 5 / len(self.basis) * torch.sigmoid(values["step"] - 1) / gain**2
        values["own"] = (values["own"] - 2.5).exp()
        values["slope"] = 1.5 + values["slope"]
        values["pull"] = 0.02 + 0.3 * values["pull"]
        del values["gain"]
        return [
            dict(zip(values, each, strict=True))
            for each in zip(*(v.unbind() for v in values.values()), strict=True)
        ]

    def forward(self, noisy, known, variance, code, grids, sharing=None, start=None):
        """`noisy` and `known` are `(pixel, 1, lane)`. `variance` gives that of the noise for intensities.

        `sharing` is a matrix that averages the lanes which are channels of one image, and `start` the first
        state. It returns the image and the last state.
        """
        levels = self.levels
        masses, sums = [known], [noisy]
        for grid in grids:
            masses.append(grid.down(masses[-1]))
            sums.append(grid.down(sums[-1]))
        inverses = [1 / mass.clamp(min=1e-3) for mass in masses]
        data = [total * inverse for total, inverse in zip(sums, inverses, strict=True)]
        local = (sums[1] + grids[1].up(sums[2])) / (masses[1] + grids[1].up(masses[2])).clamp(min=1e-3)
        variances = [variance(local.detach())]
        for grid in grids[1:]:
            variances.append(grid.down(variances[-1]))
        precisions = [1 / each for each in variances]

        images, bases, states, at = list(data), list(data), {}, levels[0]
        for level, stage in zip(levels, self.stages(code), strict=True):
            grid, state = grids[level], states.get(level)
            if level > at:
                images[level] = bases[level] = grids[at].down(images[at] * masses[at]) * inverses[level]
            elif level < at:
                images[level] = images[level] + grid.up(images[at] - bases[at])
            if level != at:
                moved = grid.down(states[at]) if level > at else grids[at].up(states[at])
                state = moved if state is None else state + moved
            elif state is None:
                state = (
                    torch.zeros(len(precisions[level]), HIDDEN[self.ndim], LANES) if start is None else start
                )
            at, image = level, images[level]

            shared = None
            if sharing is not None:
                shared = torch.einsum("pil,oil->pol", state @ sharing, stage["across"])
            weights = (stage[name] for name in lanes.Weights._fields)
            change, states[level] = lanes.Stage.apply(
                grid.tables, masses[level], precisions[level], image, state, shared, *weights
            )
            images[level] = image - change * inverses[level] + stage["pull"] * (data[level] - image)
        return images[0], states[0]
