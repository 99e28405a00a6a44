"""What may happen while a widget works."""

import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest
from numba.core import event
from qtpy.QtWidgets import QFileDialog

from napari_tensordiff.widgets.base import waiting
from napari_tensordiff.widgets.base.waiting import time_text
from napari_tensordiff.widgets.denoise import applying


class Slow:
    """Stands in for the computation, and goes on until it is released or cancelled."""

    def __init__(self):
        self.released, self.ended = threading.Event(), threading.Event()
        self.done, self.error = 0, None

    def __call__(self, job, pixels, region, progress):
        try:
            while not self.released.wait(0.01):
                progress(self.done, 4)
            if self.error:
                raise self.error
            return pixels
        finally:
            self.ended.set()


@pytest.fixture
def running(viewer, open_widget, noisy, monkeypatch, wait):
    viewer.add_image(noisy(32, 32), name="other")
    viewer.add_image(noisy(48, 48), name="source")
    widget, slow = open_widget("Tensor TV"), Slow()
    monkeypatch.setattr(applying, "compute", slow)
    widget.apply_button.native.click()
    wait(lambda: widget.progress.native.maximum())
    yield widget, slow
    slow.released.set()


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_progress_and_cancel(viewer, running, wait, press):
    widget, slow = running
    slow.done = 1
    wait(lambda: widget.progress.native.value() > 0)
    assert widget.progress.native.value() / widget.progress.native.maximum() == 0.25
    press(widget, widget.cancel_button)
    wait(slow.ended.is_set)
    assert "source denoised" not in names(viewer)
    slow.released.set()
    press(widget)
    assert "source denoised" in names(viewer)


def test_a_runtime_error_is_a_notification_and_the_widget_goes_on(viewer, running, settle, press, errors):
    widget, slow = running
    slow.error = RuntimeError("the disk\nis gone")
    slow.released.set()
    settle(widget)
    assert errors.pop() == "the disk is gone"
    assert widget.apply_button.visible
    slow.error = None
    press(widget)
    assert "source denoised" in names(viewer)


def test_renaming_the_source(viewer, running, settle):
    widget, slow = running
    viewer.layers["source"].name = "renamed"
    assert widget.source.choice.box.value == widget.source.layer.name == "renamed"
    slow.released.set()
    settle(widget)
    assert names(viewer) == ["other", "renamed", "renamed denoised"]


def test_deleting_the_source(viewer, running, wait, settle):
    widget, slow = running
    viewer.layers.remove("source")
    wait(slow.ended.is_set)
    settle(widget)
    assert names(viewer) == ["other", "other preview"]
    assert widget.status.value == "Cancelled, because the layer “source” was deleted."


def test_closing_the_dock(viewer, running, wait, qapp):
    widget, slow = running
    widget.native.parent().destroyOnClose()
    wait(slow.ended.is_set)
    viewer.layers.remove("other")
    viewer.scene.camera.zoom *= 2
    qapp.processEvents()
    assert names(viewer) == ["source"]


ENDLESS = """
import napari, numpy as np
from qtpy.QtCore import QTimer

viewer = napari.Viewer()
viewer.add_image(np.random.default_rng(0).normal(100, 10, (400, 256, 256)), axis_labels=tuple("tyx"))
widget = viewer.window.add_plugin_dock_widget("napari-tensordiff", "Tensor TV")[1]

def step():
    if widget.runner.busy and widget.progress.native.maximum():
        timer.stop()
        viewer.window._qt_window.close()
        print("finished")
    elif widget.parameters.fields and not widget.runner.busy:
        widget.parameters.fields["time"].numbers = [1e4]
        widget.parameters.fields["time"].edited.emit()
        widget.controls.strength.value = 4
        widget.apply()

timer = QTimer(timeout=step)
timer.start(20)
napari.run()
"""


LEFT_OPEN = """
import napari
from qtpy.QtWidgets import QApplication

viewer = napari.Viewer()
viewer.window.add_plugin_dock_widget("napari-tensordiff", "Denoise")
QApplication.processEvents()
print("finished")
"""


@pytest.mark.parametrize("code", [ENDLESS, LEFT_OPEN], ids=["closed while running", "left open"])
def test_the_process_exits(qapp, tmp_path, monkeypatch, code):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "settings.yaml"))
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stdout.strip()) == (0, "finished"), run.stderr
    assert "Traceback" not in run.stderr


def test_time_text():
    assert [time_text(seconds) for seconds in (0.2, 45, 600, 9000)] == ["1 s", "45 s", "10 min", "2.5 h"]


def test_the_estimate_counts_down_between_advances_and_the_text_moves_every_second(monkeypatch):
    now = [1e9]
    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=lambda: now[0]))
    clock, texts = waiting.Clock(), []
    for done, total in (0, 1), (40, 100), (40, 100), (42, 100), (42, 100), (42, 100):
        now[0] += 1
        texts.append(clock.text(done, total))
    assert texts[:3] == ["Working for 0:01…", "Working for 0:02…", "Working for 0:03…"]
    assert texts[3:] == [f"Working for 0:0{k}, about {62 - k} s left." for k in (4, 5, 6)]


def test_compiling_is_spoken_of_only_while_our_code_compiles(running, wait):
    widget, _ = running
    ours, others = (
        {"dispatcher": SimpleNamespace(py_func=function)} for function in (waiting.time_text, threading.Event)
    )
    wait(lambda: "Working" in widget.status.value)
    with event.trigger_event("numba:compile", others):
        assert not waiting.compiling()
    with event.trigger_event("numba:compile", ours):
        wait(lambda: "Compiling" in widget.status.value)
    wait(lambda: "Working" in widget.status.value)


@pytest.mark.parametrize("how", ["Resume", "Enter"])
def test_a_cancelled_run_is_continued_by_resume_and_by_what_the_dialog_offers(
    viewer, open_widget, press, wait, noisy, choose_file, tmp_path, small_blocks, monkeypatch, how
):
    viewer.add_image(noisy(8, 32, 32), axis_labels=tuple("tyx"))
    widget, process, halfway, ended = (
        open_widget("Tensor TV"),
        applying.process,
        threading.Event(),
        threading.Event(),
    )

    def stalling(*arguments, progress, **options):
        def stall(done, total):
            progress(done, total)
            while done > 0.6 * total:
                halfway.set()
                progress(done, total)
                time.sleep(0.01)

        try:
            process(*arguments, progress=stall, workers=1, **options)
        finally:
            ended.set()

    choose_file(tmp_path / "a.ome.zarr")
    with monkeypatch.context() as patched:
        patched.setattr(applying, "process", stalling)
        widget.write_button.native.click()
        wait(halfway.is_set)
        assert "ontinuing" not in widget.status.value
        press(widget, widget.cancel_button)
        wait(ended.is_set)
    assert "continues from the finished blocks" in widget.status.value
    assert widget.resume_button.native.isVisible()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda parent, title, offer, *_, **__: (offer, ""))
    press(widget, widget.resume_button if how == "Resume" else widget.write_button)
    assert "continuing the interrupted run" in widget.status.value
    assert [path.name for path in tmp_path.iterdir()] == ["a.ome.zarr"]
    assert not widget.resume_button.native.isVisible()
