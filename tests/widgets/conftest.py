"""A real viewer, whose widgets are opened through its menus."""

import gc
import os
import sys

import napari
import numpy as np
import pytest
from napari import settings
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QFileDialog

from napari_tensordiff.widgets import denoise

#: Only a hang, or a first compilation on a slow machine, comes near it.
PATIENCE_MS = 300_000


@pytest.fixture(scope="session")
def qapp_args():
    """Qt would abort the whole test run."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        pytest.fail(
            "The viewer tests need a display: run `make test` or `xvfb-run -a pytest`.", pytrace=False
        )
    return ["tests"]


@pytest.fixture(scope="session")
def window(qapp):
    """It finds the plugin as it does for a user, but leaves the user's settings alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settings, "_SETTINGS", settings.NapariSettings(config_path=None))
        viewer = napari.Viewer(show_welcome_screen=False)
        viewer.window.resize(1000, 700)
        yield viewer
        viewer.close()
        gc.unfreeze()


@pytest.fixture
def viewer(window, qapp):
    """Emptied after each test, because opening a window takes longer than most tests."""
    gc.collect()
    gc.freeze()  # napari collects garbage at each removal of a layer, which is slow in a large heap
    yield window
    for widget in list(window.window.dock_widgets.values()):
        window.window.remove_dock_widget(widget.native)
    window.window._qt_viewer.canvas.native.makeCurrent()
    window.layers.clear()
    window.dims.ndisplay = 2
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def menu(viewer):
    """The actions of a menu, by their texts without the plugin's name."""

    def entries(*path):
        found = viewer.window.main_menu
        for title in path:
            found = next(
                action.menu() for action in found.actions() if action.text().replace("&", "") == title
            )
            found.aboutToShow.emit()
        return {
            action.text().split(" (")[0]: action for action in found.actions() if not action.isSeparator()
        }

    return entries


@pytest.fixture
def wait(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)


@pytest.fixture
def settle(wait):
    """Wait until a widget has nothing left to do."""

    def idle(widget):
        if isinstance(widget, denoise.Denoise) and (widget.measuring.busy or not widget.preview.settled):
            return False
        return not widget.runner.busy

    return lambda widget: wait(lambda: idle(widget))


@pytest.fixture
def open_widget(viewer, menu, settle, wait, qapp):
    def open_(name="Denoise"):
        menu("Layers", "Filter", "Tensor diffusion")[name].trigger()
        widget = viewer.window.dock_widgets[f"{name} (Tensor diffusion)"]
        wait(widget.native.isVisible)
        qapp.processEvents()  # the dock narrows the canvas
        viewer.reset_view()
        settle(widget)
        return widget

    return open_


@pytest.fixture
def press(settle):
    """Click a widget's button, by default the main one, and wait for the outcome."""

    def press_(widget, button=None):
        (button or widget.apply_button).native.click()
        settle(widget)

    return press_


@pytest.fixture
def enter(qtbot):
    """Type into a box as a user does."""

    def enter_(box, text):
        box.native.selectAll()
        qtbot.keyClicks(box.native, text)
        box.native.editingFinished.emit()

    return enter_


@pytest.fixture(autouse=True)
def errors():
    """The error notifications. A test that expects one pops it."""
    messages = []

    def note(notification):
        if str(notification.severity) == "error":
            messages.append(notification.message)

    notification_manager.notification_ready.connect(note)
    yield messages
    notification_manager.notification_ready.disconnect(note)
    assert not messages


@pytest.fixture
def choose_file(monkeypatch):
    """Set the answer of the file dialogs."""

    def choose(path):
        for name in "getOpenFileName", "getSaveFileName":
            monkeypatch.setattr(QFileDialog, name, lambda *args, **options: (str(path), ""))
        return path

    return choose


@pytest.fixture
def open_file(viewer):
    """Through napari, with this plugin's reader."""
    return lambda path: viewer.open(path, plugin="napari-tensordiff")


@pytest.fixture
def noisy():
    """Blocks of 100 and 160 under noise of deviation 10."""

    def make(*shape):
        blocks = (np.indices(shape)[-2:] // 16).sum(axis=0) % 2
        return np.random.default_rng(0).normal(100 + 60 * blocks, 10).astype(np.float32)

    return make


@pytest.fixture
def skewed():
    """Everything by which a 2-D layer can be placed."""
    return {
        "scale": (-2.0, 0.5),
        "translate": (30.0, -7.0),
        "rotate": 25,
        "shear": (0.2,),
        "affine": np.array([[1.5, 0, 4], [0, 1, -9], [0, 0, 1]]),
        "units": ("um", "um"),
        "axis_labels": ("row", "column"),
    }
