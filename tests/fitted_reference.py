"""The fitted diffusion in float64, on whole arrays, as docs/mathematics.md states it."""

import numpy as np

from napari_tensordiff.kernels.fitted.stencils import LINKS, WINDOW
from napari_tensordiff.solver.fitted.stage_weights import levels, stage_values


def log2(values):
    mantissa, exponent = np.frexp(values)
    return exponent + 2 * mantissa - 2


def exp2(values):
    return 2 ** np.floor(values) * (1 + values % 1)


def moved(field, offset, mode="constant"):
    """The value at each place plus an offset, along the last axes."""
    padded = np.pad(field, [(0, 0)] * (field.ndim - len(offset)) + [(1, 1)] * len(offset), mode)
    return padded[
        ..., *(slice(1 + d, 1 + d + n) for d, n in zip(offset, field.shape[-len(offset) :], strict=True))
    ]


def resampled(field, halved, matrix):
    for axis, half in enumerate(halved, start=field.ndim - len(halved)):
        if half:
            field = np.moveaxis(np.tensordot(matrix(field.shape[axis]), field, (1, axis)), 0, axis)
    return field


def interpolation(count):
    return np.stack(
        [np.interp(np.arange(2 * count) / 2 - 0.25, np.arange(count), e) for e in np.eye(count)], 1
    )


def diffuse(image, tunings, name, part, thick=False, start=None, one_filter=False):
    """`image` is `(channel, *shape)`, with NaN for holes. Given a first state, it returns the last too."""
    ndim, order = image.ndim - 1, levels(name, part)
    halved, depth = [not thick] + [True] * (ndim - 1), max(order) + 1
    links, window = (
        np.array(table[ndim])[:, [0, 2] if ndim == 2 else [0, 1, 2]] for table in (LINKS, WINDOW)
    )

    def up(field):
        return resampled(field, halved, interpolation)

    def down(field):
        return resampled(field, halved, lambda count: interpolation(count // 2).T / 2)

    def pooled(field):
        return resampled(field, halved, lambda count: np.kron(np.eye(count // 2), [0.5, 0.5]))

    cells = [2**depth if half else 1 for half in halved]
    padding = [(0, max(-n % cell, 2 * cell - n)) for n, cell in zip(image.shape[1:], cells, strict=True)]
    padded = np.pad(image, [(0, 0), *padding], constant_values=np.nan)
    centres = np.reshape([tuning.centre for tuning in tunings], (-1, *[1] * ndim))
    masses, sums = [1.0 * np.isfinite(padded)], [np.nan_to_num(padded - centres)]
    for _ in range(depth):
        masses.append(down(masses[-1]))
        sums.append(down(sums[-1]))
    heavy = [np.maximum(mass, 1e-3) for mass in masses]
    data = [total / mass for total, mass in zip(sums, heavy, strict=True)]
    around = centres + (sums[1] + up(sums[2])) / np.maximum(masses[1] + up(masses[2]), 1e-3)
    variances = [
        np.array([np.interp(a, t.levels, t.variances) for a, t in zip(around, tunings, strict=True)])
    ]
    if one_filter:
        variances[0] *= (masses[1] + 1e-6).sum(axis=0) / (masses[1] + 1e-6).max(axis=0)
    for _ in range(depth - 1):
        variances.append(down(variances[-1]))

    def responses(w, u, mass):
        weights = np.array([np.minimum(mass, moved(mass, offset)) for offset in links])
        return weights, np.tensordot(w["filters"], weights * [moved(u, offset) - u for offset in links], 1)

    def stage(w, u, mass, precision, state, shared, squares):
        """`squares` are those of all channels under one filter, times their precision."""
        weights, r = responses(w, u, mass)
        z = log2((pooled(r**2) * precision if squares is None else pooled(squares)) + 0.01) / 4
        squares = up(precision) * r**2 if squares is None else squares
        mixed = np.tensordot(w["into"], np.concatenate([z, state]), 1)
        if shared is not None:
            mixed += np.tensordot(w["across"], shared, 1)
        each = {key: value.reshape(*value.shape, *[1] * ndim) for key, value in w.items()}
        taps = sum(
            tap * moved(mixed, offset, "edge") for tap, offset in zip(each["window"], window, strict=True)
        )
        state = np.clip(taps + each["bias"], 0, 40)
        g = 1 / (
            1 + exp2(np.clip(np.tensordot(w["out"], state, 1) + each["gate"] + each["slope"] * z, -24, 24))
        )
        damped = each["step"] * up(g) * r / (1 + each["own"] * squares)
        flux = weights * np.tensordot(w["filters"].T, damped, 1)
        return sum(f - moved(f, -offset) for f, offset in zip(flux, links, strict=True)), state

    values = [stage_values(name, part, tuning.code) for tuning in tunings]
    images, bases, at = list(data), list(data), order[0]
    hidden = values[0]["bias"].shape[1]
    states = [np.zeros((len(image), hidden, *variance.shape[1:])) for variance in variances]
    if start is not None:
        states[0][0, *map(slice, start.shape)] = start
    for k, level in enumerate(order):
        if level > at:
            images[level] = bases[level] = down(images[at] * masses[at]) / heavy[level]
            states[level] = down(states[at])
        elif level < at:
            images[level] = images[level] + up(images[at] - bases[at])
            states[level] = states[level] + up(states[at])
        at, shared, results = level, states[level].mean(axis=0) if len(image) > 1 else None, []
        squares = None
        if one_filter:
            w, shared = {key: value[k] for key, value in values[0].items()}, None
            nearest = resampled(variances[level], halved, lambda count: np.kron(np.eye(count), [[1], [1]]))
            fields = zip(images[level], masses[level], nearest, strict=True)
            squares = sum(responses(w, u, mass)[1] ** 2 / variance for u, mass, variance in fields)
        for c, own in enumerate(values):
            w, u = {key: value[k] for key, value in own.items()}, images[level][c]
            gain, state = stage(
                w, u, masses[level][c], 1 / variances[level][c], states[level][c], shared, squares
            )
            results.append((u + gain / heavy[level][c] + w["pull"] * (data[level][c] - u), state))
        images[level], states[level] = map(np.array, zip(*results, strict=True))
    result = image + (images[0] - data[0])[:, *map(slice, image.shape[1:])]
    return result if start is None else (result, states[0])
