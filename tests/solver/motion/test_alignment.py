"""The kernels that align and compare frames, against plain float64 code."""

import itertools

import fitted_reference
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from scipy import ndimage, special

import napari_tensordiff as td
from napari_tensordiff.calibration.motion.sequence import event_code
from napari_tensordiff.kernels.motion.boxes import fit_lighting
from napari_tensordiff.kernels.motion.equations import assemble, solve
from napari_tensordiff.kernels.motion.evidence import cheapest, distances, normalise_sums, price, rank
from napari_tensordiff.kernels.motion.peaks import locate_peak
from napari_tensordiff.models.fitted import SETS, coefficients
from napari_tensordiff.solver.fitted.diffusion import Tuning
from napari_tensordiff.solver.motion.correlation import Spectrum
from napari_tensordiff.solver.motion.events import CENTRE, events
from napari_tensordiff.solver.motion.matching import FEATURES, Comparison, NoiseFactors, features
from napari_tensordiff.solver.motion.patches import (
    Patches,
    along_curve,
    averaged_count,
    covering,
    smoothed,
    totals,
)
from napari_tensordiff.solver.motion.perceptron import judged, logarithms
from napari_tensordiff.solver.motion.shifts import MOTION_FEATURES, Candidates, Guide

shapes = st.tuples(st.sampled_from([1, 3, 9, 17]), st.integers(1, 30), st.integers(1, 40))
quickly = settings(max_examples=15, deadline=None, derandomize=True)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, "f4")


def summed(values, sides):
    for axis, side in enumerate(sides):
        values = np.add.reduceat(values, range(0, values.shape[axis], side), axis)
    return values


@quickly
@given(shapes, st.sampled_from([0.6, 2.5, 8.0]))
def test_smoothing(shape, width):
    values = noise(2, *shape)
    expected = ndimage.gaussian_filter(values.astype(float), width, truncate=2.5, axes=(1, 2, 3))
    np.testing.assert_allclose(smoothed(values, width), expected, atol=1e-5)


@quickly
@given(shapes)
def test_sums_over_patches_leave_holes_out(shape):
    frame, patches = noise(*shape), Patches.of(shape, (1, 1, 1))
    frame[frame > 1.5] = np.nan
    values, known = np.nan_to_num(frame.astype(float)), 1.0 * np.isfinite(frame)
    halves = summed(summed(values, (1, 2, 2)) ** 2 / 4, (patches.sides[0], 2, 2))
    expected = [*(summed(each, patches.sides) for each in (known, values, values**2)), halves]
    np.testing.assert_allclose(patches.energies(frame), expected, atol=1e-4)
    np.testing.assert_allclose(totals(frame, patches.half)[1], summed(values, patches.half), atol=1e-5)


@quickly
@given(shapes)
def test_weights_are_interpolated_between_the_patches(shape):
    patches, change = Patches.of(shape, (1, 1, 1)), noise(*shape)
    weights = totals(change, patches.sides)[1]
    places = (np.indices(shape) + 0.5) / np.reshape(patches.sides, (3, 1, 1, 1)) - 0.5
    expected = ndimage.map_coordinates(weights.astype(float), places, order=1, mode="nearest")
    np.testing.assert_allclose(patches.spread(weights), expected, atol=1e-4)
    change[change > 1], frame = np.nan, np.ones(shape, "f4")
    patches.add(frame, change, weights)
    np.testing.assert_allclose(frame, 1 + expected * np.nan_to_num(change), atol=1e-4)


