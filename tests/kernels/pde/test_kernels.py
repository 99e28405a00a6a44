"""Each kernel against its float64 reference."""

import subprocess
import sys

import numba
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from scipy.ndimage import correlate1d
from scipy.spatial.transform import Rotation

import napari_tensordiff as td
from napari_tensordiff.kernels import compile, simd
from napari_tensordiff.kernels.pde import block, formula, spectrum, weights
from napari_tensordiff.kernels.pde.smoothing import COMPONENTS
from napari_tensordiff.kernels.pde.sweep import SWEEPS
from napari_tensordiff.solver.pde.canvas import Canvas

quick = settings(max_examples=25, deadline=None, derandomize=True)


@st.composite
def cases(draw):
    """Channels, rho and spacing, with rows that end anywhere in a vector and axes shorter than the window."""
    lead = draw(st.lists(st.integers(2, 7), min_size=1, max_size=2))
    shape = (draw(st.integers(1, 3)), *lead, draw(st.integers(2, 35)))
    spacing = draw(st.permutations([1.0, draw(st.sampled_from([1.0, 1.7])), 2.5][: len(shape) - 1]))
    image = np.random.default_rng(draw(st.integers(0, 99))).normal(0, 10, shape)
    return image, draw(st.sampled_from([0.0, 0.5, 0.8, 1.5])), tuple(spacing)


def rate(image, model, time, spacing):
    """The change per time of a run that is short enough to be a single step."""
    axes = "C" + "ZYX"[-len(spacing) :]
    return (td.diffuse(image, model, time, axes=axes, spacing=spacing) - image) / time


def assert_close(actual, expected, tolerance=2e-4):
    np.testing.assert_allclose(actual, expected, atol=tolerance * np.nanmax(np.abs(expected)), rtol=0)


@pytest.mark.parametrize(
    ("model", "reference", "time"),
    [
        (lambda rho: td.TensorTV(rho, 2.0), ref.tv_weights(2.0), 0.5),
        (lambda rho: td.TensorLog(rho, 8.0), ref.log_weights(8.0), 0.25),
        (lambda rho: td.GeneralizedBeltrami(rho, 5.0, 2.5), ref.beltrami_weights(5.0, 2.5), 0.1),
    ],
    ids=["tv", "log", "beltrami"],
)
@quick
@given(cases())
def test_divergence_step(model, reference, time, case):
    image, rho, spacing = case
    assert_close(rate(image, model(rho), time, spacing), ref.divergence_rate(image, reference, rho, spacing))


@quick
@given(cases())
def test_divergence_step_around_holes(case):
    image, rho, spacing = case
    image.flat[::7] = np.nan
    expected = ref.divergence_rate(image, ref.tv_weights(2.0), rho, spacing) + 0 * image
    assert_close(rate(image, td.TensorTV(rho, 2.0), 0.5, spacing), expected)


@pytest.mark.parametrize(
    ("scheme", "expected"), [("differences", ref.trace_rate), ("gaussian", ref.gaussian_rate)]
)
@quick
@given(cases())
def test_trace_step(scheme, expected, case):
    image, rho, spacing = case
    tensor = ref.weighted(ref.pixel_tensor(image, rho, spacing), ref.trace_weights(9.0))
    actual = rate(image, td.TracePDE(rho, 9.0, scheme), 0.15, spacing)
    assert_close(actual, expected(image, tensor, spacing), 5e-4)


@quick
@given(cases())
def test_structure_tensor(case):
    image, rho, spacing = case
    actual = td.structure_tensor(image, rho=rho, axes="C" + "ZYX"[-len(spacing) :], spacing=spacing)
    assert_close(actual, ref.pixel_tensor(image, rho, spacing), 1e-5)


def canvas_of(image, spacing):
    canvas = Canvas(len(image), image.shape[1:], spacing)
    canvas.pixels[...] = image
    canvas.touch()
    return canvas


@quick
@given(cases(), st.sampled_from([(-0.2, 1), (0.4, 1), (1.2, 3)]))
def test_blur(case, amount):
    (image, _, spacing), (variance, passes) = case, amount
    actual = block.pixels(canvas_of(image, spacing).blurred(variance, passes), image.shape[1:])
    for axis, step in [*enumerate(spacing, start=1)] * passes:
        a = variance / (2 * passes * step**2)
        image = correlate1d(image, [a, 1 - 2 * a, a], axis=axis, mode="reflect")
    assert_close(actual, image, 1e-5)


@quick
@given(cases())
def test_steps_of_one_sweep_equal_separate_sweeps(case):
    image, rho, spacing = case
    steps = np.array([[0.1, 0.4, 0.2]] * len(image), np.float32)
    steps[1:, 2] = 0
    tensor = np.array([[0.01, 0, 0, 0]] * len(image), np.float32), td.TensorTV.weight, (), rho, rho
    together, apart = canvas_of(image, spacing), canvas_of(image, spacing)
    guide = canvas_of(image, spacing).block
    together.sweep(together.block, *tensor, steps)
    for step in steps.T:
        apart.sweep(guide, *tensor, step[:, None].copy())
    np.testing.assert_array_equal(together.pixels, apart.pixels)


