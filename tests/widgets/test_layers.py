"""What is read from a layer."""

import numpy as np
import pytest
from napari.layers import Image

import napari_tensordiff as td
from napari_tensordiff.widgets.layers.images import correct, layer_image


@pytest.mark.parametrize(
    ("shape", "keywords", "axes"),
    [
        ((3, 3), {}, "YX"),
        ((9, 8, 8), {}, "ZYX"),
        ((2, 8, 8), {}, "CYX"),
        ((9, 8, 8, 3), {"rgb": True}, "ZYXS"),
        ((9, 2, 8, 8), {}, "ZCYX"),
        ((9, 9, 8, 8), {}, "TZYX"),
        ((9, 8, 8), {"axis_labels": ("Time", "y", "x")}, "TYX"),
        ((9, 8, 8), {"axis_labels": ("x", "y", "z")}, "XYZ"),
        ((9, 8, 8), {"units": ("ms", "um", "um")}, "TYX"),
    ],
)
def test_axes(shape, keywords, axes):
    assert layer_image(Image(np.zeros(shape), **keywords)).axes == axes


@pytest.mark.parametrize(
    ("keywords", "spacing"),
    [
        ({"scale": (-2, 0.5, 0.5)}, (2, 0.5, 0.5)),
        ({"scale": (2, 1, 1), "affine": np.diag([3, 1, 0.5, 1])}, (6, 1, 0.5)),
        ({"scale": (2, 1, 3), "rotate": 30}, (2, 1, 3)),
        ({"scale": (2, 100, 100), "units": ("um", "nm", "nm")}, (2000, 100, 100)),
    ],
)
def test_spacing_is_the_length_of_a_step_in_the_world(keywords, spacing):
    assert layer_image(Image(np.zeros((5, 8, 8, 3)), rgb=True, **keywords)).spacing == spacing


def test_a_multiscale_layer_gives_its_finest_level():
    layer = Image([np.zeros((16, 16)), np.zeros((8, 8))], translate=(3, 4), units="um")
    image = layer_image(layer)
    assert (image.shape, image.origin, image.unit) == ((16, 16), (3, 4), "micrometer")


def test_any_lazy_array_stays_unread():
    class Lazy:
        shape, dtype, ndim, size = (9, 8, 8), np.dtype("f4"), 3, 576

        def __getitem__(self, key):
            return np.ones(self.shape, self.dtype)[key]

    result = td.diffuse(layer_image(Image(Lazy(), contrast_limits=(0, 1))), td.TensorTV(), 0)
    assert result.compute().shape == (9, 8, 8)


def test_what_was_typed_lasts_until_the_layer_says_otherwise():
    layer = Image(np.zeros((9, 8, 8)), scale=(1, 2, 2))
    correct(layer, axes="TYX", spacing=(3, 1))
    layer.translate, layer.data = (0, 5, 6), np.ones((9, 8, 8))
    image = layer_image(layer)
    assert (image.axes, image.spacing, image.origin, image.pixels.min()) == ("TYX", (3, 1), (5, 6), 1)
    layer.scale, layer.units = (40, 4, 5), ("ms", "nm", "nm")
    image = layer_image(layer)
    assert (image.spacing, image.unit, image.frame_time) == ((4, 5), "nanometer", 0.04)
