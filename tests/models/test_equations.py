"""What the equations promise, for every model."""

import dataclasses
import math

import numpy as np
import pytest
import reference as ref
from scipy.ndimage import correlate1d
from scipy.signal import fftconvolve

import napari_tensordiff as td
from napari_tensordiff.models import MODELS
from napari_tensordiff.solver.pde.canvas import Canvas
from napari_tensordiff.solver.pde.step_sizes import fast_cycle

VARIATIONAL = [
    td.TensorTV(0.5, 2.0),
    td.TensorTV(1.2, 2.0),
    td.GeneralizedBeltrami(0.5, 30.0, max_diffusivity=8),
    td.TensorLog(1.0, 10.0),
    td.TotalVariation(epsilon=2.0),
    td.PeronaMalik(0.7, 15.0),
    td.Functional(
        lambda value, spectrum: 0.25 * (1 + value) ** -0.75,
        contrast=8.0,
        psi=lambda spectrum: ((1 + spectrum) ** 0.25).sum(axis=0),
    ),
]
EVERY = [cls().with_scale(12.0) for cls in MODELS.values()] + [td.TracePDE(1.0, 12.0, "gaussian")]
GEOMETRIES = [
    ((1, 19, 23), "CYX", None),
    ((2, 19, 23), "CYX", (1.6, 1.0)),
    ((2, 8, 11, 18), "CZYX", (2.0, 1.0, 1.3)),
]


def label(value):
    return getattr(value, "title", None)


def picture(shape):
    return ref.noisy(ref.phantom(shape), 12)


@pytest.mark.parametrize(("shape", "axes", "spacing"), GEOMETRIES)
@pytest.mark.parametrize("model", VARIATIONAL, ids=label)
class TestVariational:
    def test_flow_is_the_gradient_of_the_energy(self, model, shape, axes, spacing):
        image, geometry = picture(shape) - 120, {"axes": axes, "spacing": spacing}
        rate = (td.diffuse(image, model, 0.03, **geometry) - image) / 0.03
        for seed in range(3):
            direction = np.random.default_rng(seed).standard_normal(shape)
            up, down = (td.energy(image + h * direction, model, **geometry) for h in (1e-4, -1e-4))
            assert -(rate * direction).sum() == pytest.approx(
                (up - down) / 2e-4, abs=2e-3 * np.linalg.norm(rate)
            )

    def test_flow_lowers_the_energy_and_keeps_the_mean(self, model, shape, axes, spacing):
        image, geometry = picture(shape), {"axes": axes, "spacing": spacing}
        results = [td.diffuse(image, model, time, **geometry) for time in (0, 0.5, 2, 8)]
        assert np.all(np.diff([td.energy(result, model, **geometry) for result in results]) < 0)
        for before, after in zip(image, results[-1], strict=True):
            assert after.mean(dtype=float) == pytest.approx(before.mean(), abs=1e-4)


@pytest.mark.parametrize("model", EVERY, ids=label)
class TestEveryModel:
    @pytest.mark.parametrize(("shape", "axes", "spacing"), GEOMETRIES[1:])
    def test_flips_and_transposes_commute(self, model, shape, axes, spacing):
        image = picture(shape)
        expected = td.diffuse(image, model, 1.5, axes=axes, spacing=spacing)
        assert ref.rms(expected - image) > 0.03
        for axis in range(1, len(shape)):
            flipped = td.diffuse(np.flip(image, axis), model, 1.5, axes=axes, spacing=spacing)
            np.testing.assert_allclose(np.flip(flipped, axis), expected, atol=0.01)
        turned = td.diffuse(np.moveaxis(image, 1, -1), model, 1.5, axes=axes, spacing=np.roll(spacing, -1))
        np.testing.assert_allclose(np.moveaxis(turned, -1, 1), expected, atol=0.01)

    @pytest.mark.parametrize("shape", [(40, 40), (12, 16, 16)])
    def test_a_long_run_is_stable(self, model, shape):
        rough = np.random.default_rng(0).choice([0.0, 1.0, 1000.0], shape, p=[0.48, 0.48, 0.04])
        rough.flat[::11] = np.nan
        result = td.diffuse(rough, model, 60 * model.scale**model.degree)
        assert np.array_equal(np.isnan(result), np.isnan(rough))
        assert np.nanstd(result) <= np.nanstd(rough) * 1.001

    def test_units_of_intensity_do_not_matter(self, model):
        image = picture((30, 30))
        scaled = td.diffuse(image * 1e-8, model.with_scale(12e-8), 2 * 1e-8**model.degree)
        np.testing.assert_allclose(scaled * 1e8, td.diffuse(image, model, 2), atol=0.01)


