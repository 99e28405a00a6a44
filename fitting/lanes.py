"""A stage of the diffusion and its gradient, on `(pixel, channel, lane)` tensors with one example a lane.

Every example has coefficients of its own, and the layers are narrow. Made of PyTorch's own operations, a
step takes many times as long, and the length of the fit is what limits the quality.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numba
import numpy as np
import torch

from napari_tensordiff.kernels.fitted.stage import CEILING, FLOOR, STEEPEST
from napari_tensordiff.kernels.fitted.stencils import FILTERS, HIDDEN, LINKS, WINDOW
from napari_tensordiff.kernels.simd import LANES
from napari_tensordiff.kernels.unrolled import steps, total, unrolled

#: Vector registers, besides the one that holds a weight.
_REGISTERS = 15

_unrolled = partial(unrolled, lanes=LANES)


class Weights(NamedTuple):
    filters: torch.Tensor  #: (filter, link)
    into: torch.Tensor  #: (hidden, filter + hidden)
    window: torch.Tensor  #: (tap, hidden)
    bias: torch.Tensor
    out: torch.Tensor  #: (filter, hidden)
    gate: torch.Tensor
    slope: torch.Tensor
    step: torch.Tensor
    own: torch.Tensor


class Tables(NamedTuple):
    """Which pixels and cells of a level lie next to each other."""

    links: np.ndarray  #: for each pixel its neighbours, or itself where there is none
    cell: np.ndarray  #: for each pixel
    corners: np.ndarray  #: for each pixel the cells that it is interpolated from, and
    shares: np.ndarray  #: their weights
    window: np.ndarray  #: for each cell its neighbours


class Fields(NamedTuple):
    """What a stage reads and writes, in the order in which it does."""

    image: torch.Tensor
    state: torch.Tensor
    energy: torch.Tensor
    logs: torch.Tensor
    mixed: torch.Tensor
    hidden: torch.Tensor
    conductance: torch.Tensor
    change: torch.Tensor


def _get(row, count):
    return [row[k * LANES] for k in range(count)]


def _put(row, values):
    for k, value in enumerate(values):
        row[k * LANES] = value


def _add(row, values):
    for k, value in enumerate(values):
        row[k * LANES] += value


def _product(weight, inputs, outputs):
    """Σ weight(o, i) × inputs[i] for each output o, a few at a time so that they stay in registers."""
    size = min(_REGISTERS - len(inputs), 4) if len(inputs) < _REGISTERS - 2 else 8
    for first in range(0, outputs, size):
        chosen = range(first, min(first + size, outputs))
        sums = [weight(o, 0) * inputs[0] for o in chosen]
        for i, value in enumerate(inputs[1:], 1):
            sums = [weight(o, i) * value + so_far for o, so_far in zip(chosen, sums, strict=True)]
        yield from sums


def _times(matrix, inputs, outputs):
    return list(_product(lambda o, i: matrix[o, i][0], inputs, outputs))


def _transposed_times(matrix, inputs, outputs):
    return list(_product(lambda o, i: matrix[i, o][0], inputs, outputs))


def _add_outer(matrix, *pairs):
    for o in range(len(pairs[0][0])):
        for i in range(len(pairs[0][1])):
            matrix[o, i][0] = sum((left[o] * right[i] for left, right in pairs), matrix[o, i][0])


class _Links:
    """The links of one pixel."""

    def __init__(self, tables, mass, p, count):
        self.p, self.others = p, [tables.links[p].index(j) for j in range(count)]
        self.weights = [mass[other][0].at_most(mass[p][0]) for other in self.others]

    def differences(self, image):
        return [w * (image[q][0] - image[self.p][0]) for q, w in zip(self.others, self.weights, strict=True)]

    def spread(self, flux, image):
        """The adjoint of `differences`, added to an image."""
        flux = [w * value for w, value in zip(self.weights, flux, strict=True)]
        for other, value in zip(self.others, flux, strict=True):
            image[other][0] += value
        image[self.p][0] -= total(flux)


@cache
def _kernels(ndim):
    """The forward pass, and the backward one, in which `d` and `dw` collect the slopes of `f` and `w`."""
    count, taps, filters, hidden = len(LINKS[ndim]), len(WINDOW[ndim]), FILTERS[ndim], HIDDEN[ndim]

    def responses(t, w, f, mass, p):
        links = _Links(t, mass, p, count)
        differences = links.differences(f.image)
        return links, differences, _times(w.filters, differences, filters)

    def corners(t, p):
        return [(t.corners[p].index(k), t.shares[p].number(k)) for k in range(2**ndim)]

    def interpolated(t, p, cells, channels):
        around = corners(t, p)
        return [total(share * cells[c, k][0] for c, share in around) for k in range(channels)]

    @_unrolled
    def forward(t, w, f, mass, precision, pooled):
        for p in steps(mass.shape[0], 1):
            _add(f.energy[t.cell[p].index(0)], [r * r for r in responses(t, w, f, mass, p)[2]])
        for c in steps(precision.shape[0], 1):
            logs = [0.25 * (e * precision[c][0] * pooled + FLOOR).log2() for e in _get(f.energy[c], filters)]
            _put(f.logs[c], logs)
            _add(f.mixed[c], _times(w.into, logs + _get(f.state[c], hidden), hidden))
        for c in steps(precision.shape[0], 1):
            near = [f.mixed[t.window[c].index(j)] for j in range(taps)]
            sums = (
                sum((w.window[j, k][0] * near[j][k * LANES] for j in range(taps)), w.bias[k][0])
                for k in range(hidden)
            )
            _put(f.hidden[c], (value.at_least(0).at_most(CEILING) for value in sums))
            for k, value in enumerate(_times(w.out, _get(f.hidden[c], hidden), filters)):
                closed = value + w.gate[k][0] + w.slope[k][0] * f.logs[c, k][0]
                f.conductance[c, k][0] = 1 / (1 + closed.at_most(STEEPEST).at_least(-STEEPEST).exp2())
        for p in steps(mass.shape[0], 1):
            links, _, r = responses(t, w, f, mass, p)
            g, [scale] = interpolated(t, p, f.conductance, filters), interpolated(t, p, precision, 1)
            flux = [
                w.step[k][0] * g[k] * r[k] / (1 + w.own[k][0] * scale * r[k] * r[k]) for k in range(filters)
            ]
            links.spread(_transposed_times(w.filters, flux, count), f.change)

    @_unrolled
    def backward(t, w, f, mass, precision, pooled, dw, d):
        for p in steps(mass.shape[0], 1):
            links, differences, r = responses(t, w, f, mass, p)
            g, [scale] = interpolated(t, p, f.conductance, filters), interpolated(t, p, precision, 1)
            slopes, flux, dr, dg = links.differences(d.change), [], [], []
            for k, dflux in enumerate(_times(w.filters, slopes, filters)):
                energy = scale * r[k] * r[k]
                inverse = 1 / (1 + w.own[k][0] * energy)
                flux.append(w.step[k][0] * g[k] * r[k] * inverse)
                dg.append(dflux * w.step[k][0] * r[k] * inverse)
                dr.append(dflux * w.step[k][0] * g[k] * inverse * (2 * inverse - 1))
                dw.step[k][0] += dflux * g[k] * r[k] * inverse
                dw.own[k][0] -= dflux * flux[k] * energy * inverse
            for c, share in corners(t, p):
                _add(d.conductance[c], (share * value for value in dg))
            _add_outer(dw.filters, (flux, slopes), (dr, differences))
            links.spread(_transposed_times(w.filters, dr, count), d.image)
        for c in steps(precision.shape[0], 1):
            pairs = zip(_get(d.conductance[c], filters), _get(f.conductance[c], filters), strict=True)
            closed = [g.if_less(1e-6, 0, dg * g * (g - 1) * math.log(2)) for dg, g in pairs]
            _add(dw.gate.start, closed)
            _add(dw.slope.start, (value * f.logs[c, k][0] for k, value in enumerate(closed)))
            _put(d.logs[c], (value * w.slope[k][0] for k, value in enumerate(closed)))
            _add_outer(dw.out, (closed, _get(f.hidden[c], hidden)))
            near = [t.window[c].index(j) for j in range(taps)]
            for k, value in enumerate(_transposed_times(w.out, closed, hidden)):
                slope = f.hidden[c, k][0].if_less(CEILING, value + d.hidden[c, k][0], 0)
                slope = f.hidden[c, k][0].if_less(1e-30, 0, slope)
                dw.bias[k][0] += slope
                for j, other in enumerate(near):
                    dw.window[j, k][0] += slope * f.mixed[other, k][0]
                    d.mixed[other, k][0] += slope * w.window[j, k][0]
        for c in steps(precision.shape[0], 2):  # two cells at once halve the stores
            inputs = [_get(f.logs[c + k], filters) + _get(f.state[c + k], hidden) for k in (0, 1)]
            _add_outer(dw.into, *((_get(d.mixed[c + k], hidden), inputs[k]) for k in (0, 1)))
        for c in steps(precision.shape[0], 1):
            slopes = _transposed_times(w.into, _get(d.mixed[c], hidden), filters + hidden)
            _put(d.state[c], slopes[filters:])
            scale = precision[c][0] * pooled
            for k, energy in enumerate(_get(f.energy[c], filters)):
                d.energy[c, k][0] = (
                    (slopes[k] + d.logs[c, k][0]) * (0.5 / math.log(2)) * scale / (energy * scale + FLOOR)
                )
        for p in steps(mass.shape[0], 1):
            links, differences, r = responses(t, w, f, mass, p)
            dr = [a * b for a, b in zip(r, _get(d.energy[t.cell[p].index(0)], filters), strict=True)]
            _add_outer(dw.filters, (dr, differences))
            links.spread(_transposed_times(w.filters, dr, count), d.image)

    return (
        numba.njit(lambda t, w, f, mass, precision, pooled: forward(t, w, f, mass, precision, pooled)),
        numba.njit(
            lambda t, w, f, mass, precision, pooled, dw, d: backward(t, w, f, mass, precision, pooled, dw, d)
        ),
    )


def _array(tensor):
    return tensor.detach().contiguous().numpy()


def _zeros(shape):
    """Zeros on a cache line, as PyTorch allocates them."""
    return torch.zeros(shape).numpy()


class Stage(torch.autograd.Function):
    """From an image and the cells' state to the image's change and the new state.

    `shared` is what coupled channels add to the cells' mixed features, or None.
    """

    @staticmethod
    def forward(context, tables, mass, precision, image, state, shared, *weights):
        w = Weights(*map(_array, weights))
        narrow, wide = ((len(precision), len(each), LANES) for each in (w.gate, w.bias))
        mixed = _zeros(wide) if shared is None else _array(shared).copy()
        made = _zeros(narrow), _zeros(narrow), mixed, _zeros(wide), _zeros(narrow), _zeros(image.shape)
        f = Fields(_array(image), _array(state), *made)
        context.kernels = _kernels(2 if tables.links.shape[1] == len(LINKS[2]) else 3)
        context.arguments = tables, w, f, _array(mass), _array(precision), len(precision) / len(mass)
        context.coupled = shared is not None
        context.kernels[0](*context.arguments)
        return torch.from_numpy(f.change), torch.from_numpy(f.hidden)

    @staticmethod
    def backward(context, change, hidden):
        _, w, f, *_ = context.arguments
        dw = Weights(*(_zeros(each.shape) for each in w))
        given = {"change": _array(change), "hidden": _array(hidden)}
        d = Fields(**given, **{k: _zeros(v.shape) for k, v in f._asdict().items() if k not in given})
        context.kernels[1](*context.arguments, dw, d)
        image, state, shared, *weights = map(torch.from_numpy, (d.image, d.state, d.mixed, *dw))
        return None, None, None, image, state, shared if context.coupled else None, *weights


@cache
def _sparse_kernel(channels):
    @_unrolled
    def add(source, j, share, target, k):
        _add(target[k], (share * value for value in _get(source[j], channels)))

    @numba.njit(_nrt=False)
    def multiply(starts, indices, values, x, out):
        for p in range(len(out)):
            for k in range(starts[p], starts[p + 1]):
                add(x, indices[k], values[k], out, p)

    return multiply


class Resampling:
    """A sparse matrix over the pixels."""

    def __init__(self, matrix):
        self.matrices = [
            (m.indptr.astype(np.intp), m.indices.astype(np.intp), m.data.astype("f4"))
            for m in (matrix.tocsr(), matrix.T.tocsr())
        ]

    def times(self, x, transposed):
        out = torch.zeros(len(self.matrices[transposed][0]) - 1, *x.shape[1:])
        _sparse_kernel(x.shape[1])(*self.matrices[transposed], _array(x), out.numpy())
        return out

    def __call__(self, x):
        return _Resample.apply(self, x) if x.requires_grad else self.times(x, False)


class _Resample(torch.autograd.Function):
    @staticmethod
    def forward(context, matrix, x):
        context.matrix = matrix
        return matrix.times(x, False)

    @staticmethod
    def backward(context, slope):
        return None, context.matrix.times(slope, True)