@pytest.mark.parametrize("shape", [(5, 21), (4, 5, 19)])
def test_level_dependent_gain(shape):
    image = np.random.default_rng(0).uniform(0, 50, (2, *shape))
    canvas, spacing = canvas_of(image, (1.0,) * len(shape)), (1.0,) * len(shape)
    canvas.sweep(
        canvas.block, np.array([[0, 0, 0, 0], [3, 0.2, -4, 0]], np.float32), lambda value, _: value, (), 0
    )
    padded = np.pad(image, [(0, 0)] + [(1, 1)] * len(shape), "symmetric")
    level = np.mean([ref.corner(padded[0], offset) for offset in np.ndindex((2,) * len(shape))], axis=0)
    cells = ref.cell_tensor(padded[1:], spacing)[..., 0, 0] * 3 / (1 + np.maximum(0.2 * level - 4, 0))
    expected = np.mean([ref.corner(cells, offset) for offset in np.ndindex((2,) * len(shape))], axis=0)
    assert_close(canvas.components()[0], expected, 1e-5)


@numba.njit
def _weighted3(tensors, work, address):
    n = tensors.shape[1]
    spectrum.split3(simd.row(tensors, (0, 0)), simd.row(work, (0, 0)), n)
    simd.call(address, simd.row(work, (0, 0)), n, simd.row(work, (0, 0)))
    spectrum.assemble3(simd.row(work, (0, 0)), n, simd.row(tensors, (0, 0)))


@pytest.mark.parametrize(
    "values",
    [
        (0, 0, 0),
        (5, 5, 5),
        (1e3, 0, 0),
        (1e3, 1e3, 0),
        (9, 2, 2),
        (9, 9, 2),
        (1e3, 1, 0.999),
        (3, 2, 1),
        (1e-9, 0, 0),
    ],
    ids=str,
)
def test_3x3_spectra_that_defeat_the_textbook_formula(values):
    turns = Rotation.random(64, random_state=0).as_matrix()
    turns[:3] = [np.roll(np.eye(3), k, axis=0) for k in range(3)]
    tensors = np.einsum("nij,j,nkj->nik", turns, values, turns)
    rows = np.array([tensors[:, i, j] for i, j in COMPONENTS[3]], np.float32)
    _weighted3(rows, simd.aligned_zeros(16, 64), weights.compile_weights(td.TensorTV.weight, 3).address)
    expected = ref.weighted(tensors, ref.tv_weights(1.0))
    assert_close(rows, np.array([expected[:, i, j] for i, j in COMPONENTS[3]]), 2e-6 + 2e-7 * max(values))


def test_decay_is_the_exponential():
    x = np.linspace(0, 100, 5000, dtype=np.float32)
    np.testing.assert_allclose(formula.decay(x), np.exp(-x), atol=1e-5)


def test_unusual_arrays_need_no_new_compilation():
    image = ref.noisy(ref.phantom((40, 50)), 10).astype(np.float16)
    expected = td.diffuse(image.astype(np.float32), td.TensorTV(), 2)
    read_only = image.astype(np.float32)
    read_only.flags.writeable = False
    for odd in (
        image,
        image.astype(">f8"),
        np.asfortranarray(image),
        np.repeat(image, 2, axis=1)[:, ::2],
        read_only,
    ):
        np.testing.assert_array_equal(td.diffuse(odd, td.TensorTV(), 2), expected)
    assert len(SWEEPS[2].signatures) == 1


def test_a_spike_leaves_no_subnormals_and_the_flags_alone():
    image = np.zeros((1, 200, 200), np.float32)
    image[0, 100, 100] = 1
    canvas = canvas_of(image, (1.0, 1.0))
    gains, steps = np.array([[1, 0, 0, 0]], np.float32), np.array([[0.25]], np.float32)
    for _ in range(80):
        canvas.sweep(canvas.block, gains, td.TensorTV.weight, (), 0.5, 0.5, steps)
    values = np.abs(canvas.pixels[canvas.pixels != 0])
    assert values.min() ** 2 > np.finfo(np.float32).tiny
    assert np.float32(1e-38) / np.float32(100) > 0


def test_kernels_compile_without_a_writable_cache():
    def refuse_the_cache(cache):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return numba.njit

    assert compile.cached(refuse_the_cache, lambda x: x + 1)(1) == 2


def test_a_later_process_compiles_nothing():
    td.diffuse(np.eye(8), td.TensorTV(), 1)
    script = (
        "import numpy as np, napari_tensordiff as td; td.diffuse(np.eye(8), td.TensorTV(), 1)\n"
        "from napari_tensordiff.kernels.pde import sweep, weights\n"
        "print(len(sweep.SWEEPS[2].stats.cache_misses))\n"
        "print(weights.compile_weights(td.TensorTV.weight, 2).cache_hits)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["0", "1"]


@pytest.mark.parametrize("rho", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("shape", [(6, 21), (4, 5, 30), (3, 4, 31)])
def test_what_lies_past_the_end_of_a_row_does_not_matter(shape, rho):
    image, results = np.random.default_rng(0).normal(0, 3, (1, *shape)), []
    for junk in 0, 1e30, np.nan:
        canvas = canvas_of(image, (1.0,) * len(shape))
        canvas.block[..., block.FIRST + shape[-1] + 2 :], canvas.holes = junk, False
        canvas.sweep(
            canvas.block,
            np.float32([[1, 0, 0, 0]]),
            td.TensorTV.weight,
            (),
            rho,
            rho,
            np.float32([[0.2] * 3]),
        )
        results.append(canvas.pixels)
    np.testing.assert_array_equal(results[1], results[0])
    np.testing.assert_array_equal(results[2], results[0])
