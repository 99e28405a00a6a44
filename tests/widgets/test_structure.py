"""The Structure tensor widget."""

import numpy as np
import pytest

from napari_tensordiff.widgets.base import panel


@pytest.fixture
def measure(viewer, open_widget, press):
    def measure_(pixels, direction="Along lines", **keywords):
        viewer.add_image(pixels, name="a", **keywords)
        widget = open_widget("Structure tensor")
        widget.outputs["coherence"].value, widget.direction.value = True, direction
        press(widget)
        return [viewer.layers[f"a {name}"] for name in ("orientation", "coherence", "vectors")]

    return measure_


@pytest.mark.parametrize(
    ("direction", "colour", "axis"), [("Along lines", (1, 0, 0), 1), ("Across edges", (0, 1, 1), 0)]
)
def test_horizontal_stripes_in_colour(measure, direction, colour, axis):
    stripes = 0.5 + 0.5 * np.sin(np.indices((48, 64, 3))[0])
    picture, coherence, vectors = measure(stripes, direction, rgb=True, scale=(2, 2))
    np.testing.assert_allclose(picture.data[24, 32] / 255, colour, atol=0.1)
    np.testing.assert_allclose(coherence.data, np.ones((48, 64)), atol=1e-3)
    assert np.abs(vectors.data[:, 1, axis]).min() > 5
    assert np.abs(vectors.data[:, 1, 1 - axis]).max() < 0.01
    assert tuple(picture.scale) == tuple(vectors.scale) == (2, 2)


def test_slanted_fibres_in_an_anisotropic_volume(measure):
    z, y, x = np.indices((24, 40, 40))
    picture, _, vectors = measure(np.sin((2 * z - x) / 3) + np.sin(y / 2), scale=(2, 1, 1))
    red, green, blue = picture.data[12, 20, 20] / picture.data[12, 20, 20].max()
    assert (red, green, blue) == pytest.approx((1, 0, 1), abs=0.1)
    middle = np.linalg.norm(vectors.data[:, 0] - (12, 20, 20), axis=1).argmin()
    along = vectors.data[middle, 1]
    assert along / along[2] == pytest.approx((0.5, 0, 1), abs=0.05)


def test_holes_and_flat_regions_are_black(measure):
    pixels = np.ones((32, 32))
    pixels[4, 4] = np.nan
    picture, coherence, vectors = measure(pixels)
    assert (picture.data.max(), coherence.data.max(), len(vectors.data)) == (0, 0, 0)


def test_of_a_large_image_the_view_is_measured(viewer, open_widget, press, noisy, monkeypatch):
    viewer.add_image(noisy(16, 64, 64), name="a")
    widget = open_widget("Structure tensor")
    press(widget)
    monkeypatch.setattr(panel, "LAYER_BYTES", 1000)
    viewer.dims.set_point(0, 5)
    viewer.scene.camera.zoom = 30
    press(widget)
    whole, part = viewer.layers["a orientation"], viewer.layers["a orientation [1]"]
    z, y, x = part.translate.astype(int)
    assert (z, len(part.data)) == (5, 1)
    same = whole.data[5:6, y : y + part.data.shape[1], x : x + part.data.shape[2]]
    assert part.data.size < whole.data[0].size
    assert np.corrcoef(same.ravel(), part.data.ravel())[0, 1] > 0.98