@pytest.mark.parametrize(
    "model", [*VARIATIONAL, td.EdgeEnhancing(contrast=8.0), td.ClassicBeltrami(alpha=9.0)], ids=label
)
def test_a_volume_constant_along_z_gives_the_2d_result(model):
    image = picture((30, 33))
    volume = td.diffuse(np.broadcast_to(image, (5, *image.shape)), model, 4)
    np.testing.assert_allclose(volume, np.broadcast_to(td.diffuse(image, model, 4), volume.shape), atol=5e-3)


def test_the_trace_pde_in_a_constant_volume_differs_only_by_the_middle_weight():
    # The middle weight is linear in λ₂ and meets the 2-D one where λ₂ = 0, as for parallel stripes.
    stripes = np.broadcast_to(picture((1, 33)), (30, 33))
    volume = td.diffuse(np.broadcast_to(stripes, (5, 30, 33)), td.TracePDE(1.0, 10.0), 4)
    np.testing.assert_allclose(volume[2], td.diffuse(stripes, td.TracePDE(1.0, 10.0), 4), atol=2e-3)


@pytest.mark.parametrize("normal", [(0.6, 0.8), (2 / 7, 3 / 7, 6 / 7)])
def test_the_trace_pde_with_a_constant_tensor_is_an_oriented_gaussian(normal):
    # A steep ramp fixes the tensor, and a faint blob on top of it shows the smoothing.
    ndim, normal = len(normal), np.array(normal)
    grid = np.moveaxis(np.indices((49,) * ndim) - 24.0, 0, -1)
    ramp, blob = grid @ normal, 0.01 * np.exp(-(grid**2).sum(axis=-1) / (2 * 2.5**2))
    model = td.TracePDE(1.0, 1.0, across=lambda s: 0.2, along=lambda s: 1.0)
    result = td.diffuse(ramp + blob, model, 3) - td.diffuse(ramp, model, 3)
    tensor = np.eye(ndim) - 0.8 * np.outer(normal, normal)
    kernel = np.exp(-np.einsum("...i,ij,...j", grid, np.linalg.inv(tensor), grid) / (4 * 3))
    expected = fftconvolve(blob, kernel / kernel.sum(), "same")
    core = (slice(12, -12),) * ndim
    assert np.abs(result - expected)[core].max() < 0.03 * expected.max()


@pytest.mark.parametrize("shape", [(40, 40), (10, 20, 20)])
def test_the_gaussian_scheme_keeps_the_maximum_principle(shape):
    image = 100.0 * (picture(shape) > 110)
    result = td.diffuse(image, td.TracePDE(2.0, 5.0, "gaussian"), 5)
    assert -1e-4 <= result.min() <= result.max() <= 100 + 1e-4
    assert ref.rms(result - image) > 1
    assert td.diffuse(image, td.TracePDE(2.0, 5.0), 0.25).min() < -0.01  # differences do overshoot


@pytest.mark.parametrize(("shape", "spacing"), [((9, 21), (1.0, 1.5)), ((6, 7, 18), (2.0, 1.0, 1.0))])
def test_the_nonnegative_scheme_against_its_reference(shape, spacing):
    image, ndim = picture(shape), len(shape)
    canvas = Canvas(1, shape, spacing)
    canvas.pixels[0] = image
    canvas.touch()
    canvas.sweep(canvas.block, np.array([[1 / 400, 0, 0, 0]], np.float32), td.Astrom.weight, (), 1.0)
    canvas.nonnegative_steps(np.array([[0.05]], np.float32))
    tensor = ref.weighted(ref.pixel_tensor(image[None], 1.0, spacing), lambda s: 2 * np.exp(-s / 400))
    tensor /= np.outer(spacing, spacing)
    expected = image.copy()
    for here in np.ndindex(shape):
        for offset in np.array(list(np.ndindex((3,) * ndim))) - 1:
            there, moved = tuple(here + offset), np.flatnonzero(offset)
            if len(moved) in (1, 2) and all(0 <= i < n for i, n in zip(there, shape, strict=True)):
                i, j = moved[0], moved[-1]
                for t in tensor[here], tensor[there]:
                    link = 2 * t[i, i] - np.abs(t[i]).sum() if i == j else t[i, j] * offset[i] * offset[j]
                    expected[here] += 0.05 * max(link, 0) / 2 * (image[there] - image[here])
    np.testing.assert_allclose(canvas.pixels[0], expected, atol=1e-3)


def test_classic_beltrami_is_the_generalized_flow_divided_by_the_area_element():
    image = picture((1, 20, 22))
    area = np.sqrt(np.linalg.det(np.eye(2) + ref.pixel_tensor(image, 0, (1, 1)) / 100))
    expected = ref.divergence_rate(image, ref.beltrami_weights(10.0, np.inf), 0, (1, 1)) / area
    rate = (td.diffuse(image, td.ClassicBeltrami(alpha=10.0), 0.2, axes="CYX") - image) / 0.2
    np.testing.assert_allclose(rate, expected, atol=2e-3)


