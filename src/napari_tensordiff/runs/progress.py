"""How far a stored run has come."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..backend.threads import PROGRESS_STEPS, Progress


@dataclass
class Counter:
    """Tells `progress` the share of the work that is done. Until the blocks are planned, that is 0 of 1.

    The work is in parts, each with its own tasks. The first report after planning is above 0 if, and only
    if, the run was continued.
    """

    progress: Progress | None
    #: The share that an earlier call had done.
    inherited: float = 0.0
    _done: float | None = None
    _weights: Sequence[np.ndarray] = ()
    _begun: dict[tuple[int, int], float] = field(default_factory=dict)

    def __call__(self) -> None:
        if self.progress is None:
            return
        if self._done is None:
            self.progress(0, 1)
        else:
            self.progress(min(math.ceil(self._done * PROGRESS_STEPS), PROGRESS_STEPS - 1), PROGRESS_STEPS)

    def plan(self, weights: Sequence[np.ndarray], finished: Sequence[Sequence[int]]) -> None:
        """For each part, the time of each task in any unit, and the tasks that are finished already."""
        total = sum(part.sum() for part in weights)
        self._weights = [part / total for part in weights]
        done = (part[list(tasks)].sum() for part, tasks in zip(self._weights, finished, strict=True))
        self._done = self.inherited = float(sum(done))
        self()

    def advance(self, part: int, task: int, share: float) -> None:
        """Note how much of a task is done. It never goes back, not even if the task is begun again."""
        before = self._begun.get((part, task), 0.0)
        if share > before:
            self._begun[part, task] = share
            self._done = (self._done or 0.0) + (share - before) * self._weights[part][task]

    def complete(self, part: int, task: int) -> None:
        self.advance(part, task, 1.0)
        del self._begun[part, task]

    def finish(self) -> None:
        if self.progress:
            self.progress(PROGRESS_STEPS, PROGRESS_STEPS)