@pytest.mark.parametrize("shift", [(0, 0.3125, -2.625), (1.5, 4, 0), (0, -17.25, 30), (0, 1, -1)])
def test_warping_is_lanczos_interpolation(shift):
    frame, patches = noise(18, 45, 50), Patches.of((18, 45, 50), (1, 1, 1))
    warped = patches.warped(frame, np.broadcast_to(np.reshape(shift, (3, 1, 1, 1)), (3, *patches.cells)))
    expected = frame.astype(float)
    for axis, each in enumerate(shift):
        distances, places = each % 1 - np.arange(-2, 4), np.arange(frame.shape[axis]) + int(each // 1)
        taps = np.sinc(distances) * np.sinc(distances / 3)
        expected = sum(
            tap * expected.take(places + k, axis, mode="clip") for k, tap in enumerate(taps / taps.sum(), -2)
        )
    inside = np.isfinite(warped)
    assert inside.mean() == pytest.approx(np.prod(1 - np.abs(shift) / np.array(frame.shape)), abs=0.04)
    np.testing.assert_allclose(warped[inside], expected[inside], atol=1e-4)


@quickly
@given(shapes, st.booleans())
def test_fields_are_sampled_where_each_box_is_shifted(shape, of_cells):
    patches = Patches.of(shape, (1, 1, 1))
    sides, shifts = patches.cell if of_cells else patches.sides, 9 * noise(3, *patches.cells)
    values = noise(2, *covering(shape, sides))
    own = np.indices(values.shape[1:])
    moved = own + np.floor(shifts[:, *own // (2 - of_cells)] / np.reshape(sides, (3, 1, 1, 1)) + 0.5)
    expected = [ndimage.map_coordinates(each, moved, order=0, mode="nearest") for each in values]
    np.testing.assert_array_equal(patches.sampled(values, shifts), expected)


def test_a_curve_is_interpolated_and_its_ends_are_held():
    curve, levels = np.float32([[-1, 0, 0, 0.5, 2], [3, 1, 1, 4, 5]]), 2 * noise(7, 33)
    levels[0, :3] = np.nan, 0, 2
    np.testing.assert_allclose(along_curve(levels, curve), np.interp(levels, *curve), rtol=1e-6)


@pytest.mark.parametrize(
    ("centre", "height", "expected"),
    [
        ((0, -2.3, 3.4), 50, (0, -9.2, 13.6)),
        ((0, 1.2, -6), 50, (0, 4.8, -20)),  # beyond the reach
        ((0, 0.3, 0), 50, (0, 0, 0)),
        ((0, -2.3, 3.4), 1, (0, 0, 0)),
    ],
)
def test_a_clear_peak_of_a_correlation_is_placed_between_the_boxes(centre, height, expected):
    shifts = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in (1, 60, 64)), indexing="ij")
    squares = sum((shift - at) ** 2 for shift, at in zip(shifts, centre, strict=True))
    scores, out = (
        np.where(squares < 9, height * (1 - squares / 9), 0.5 * (-1) ** shifts[1]),
        np.empty(3, "f4"),
    )
    locate_peak(np.float32(scores), (0, 5, 5), (1, 4, 4), 4.5, out)
    np.testing.assert_allclose(out, expected, atol=1e-3)


def test_the_cheapest_shift():
    squares, precision, tolls = noise(81, 50) ** 2, np.exp(noise(50)), np.linspace(1, 2, 81, dtype="f4")
    expected, best = np.sqrt(np.float64(squares) * precision + 0.1) * tolls[:, None], np.empty(50, "i4")
    price(squares, precision, tolls)
    cheapest(squares, best)
    np.testing.assert_allclose(squares, expected, rtol=1e-5)
    np.testing.assert_array_equal(best, expected.argmin(axis=0))


def test_a_smooth_motion_is_interpolated_and_a_step_is_not():
    patches, ramp = Patches.of((64, 64), (1, 1)), np.indices((1, 64, 64), "f4")[2]
    shifts, cells = np.zeros((3, 1, 8, 8), "f4"), np.arange(8)
    for along, expected in (
        (-2.0 * cells, 0.5 - np.arange(64) // 4),
        (-4.0 * (cells > 3), -4 * (ramp[0, 0] > 31)),
    ):
        shifts[2] = along
        np.testing.assert_allclose(
            (patches.warped(ramp, shifts) - ramp)[0, 9, 8:56], expected[8:56], atol=0.03
        )


@pytest.mark.parametrize("count", [2, 3])
def test_the_equations_of_a_shift(count):
    roots, pull, shifts = noise(50, count, 9), 0.3 * noise(count, 50), noise(count + 1, 50)[1:]
    matrices, weights = roots @ roots.swapaxes(1, 2), np.linspace(0.5, 2, 50, dtype="f4")
    upper = np.array([matrices[:, i, j] for i, j in itertools.combinations_with_replacement(range(count), 2)])
    system, found = np.empty((len(upper) + count, 50), "f4"), shifts.copy()
    assemble(upper, pull, shifts, weights, system)
    solve(system, 0.5, found)
    weighted = matrices.astype(float) * weights[:, None, None]
    held = weighted + np.eye(count) * (0.5 + 0.02 * np.trace(weighted, axis1=1, axis2=2))[:, None, None]
    step = np.linalg.solve(held, -(weights * pull).T[..., None])[..., 0].T
    np.testing.assert_allclose(found, shifts + step, atol=1e-4)


def guides(*frames):
    patches = Patches.of(frames[0].shape, (1,) * frames[0].ndim)
    variance = np.ones(totals(frames[0].reshape(patches.shape), patches.sides).shape[1:], "f4")
    return [Guide.of(np.float32(each).reshape(patches.shape), variance, patches) for each in frames]


def motion(first, second):
    found = first.candidates(second, 0, Spectrum.of(first).shift(Spectrum.of(second)))
    return found.chosen(judged(found.features, SETS[-1], "motion"))


@pytest.mark.parametrize(("shape", "shift"), [((128, 128), (-11.3, 6.6)), ((40, 64, 64), (1.4, -5.2, 3.7))])
def test_a_shift_is_found_to_a_tenth_of_a_pixel(shape, shift):
    scene = ndimage.gaussian_filter(noise(*shape), 2, mode="wrap")
    frames = np.array([scene, ndimage.shift(scene, shift, mode="grid-wrap")]) * 3 / scene.std()
    found = motion(*guides(*ref.noisy(frames, 1)))
    assert found.whole[-len(shape) :] == pytest.approx(shift, abs=0.1)
    assert np.median(found.shifts, axis=(1, 2, 3))[-len(shape) :] == pytest.approx(shift, abs=0.15)


def test_a_body_moves_and_the_ground_stays():
    scene, body = (10 * ndimage.gaussian_filter(each, 2) for each in noise(2, 128, 128))
    frames = np.array([scene, scene])
    frames[0, 40:80, 40:80] = frames[1, 45:85, 49:89] = 2 * body[:40, :40]
    shifts = motion(*guides(*ref.noisy(frames, 1))).shifts[1:, 0]
    assert np.median(shifts[:, 6:9, 6:9], axis=(1, 2)) == pytest.approx((5, 9), abs=0.4)
    assert np.mean(shifts[:, :3] == 0) > 0.9


def test_noise_alone_shows_no_motion():
    assert np.mean(np.abs(motion(*guides(*noise(2, 128, 128))).shifts) > 0.5) < 0.02


def test_lighting_is_what_most_patches_agree_on():
    level = np.linspace(0, 40, 900, dtype="f4")
    change = 1 + 0.1 * level + noise(900) + 30 * (np.arange(900) % 7 == 0)
    fit_lighting(change.astype("f4"), level, np.ones(900, "f4"), found := np.empty(5, "f4"))
    gain, offset, square, evidence, misfit = found
    assert (1 - gain, offset, square) == pytest.approx((0.1 / 1.05, -1 / 1.05, gain**2), rel=0.15)
    assert evidence > 1000
    assert misfit < 2


def blurred(values, width):
    return ndimage.gaussian_filter(np.float64(values), width, truncate=2.5, axes=(-3, -2, -1))


def test_the_features_of_a_neighbour():
    shape, log2, noise_factors = (1, 9, 11), fitted_reference.log2, NoiseFactors(1.1, 1.6)
    coarse, variance, share, *others = np.exp(noise(5, *shape))
    sums = np.exp(noise(3, 4, *shape)[1:])
    sums[:, 0], sums[:, 1] = sums[:, 0].clip(0, 1), 2 * np.log(sums[:, 1])
    sides = [Comparison(None, *each) for each in zip(sums, others, (0, 0.5), strict=True)]
    near, far = (averaged_count(shape, width) for width in (1, 2.5))

    def twelve(side):
        known, offset, energy, halved = np.float64(side.sums)
        pixel, patch = np.multiply(noise_factors, 1 - side.common)
        plain = np.array([energy / pixel, halved / np.sqrt(pixel * patch), offset**2 / patch]) + 1 - known
        signed, limited = offset / np.sqrt(patch), np.minimum(plain, np.reshape([3, 4, 9], (3, 1, 1, 1)))
        nearby = blurred(signed, 1) * np.sqrt(near)
        wide = *blurred(limited, 2.5), far * blurred(signed.clip(-3, 3), 2.5) ** 2
        return np.array([*plain, limited[1].mean() + 0 * known, *blurred(plain, 1), nearby**2, *wide]), nearby

    (first, a), (second, b) = map(twelve, sides)
    detail = 16 * (coarse - blurred(coarse, 1)) ** 2 / (variance * 0.8)
    both = (a + b) ** 2 / 2, blurred(detail, 1), blurred(detail, 2.5)
    found = features(sides, coarse, variance, share, 0.8, 2, noise_factors)
    for side, own, other, result in zip(sides, (first, second), (second, first), found, strict=True):
        ratios = np.array([*own, *other[[5, 6, 7, 9]], *both, side.share / share, side.known])
        np.testing.assert_allclose(
            result, [*log2(ratios + 0.25), log2(share / 0.8), 1 + 0 * a, 2 + 0 * a], atol=1e-3
        )


def test_the_sums_of_a_difference_in_units_of_the_noise():
    patches, (other, own) = Patches.of((30, 41), (1, 1)), noise(2, 1, 30, 41)
    difference, sums = patches.compared(other, own, 1.5, -2)
    np.testing.assert_allclose(difference, 1.5 * other - 2 - own, atol=1e-5)
    (counts, total, *energies), weights = np.float64(sums).reshape(4, -1), np.empty(sums[0].size, "f4")
    variance, first, second = np.exp(noise(3, len(weights)))
    normalise_sums(sums.reshape(4, -1), variance, first, second, 16, weights)
    unit = 16.0 * variance * (first + second)
    np.testing.assert_allclose(
        sums.reshape(4, -1), [counts / 16, total / unit**0.5, *energies / unit], rtol=1e-5
    )
    np.testing.assert_allclose(weights, unit * (counts == 16), rtol=1e-5)


def test_the_features_and_the_choice_of_a_motion():
    log2, (pooled, scores), shifts = fitted_reference.log2, noise(2, 6, 50), noise(5, 3, 50)
    ranks, apart = np.empty((7, 50), "f4"), np.empty((10, 50), "f4")
    rank(pooled, 7.0, ranks)
    least = pooled[:5].min(axis=0).astype(float)
    np.testing.assert_allclose(ranks, [*log2(1 + 7 * (pooled[:5] - least)), least, pooled[5]], atol=1e-4)
    distances(shifts, apart)
    squares = [np.square(a - b).sum(axis=0) for a, b in itertools.combinations(np.float64(shifts), 2)]
    np.testing.assert_allclose(apart, log2(np.add(squares, 0.01)) / 3, atol=1e-4)
    chosen = Candidates(shifts[:, :, None, None], None).chosen(scores[:5, None, None]).shifts
    np.testing.assert_array_equal(chosen[:, 0, 0].T, shifts[scores[:5].argmax(axis=0), :, np.arange(50)])


@pytest.mark.parametrize(("function", "count"), [("trust", FEATURES), ("motion", MOTION_FEATURES)])
def test_the_fitted_functions(function, count):
    inputs, stored = noise(count, 3, 13), coefficients(SETS[-1], "sequence")
    values = inputs.T.astype(float)
    for k in 0, 2, 4:
        values = (
            np.maximum(values, 0 if k else -np.inf) @ stored[f"{function}.{k}.weight"].T
            + stored[f"{function}.{k}.bias"]
        )
    np.testing.assert_allclose(judged(inputs, SETS[-1], function), values.T, atol=1e-3)
    np.testing.assert_allclose(logarithms(inputs**2), fitted_reference.log2(inputs**2), atol=1e-4)


def test_the_stages_for_events_equal_the_reference():
    removed, start, name = noise(1, 45, 70), 0.3 * noise(6, 1, 23, 35), SETS[-1]
    removed[:, 10:13] += 2
    removed[0, 30, 30], code = np.nan, event_code(td.Noise(1), NoiseFactors(), name)
    tuning = Tuning(0, code, (-CENTRE - 0.37,) * 12, (1.0,) * 12)
    found, state = fitted_reference.diffuse(
        removed.astype(float), [tuning], name, "sequence", start=start[:, 0]
    )
    stored = coefficients(name, "sequence")
    gate = 2 * special.expit(
        np.tensordot(stored["gate.weight"], state[0, :, :23, :35], 1) + stored["gate.bias"]
    )
    expected = found * fitted_reference.resampled(gate, [True, True], fitted_reference.interpolation)[:, :45]
    assert expected[0, 11].mean() > 1
    np.testing.assert_allclose(events(removed[None], start, name, code)[0], expected, atol=2e-3)
