"""How much of the generated code is vectorised, and how near the sweep comes to the machine's limits."""

import re
from unittest import mock

import numba
import numpy as np
from common import table_head, table_row, timed

import napari_tensordiff as td
from napari_tensordiff.kernels.compile import OPTIONS
from napari_tensordiff.kernels.fitted.stage import STAGES
from napari_tensordiff.kernels.fitted.stencils import FILTERS, HIDDEN, LINKS, WINDOW
from napari_tensordiff.kernels.pde.sweep import SWEEPS
from napari_tensordiff.kernels.simd import LANES, aligned_zeros, load, row, store
from napari_tensordiff.solver.operation import Place, never_stop
from napari_tensordiff.solver.pde.canvas import Canvas
from napari_tensordiff.solver.plans import forget_plans

#: Arithmetic for a pixel in one Tensor TV step with rho = 0.5, counted in the source: products,
#: smoothing, spectrum, weights, assembly and step.
OPERATIONS = {2: 27 + 60 + 14 + 6 + 8 + 32, 3: 75 + 180 + 150 + 9 + 30 + 88}


@numba.njit(**OPTIONS)
def multiply_add(values, count):
    """Eight independent chains keep the arithmetic units full."""
    start = row(values, (0,))
    a, b, c, d = load(start, 0), load(start, 16), load(start, 32), load(start, 48)
    e, f, g, h = load(start, 64), load(start, 80), load(start, 96), load(start, 112)
    for _ in range(count):
        a, b, c, d = a * 0.5 + 1, b * 0.5 + 1, c * 0.5 + 1, d * 0.5 + 1
        e, f, g, h = e * 0.5 + 1, f * 0.5 + 1, g * 0.5 + 1, h * 0.5 + 1
    store(start, 0, a + b + c + d + e + f + g + h)


def arithmetic(assembly):
    """Counts of packed and of scalar floating-point instructions, in x86 syntax."""
    kinds = re.findall(
        r"\bv?(?:add|sub|mul|div|sqrt|rsqrt\d*|rcp\d*|fn?m(?:add|sub)\d+)([ps])[sd]\b", assembly
    )
    return kinds.count("p"), kinds.count("s")


def fitted_operations(ndim):
    """For a pixel in one stage, counted in the source: links and flux, and a cell's share."""
    links, filters, hidden = len(LINKS[ndim]), FILTERS[ndim], HIDDEN[ndim]
    pixel = 4 * links * filters + 7 * links + (6 + 2**ndim) * filters
    cell = 2 * hidden * (2 * filters + hidden + len(WINDOW[ndim])) + 18 * filters
    return pixel + cell / 2**ndim


def last_stage_seconds(shape):
    """The least time that the kernel of the last fitted stage takes on an image of noise."""
    image, key = np.random.default_rng(0).normal(0, 25, shape).astype(np.float32), (len(shape), False)
    operation, stage, times = td.calibrate(image).settings[0].operation((1.0,) * len(shape)), STAGES[key], []
    least = np.inf
    with mock.patch.dict(STAGES, {key: lambda *arguments: times.append(timed(lambda: stage(*arguments))[1])}):
        for _ in range(8):
            forget_plans()  # a plan would call the kernel past the timer
            operation.apply(image[None], Place.alone(shape), never_stop)
            least = min(least, times[-1])
    return least


def fitted_stages(peak):
    table_head(
        "Fitted stage on the finest level",
        "Operations a pixel",
        "ns a pixel",
        "Share of the arithmetic limit",
    )
    for shape in (1024, 1024), (64, 192, 192):
        time = last_stage_seconds(shape) / np.prod(shape) * 1e9
        count = fitted_operations(len(shape))
        table_row(f"{len(shape)}-D", f"{count:.0f}", f"{time:.1f}", f"{count / time / peak:.0%}")


def main():
    peak = 16 * LANES * 10**6 / timed(lambda: multiply_add(aligned_zeros(128), 10**6), 50)[1] / 1e9
    source, target = np.ones((2, 50_000_000), np.float32)
    bandwidth = 2 * source.nbytes / timed(lambda: np.copyto(target, source), 5)[1] / 1e9
    print(f"One core: {LANES} lanes, {peak:.0f} GFLOP/s of multiply-adds, {bandwidth:.0f} GB/s when copying.")
    fitted_stages(peak)
    table_head(
        "Sweep",
        "Packed",
        "Scalar",
        "ns a pixel",
        "Share of the arithmetic limit",
        "Share of the memory limit",
    )
    for shape in (1000, 1000), (128, 200, 200):
        canvas, ndim = Canvas(1, shape, (1.0,) * len(shape)), len(shape)
        canvas.pixels[...], canvas.holes = np.random.default_rng(0).normal(0, 25, shape), False
        canvas.touch()
        step = np.float32([[1, 0, 0, 0]]), td.TensorTV.weight, (), 0.5, 0.5, np.float32([[0.25]])
        time = timed(lambda c=canvas, s=step: c.sweep(c.block, *s), 20)[1] / np.prod(shape) * 1e9
        fresh = numba.njit(SWEEPS[ndim].signatures[0], **OPTIONS)(
            SWEEPS[ndim].py_func
        )  # a cached one keeps no assembly
        shares = OPERATIONS[ndim] / time / peak, 8 / time / bandwidth
        counts = arithmetic(fresh.inspect_asm(fresh.signatures[0]))
        table_row(f"{ndim}-D", *counts, f"{time:.1f}", *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    main()