def test_edge_enhancing_diffusion_keeps_an_edge_and_flattens_its_sides():
    clean = np.broadcast_to(100.0 * (np.arange(60) >= 30), (60, 60))
    result = td.diffuse(ref.noisy(clean, 10), td.EdgeEnhancing(contrast=6.0), 20)
    assert ref.rms(result - clean) < 1.5


def test_coherence_enhancing_diffusion_closes_a_gap_in_lines():
    lines = np.broadcast_to(100.0 * (np.arange(64) % 8 < 2), (64, 64)).copy()
    lines[30:34] = 0
    result = td.diffuse(lines, td.CoherenceEnhancing(contrast=2.0), 25)
    assert result[31, 32] > 60
    assert result[31, 36] < 15


def test_astrom_smooths_colour_far_more_than_brightness():
    edge = np.broadcast_to(np.arange(40) >= 20, (40, 40))[..., None]
    model = td.Astrom(sigma=20.0)
    bright, colour = 100 + edge * np.full(3, 60 / 3**0.5), 100 + edge * np.array([0, 60, -60]) / 2**0.5
    kept, blurred = (ref.rms(td.diffuse(x, model, 1, axes="YXS") - x) for x in (bright, colour))
    assert blurred > 3 * kept
    assert model.threshold(chroma=False) == pytest.approx(0.1 * (math.e - 1) / (math.e - 2))


@pytest.mark.parametrize(("fidelity", "exponent"), [(0.1, 2.0), (0.3, 1.5), (0.02, 3.0)])
def test_with_a_data_term_the_flow_ends_at_the_minimum(fidelity, exponent):
    image, model = picture((16, 18)), td.TensorTV(0.5, 4.0)
    term = {"fidelity": fidelity, "fidelity_exponent": exponent}
    result = td.diffuse(image, model, 600, **term).astype(float)
    pull = fidelity * np.sign(result - image) * np.abs(result - image) ** (exponent - 1)
    rate = ref.divergence_rate(result[None], ref.tv_weights(4.0), 0.5, (1, 1))[0]
    np.testing.assert_allclose(rate, pull, atol=0.01 * np.abs(pull).max())
    least = td.energy(result, model, original=image, **term)
    for other in image, result + 0.5, 0.9 * result + 0.1 * image:
        assert least < td.energy(other, model, original=image, **term)


def test_a_functional_with_the_psi_of_tensor_tv_is_tensor_tv():
    image = picture((8, 20, 20))
    own = td.Functional(lambda value, spectrum: 0.5 / math.sqrt(value + 4), rho=0.5)
    np.testing.assert_allclose(
        td.diffuse(image, own, 6), td.diffuse(image, td.TensorTV(0.5, 2.0), 6), atol=1e-3
    )


def test_a_function_that_cannot_work_is_refused():
    with pytest.raises(ValueError, match="finite"):
        td.Functional(lambda value, spectrum: 1 / np.sqrt(value))
    with pytest.raises(TypeError, match="cannot be compiled"):
        td.diffuse(
            np.eye(8), td.Functional(lambda value, spectrum: float(dataclasses.is_dataclass(1)) + 1), 1
        )
    with pytest.raises(ValueError, match="no energy"):
        td.energy(np.eye(8), td.TracePDE())


def test_far_below_the_contrast_every_axis_follows_the_heat_equation():
    wave = np.cos(np.pi * 3 * (np.arange(48) + 0.5) / 48)
    for axis, step in enumerate((3.0, 1.0, 1.5)):
        image = np.moveaxis(np.broadcast_to(wave, (48, 48, 48)), -1, axis)
        result = td.diffuse(image, td.TensorLog(epsilon=1e9), 10, spacing=(6, 2, 3))
        np.testing.assert_allclose(result, image * np.exp(-10 * (3 * np.pi / 48 / step) ** 2), atol=2e-3)


@pytest.mark.parametrize("duration", [0.1, 3.0, 100.0])
def test_a_fast_cycle_is_stable_in_float32(duration):
    steps = fast_cycle(duration, 0.475)
    assert steps.sum() == pytest.approx(duration)
    assert len(steps) <= math.sqrt(3 * duration / 0.475) + 1
    exact = np.random.default_rng(0).standard_normal(200)
    rounded, size = exact.astype(np.float32), np.linalg.norm(exact)
    for tau in steps:
        exact = exact + tau * correlate1d(exact, [1, -2, 1])
        rounded = rounded + np.float32(tau) * correlate1d(rounded, [1, -2, 1])
    assert np.linalg.norm(exact) < size
    np.testing.assert_allclose(rounded, exact, atol=1e-4)
