"""Save as, the scripts and the layers' names agree with the picture on the canvas."""

import numpy as np
import pytest
from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QMessageBox

import napari_tensordiff as td
from napari_tensordiff.io import export


def on_screen(viewer):
    """The topmost visible image layer. It knows nothing of the widgets."""
    return next(
        (each for each in reversed(viewer.layers) if isinstance(each, ImageLayer) and each.visible), None
    )


@pytest.fixture
def save_as(press, choose_file, tmp_path):
    def save(widget):
        path = choose_file(tmp_path / f"{len(list(tmp_path.iterdir()))}.ome.tif")
        press(widget, widget.save_as_button)
        return td.open_image(path)

    return save


@pytest.mark.parametrize("seed", range(3))
def test_after_any_actions_the_file_and_the_script_hold_the_picture(
    viewer, open_widget, settle, enter, noisy, save_as, seed
):
    random = np.random.default_rng(seed)
    source = viewer.add_image(noisy(32, 40).astype("u1"), name="a")
    widgets = [open_widget("Trace PDE"), open_widget("Tensor TV")]

    def pick(values):
        return values[random.integers(len(values))]

    def with_a_result(action):
        if results := [layer for layer in viewer.layers if "denoised" in layer.name]:
            action(pick(results))

    def toggle(control, name="value"):
        setattr(control, name, not getattr(control, name))

    def edit(widget):
        settle(widget)
        enter(widget.parameters.fields["time"], pick(["3", "7,5"]))

    actions = {
        "strength": lambda w: setattr(w.controls.strength, "value", pick([0.5, 1, 3])),
        "type": lambda w: toggle(w.controls.keep_type),
        "edit": edit,
        "reset": lambda w: w.parameters.reset_button.native.click(),
        "spacing": lambda w: enter(w.source.spacing, pick(["1 1", "1.5 1"])),
        "rows": lambda w: setattr(w.region.ranges["Y"][1], "value", pick([0, 0, 8])),
        "apply": lambda w: w.apply_button.native.click(),
        "apply and wait": lambda w: (w.apply_button.native.click(), settle(w)),
        "cancel": lambda w: w.runner.busy and w.cancel_button.native.click(),
        "preview": lambda w: toggle(w.preview.controls.switch),
        "eye": lambda w: with_a_result(lambda layer: toggle(layer, "visible")),
        "preview's eye": lambda w: w.preview.layer is not None and toggle(w.preview.layer, "visible"),
        "select": lambda w: with_a_result(lambda layer: setattr(viewer.layers.selection, "active", layer)),
        "delete": lambda w: with_a_result(viewer.layers.remove),
        "raise": lambda w: with_a_result(
            lambda r: viewer.layers.move(viewer.layers.index(r), len(viewer.layers))
        ),
        "pixels": lambda w: setattr(source, "data", source.data[::-1].copy()),
    }
    done, kinds = [], set()
    for _ in range(9):
        for _ in range(random.integers(1, 5)):
            widget, name = widgets[int(random.random() < 0.7)], pick([*actions, "strength", "apply and wait"])
            done.append((widget.model.name, name))
            actions[name](widget)
        widget.used()
        for each in widgets * 2:
            settle(each)
        assert sum("preview" in layer.name for layer in viewer.layers) <= 1, done
        seen = on_screen(viewer)
        if seen is source:
            assert not widget.save_as_button.enabled, done
            continue
        kinds.add("preview" in seen.name)
        picture, corner = np.array(seen.data), tuple(seen.translate)
        saved = save_as(widget)
        assert (saved.shape, saved.dtype) == (picture.shape, picture.dtype), done
        np.testing.assert_allclose(saved.data, picture, atol=1e-3, err_msg=str(done))
        np.testing.assert_array_equal(on_screen(viewer).data, saved.data, err_msg=str(done))
        assert tuple(on_screen(viewer).translate) == corner, done
        if widget.state.shown().request:
            names = {"viewer": viewer}
            exec(widget.python(), names)
            np.testing.assert_allclose(
                names["result"], picture, atol=1.001 if picture.dtype == "u1" else 0.02
            )
    assert kinds


@pytest.mark.parametrize("seed", range(2))
def test_after_any_actions_on_channels_the_file_holds_their_colours_on_the_screen(
    viewer, open_file, open_widget, settle, noisy, save_as, tmp_path, seed
):
    random, colours = np.random.default_rng(seed), ("red", "green")
    image = td.Image(noisy(2, 32, 40), "CYX", channel_names=colours, channel_colors=("#FF0000", "#00FF00"))
    export(image, tmp_path / "a.ome.tif")
    viewer.layers.selection = sources = open_file(tmp_path / "a.ome.tif")
    for layer in sources:
        layer.contrast_limits = 0, 255
    widget = open_widget("Tensor TV")

    def pick(values):
        return values[random.integers(len(values))]

    def own_layers():
        return [layer for layer in viewer.layers if layer is not widget.preview.layer]

    def seen(colour):
        """One colour of the canvas. None where the user has let several layers add up, or hidden all."""
        if (preview := widget.preview.layer) is not None and preview.visible:
            if preview.rgb:
                return preview.data[..., colours.index(colour)]
            return (
                preview.data
                if preview.colormap.name == sources[colours.index(colour)].colormap.name
                else None
            )
        layers = [layer for layer in own_layers() if layer.visible and colour in layer.name]
        return layers[0].data if len(layers) == 1 else None

    actions = {
        "strength": lambda: setattr(widget.controls.strength, "value", pick([0.5, 1, 3])),
        "coupling": lambda: setattr(widget.controls.coupling, "value", pick(["Together", "Apart"])),
        "range": lambda: setattr(widget.region.ranges["C"][1], "value", pick([0, 0, 1])),
        "apply": lambda: (widget.apply_button.native.click(), settle(widget)),
        "preview": lambda: widget.preview.controls.switch.native.click(),
        "select one": lambda: setattr(viewer.layers.selection, "active", pick(own_layers())),
        "select all": lambda: widget.source.channels_button.native.click(),
        "eye": lambda: setattr(layer := pick(own_layers()), "visible", not layer.visible),
        "delete": lambda: (layer := pick(own_layers())) in sources or viewer.layers.remove(layer),
    }
    done, compared = [], 0
    for _ in range(8):
        for _ in range(random.integers(1, 4)):
            done.append(pick([*actions, "strength", "apply"]))
            actions[done[-1]]()
        settle(widget)
        if widget.save_as_button.enabled:
            shown = {colour: seen(colour) for colour in colours}
            hidden = [c for c in colours if not any(each.visible and c in each.name for each in own_layers())]
            saved = save_as(widget)
            for colour, plane in zip(saved.channel_names, np.reshape(saved.data, (-1, 32, 40)), strict=True):
                if shown[colour] is not None and colour not in hidden:
                    np.testing.assert_allclose(plane, shown[colour], atol=0.7, err_msg=str(done))
                    compared += 1
    assert compared


