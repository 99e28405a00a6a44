"""Report the progress of a stored run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..backend.threads import PROGRESS_STEPS, Progress


@dataclass
class Counter:
    """Tells `progress` the share of the work that is done. Until the work has begun, that is 0 of 1.

    The first report after that is above 0 if, and only if, an interrupted run is continued.
    """

    progress: Progress | None
    done: float = 0.0
    #: The share that an earlier call had done.
    inherited: float = 0.0
    _begun: bool = False

    def __call__(self) -> None:
        if self.progress is None:
            return
        if self._begun:
            self.progress(min(math.ceil(self.done * PROGRESS_STEPS), PROGRESS_STEPS - 1), PROGRESS_STEPS)
        else:
            self.progress(0, 1)

    def begin(self) -> None:
        self._begun, self.inherited = True, self.done
        self()

    def finish(self) -> None:
        if self.progress:
            self.progress(PROGRESS_STEPS, PROGRESS_STEPS)


@dataclass
class Tally:
    """Adds the work on one image to a counter. That work is in parts, each with its own tasks."""

    counter: Counter
    share: float  #: of all that the counter counts
    _weights: Sequence[np.ndarray] = ()
    _begun: dict[tuple[int, int], float] = field(default_factory=dict)

    def plan(self, weights: Sequence[np.ndarray], finished: Sequence[Sequence[int]]) -> None:
        """For each part, the time of each task in any unit, and the tasks that are finished already."""
        total = sum(part.sum() for part in weights)
        self._weights = [part * (self.share / total) for part in weights]
        done = (part[list(tasks)].sum() for part, tasks in zip(self._weights, finished, strict=True))
        self.counter.done += float(sum(done))

    def advance(self, part: int, task: int, share: float) -> None:
        """Note how much of a task is done. It never goes back, not even if the task is begun again."""
        before = self._begun.get((part, task), 0.0)
        if share > before:
            self._begun[part, task] = share
            self.counter.done += (share - before) * float(self._weights[part][task])

    def complete(self, part: int, task: int) -> None:
        self.advance(part, task, 1.0)
        del self._begun[part, task]
