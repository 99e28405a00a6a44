"""The dock's Check tab: whether to trust the result that is shown."""

from collections.abc import Callable, Sequence
from typing import Any

from psygnal import Signal
from qtpy.QtCore import QTimer

from ...backend.threads import Progress
from ...tasks.assess import assessment, or_excuse
from ..base.background import Runner
from ..base.controls import Note, button, error_line, group
from ..state.pixels import KEPT_BYTES, is_stored, result_pixels
from ..state.request import Request
from .findings import Findings, findings

#: A check waits this long after the last change, and for the preview.
_DELAY_MS = 200
#: The check reads about this many bytes of each channel.
_SAMPLE_BYTES = 1 << 20

#: A request, and the layers that hold its result if any do.
Checked = tuple[Request, tuple[Any, ...]]


class Check:
    """Assesses the shown results in the background, and displays what it finds."""

    changed = Signal()

    def __init__(self, may_start: Callable[[], bool]) -> None:
        self.summary, self.warnings, self.details = Note(), Note(), Note()
        self.details_button = button(
            "Details", "Show the lines of each channel.", self._unfold, checkable=True
        )
        self.box = group(self.warnings, self.summary, self.details_button, self.details)
        self.details_button.hide()
        self.runner = Runner(self._failed)
        self._may_start, self._details = may_start, ""
        self._results: Sequence[Checked] = ()
        self._timer = QTimer(self.box.native)
        self._timer.setInterval(_DELAY_MS)
        self._timer.timeout.connect(self._start)

    @property
    def settled(self) -> bool:
        return not (self._timer.isActive() or self.runner.busy)

    def follow(self, results: Sequence[Checked]) -> None:
        """Check these results on a sample. The former text is dimmed until that is done."""
        if list(results) == list(self._results):
            return
        same_images = [each.subject for each, _ in results] == [each.subject for each, _ in self._results]
        self.runner.cancel()
        if not same_images:
            self._show([])
        self._results = results
        if results:
            self.box.enabled = False
            self._timer.start()

    def close(self) -> None:
        self.runner.cancel()
        self._results = ()

    def _start(self) -> None:
        if not self._results or self._may_start():
            self._timer.stop()
            results = self._results
            self.runner.start(lambda progress: [_check(*each, progress) for each in results], self._show)

    def _show(self, found: Sequence[Findings]) -> None:
        names = [f"{request.subject.name}: " * (len(found) > 1) for request, _ in self._results]
        summary, warnings, self._details = (
            "\n".join(name + line for name, each in zip(names, found, strict=False) for line in each[k])
            for k in range(3)
        )
        self.box.enabled, self.details_button.visible = True, bool(self._details)
        self.summary.say(summary)
        self.warnings.say(warnings)
        self._unfold()
        self.changed.emit()

    def _unfold(self) -> None:
        self.details.say(self._details * self.details_button.native.isChecked())

    def _failed(self, error: Exception) -> None:
        self._show([Findings([], [f"The result could not be checked: {error_line(error)}"], [])])


def _check(request: Request, layers: tuple[Any, ...], progress: Progress) -> Findings:
    subject, recipe = request.subject, request.recipe(progress)
    names = request.channel_names
    if not is_stored(request, layers) and request.layout.channels * _SAMPLE_BYTES > KEPT_BYTES:
        return Findings(
            [*recipe.channel_notes(names), "So many channels are checked after Apply to the whole image."],
            [],
            [],
        )
    after = result_pixels(request, layers, progress)
    found = or_excuse(lambda: assessment(subject.image.pixels, after, recipe, names))
    return findings(found, recipe, subject.image, names)