def test_save_as_follows_a_change_after_apply(viewer, open_widget, press, settle, noisy, save_as):
    pixels = viewer.add_image(noisy(32, 32).astype("u2"), name="a").data
    widget = open_widget("Tensor TV")
    press(widget)
    widget.controls.strength.value = 3
    np.testing.assert_array_equal(save_as(widget).data, td.denoise(pixels, "tensor-tv", strength=3))
    widget.controls.keep_type.value = True
    assert save_as(widget).dtype == "u2"
    assert [layer.name for layer in viewer.layers][1:] == [
        "a denoised (strength 1, float32)",
        "a denoised (strength 3, float32)",
        "a denoised (strength 3, uint16)",
    ]
    assert save_as(open_widget("Trace PDE")).recipe["settings"][0]["model"]["name"] == "trace"


def test_selecting_a_result_brings_back_its_settings(viewer, open_widget, press, settle, enter, noisy, qapp):
    viewer.add_image(noisy(32, 32), name="a")
    widget = open_widget("Tensor TV")
    enter(widget.parameters.fields["time"], "7,5")
    press(widget)
    first = viewer.layers["a denoised"]
    first.name = "mine"
    press(widget, widget.parameters.reset_button)
    widget.controls.strength.value = 2
    press(widget)
    assert [layer.name for layer in viewer.layers] == ["a", "mine", "a denoised (strength 2)"]
    viewer.layers.selection.active = first
    settle(widget)
    assert (widget.controls.strength.value, widget.parameters.fields["time"].number) == (1, 7.5)
    np.testing.assert_array_equal(on_screen(viewer).data, first.data)
    press(widget, widget.script_tab.methods_button)
    assert "at strength 1, with time = 7.5." in qapp.clipboard().text()
    press(widget)
    assert (len(viewer.layers), on_screen(viewer)) == (3, first)


def test_only_the_widget_used_last_previews(viewer, open_widget, settle, noisy):
    viewer.add_image(noisy(32, 32))
    first, second = open_widget("Tensor TV"), open_widget("Trace PDE")
    for use, active, other in [
        (lambda: None, second, first),
        (lambda: setattr(first.controls.strength, "value", 2), first, second),
        (second.preview.controls.removed.native.click, second, first),
    ]:
        use()
        settle(other)
        settle(active)
        assert list(viewer.layers)[1:] == [active.preview.layer]
        assert "Another widget" in other.preview.controls.note.value
    viewer.window.remove_dock_widget(second.native)
    settle(first)
    assert list(viewer.layers)[1:] == [first.preview.layer]


def test_a_result_is_not_taken_for_raw_data(
    viewer, open_widget, open_file, press, settle, noisy, save_as, errors
):
    source = viewer.add_image(noisy(32, 32), name="a")
    widget = open_widget("Tensor TV")
    widget.controls.strength.value = 2
    press(widget)
    result = viewer.layers[-1]
    viewer.layers.remove(source)
    saved = save_as(widget)
    np.testing.assert_array_equal(saved.data, result.data)
    viewer.layers.clear()
    open_file(saved.files[0])
    press(widget)
    assert "denoised already" in errors.pop()
    assert (len(viewer.layers), widget.check.summary.value) == (1, "")
    widget.controls.again.value = True
    settle(widget)
    assert widget.preview.layer is not None


def test_each_image_has_its_own_settings(viewer, open_widget, settle, noisy):
    first = viewer.add_image(noisy(32, 32))
    widget = open_widget("Tensor TV")
    widget.controls.strength.value = 3
    viewer.add_image(noisy(32, 40))
    assert widget.controls.strength.value == widget.request().recipe().strength == 1
    viewer.layers.selection.active = first
    assert widget.controls.strength.value == 3


def test_a_layer_does_not_outlive_the_file_that_it_reads(
    viewer, open_widget, press, noisy, choose_file, tmp_path, monkeypatch
):
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Yes)
    viewer.add_image(noisy(32, 32))
    widget = open_widget("Tensor TV")
    choose_file(tmp_path / "a.ome.zarr")
    for strength in 1, 2:
        widget.controls.strength.value = strength
        press(widget, widget.write_button)
    assert [layer.metadata["tensordiff recipe"]["strength"] for layer in viewer.layers[1:]] == [2]
