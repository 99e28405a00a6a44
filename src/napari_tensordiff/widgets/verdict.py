"""The lines that say whether to trust a result."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QTimer

from ..backend.threads import Progress
from ..tasks.assess import Assessment, assessment
from .base.background import Runner
from .base.controls import Note, error_line, group
from .crops import Computed
from .request import Request

#: A check waits this long after the last change, and for the preview.
_DELAY_MS = 200


class Verdict:
    def __init__(self, may_start: Callable[[], bool]) -> None:
        self.summary, self.warnings = Note(), Note()
        self.warnings.native.setStyleSheet("color: #c98a00; font-weight: bold")
        self.box = group(self.summary, self.warnings)
        self.runner = Runner(self._failed)
        self._may_start = may_start
        self._request: Request | None = None
        self._timer = QTimer(self.box.native)
        self._timer.setInterval(_DELAY_MS)
        self._timer.timeout.connect(self._start)

    @property
    def settled(self) -> bool:
        return not (self._timer.isActive() or self.runner.busy)

    def foresee(self, request: Request) -> None:
        """Check what Apply would give, on a sample. Until then, the former lines are dimmed."""
        self.runner.cancel()
        self._request, self.box.enabled = request, False
        self._timer.start()

    def close(self) -> None:
        self.runner.cancel()
        self._request = None

    def show(self, findings: Sequence[tuple[str, Assessment]]) -> None:
        """Each with the name of its image, which may be empty."""
        self.runner.cancel()
        self._timer.stop()

        def lines(of: Callable[[Assessment], Sequence[str]]) -> list[str]:
            return [f"{name}: " * bool(name) + line for name, found in findings for line in of(found)]

        self.box.enabled = True
        self.summary.say("\n".join(lines(lambda found: found.summary.splitlines())))
        self.warnings.say("\n".join(lines(lambda found: found.warnings)))

    def _start(self) -> None:
        if not ((request := self._request) and self._may_start()):
            return
        self._timer.stop()
        image = request.calibration.image

        def check(progress: Progress) -> Any:
            after = Computed(request.job(), image.pixels, progress)
            return [("", assessment(image.pixels, after, request.recipe(), image.channel_names))]

        self.runner.start(check, self.show)

    def _failed(self, error: Exception) -> None:
        self.show([])
        self.warnings.say(f"The result could not be checked: {error_line(error)}")
