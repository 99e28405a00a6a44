"""The simulator of the fit, on stand-ins for its data. It needs no PyTorch."""

import numpy as np
import pytest
import reference as ref
import tifffile
from PIL import Image

from fitting import noises
from fitting.clip_examples import ClipSimulator
from fitting.examples import Simulator
from fitting.readings import Readings
from napari_tensordiff.models.fitted import SETS


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    shapes = {
        "photographs": (90, 90),
        "fluorescence": (128, 128),
        "video": (31, 70, 70),
        "volumes": (40, 70, 70),
    }
    for name, shape in (shapes | {"colour": (100, 120, 3)}).items():
        (folder / "fit" / name).mkdir(parents=True)
        pixels = ref.phantom(shape).astype(np.uint8)
        if name == "colour":
            Image.fromarray(pixels).save(folder / "fit" / name / "a.jpg")
        else:
            tifffile.imwrite(folder / "fit" / name / "a.tif", pixels)
    return folder


@pytest.mark.parametrize(("ndim", "channels", "count"), [(2, 1, 60), (2, 3, 6), (3, 1, 12), (3, 2, 3)])
def test_examples_are_finite_and_in_units_of_their_noise(data, ndim, channels, count):
    simulator = Simulator(data, ndim, seed=0)
    for k in range(count):
        example = simulator.example(channels, thick=k % 2)
        assert len(example.channels) == channels
        for channel in example.channels:
            parts = channel.clean, channel.statistics.overall, channel.statistics.local, channel.variances
            assert all(np.isfinite(part).all() for part in parts)
            assert np.nanmean((channel.noisy - channel.clean) ** 2) < 3


@pytest.mark.parametrize(("ndim", "count"), [(2, 30), (3, 8)])
def test_strips_and_slabs_have_few_pixels_across_and_can_be_measured(data, ndim, count):
    simulator = Simulator(data, ndim, seed=0, small=1, narrow=1)
    channels = [simulator.example().channels[0] for _ in range(count)]
    assert all(np.isfinite(each).all() for each in Readings.of(channels))
    sides = [min(channel.noisy.shape) for channel in channels]
    assert min(sides) <= 4 < max(sides) <= 16


def test_the_frames_of_clips_are_finite_and_gain_from_averaging(data):
    simulator, ratios = ClipSimulator(data, 0, SETS[-1]), []
    for _ in range(8):
        examples, motions = simulator.examples()
        assert np.isfinite(motions).all()
        for e in examples:
            assert all(np.isfinite(part).all() for part in (e.raw, e.clean, e.hints, e.features, e.summary))
            ratios.append(ref.rms(e.smooth - e.clean) / ref.rms(e.raw - e.clean))
    assert np.median(ratios) < 0.35


@pytest.mark.parametrize(
    "family", [noises.white, noises.photons, noises.graded, noises.rician, noises.speckle]
)
@pytest.mark.parametrize("change", [noises.uneven, noises.correlated, noises.clipped])
def test_the_target_is_the_mean_of_the_noisy_image(family, change):
    random, clean = np.random.default_rng(1), np.tile(np.float32([0.05, 0.6]).repeat(128), (256, 1))
    noise = change(random, family(random, clean, 0.1)).noise
    for half in noise[:, 8:120], noise[:, 136:248]:
        assert abs(half.mean()) < 0.05 * noise.std()
