"""Diffusion along the motion: each frame takes in its aligned neighbours, as far as they match it.

Three stages join a frame with those 1, 3 and 9 away. Each works on the results of the one before, so up to
27 frames are averaged, no frame is counted twice, and the noise that is left is known at every place. Only
neighbours are resampled, never a frame's own pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...kernels.simd import Floats
from ..parallel import in_order
from .correlation import Spectrum
from .matching import Comparison
from .merging import Frame, Merger, Neighbour
from .patches import Patches
from .shifts import Guide, Motion

STAGES = 3

#: What can be computed: a "frame" or its "guide" by stage and time, the "spectrum" of stage 0, the "motion"
#: from one time to a later one, and the "result" of the last stage.
Key = tuple[str, int, int]

#: Each thread beyond the first lets the work run ahead by this many keys. A frame has 12.
_AHEAD = 18


def radius(stage: int) -> int:
    """Return how many frames to each side are averaged in a result of this many stages."""
    return (3**stage - 1) // 2


def most_held(window: int, core: int) -> tuple[int, int]:
    """Return the most averages, and the most images for tracking, that one thread holds at a time.

    `core` frames are wanted, of the `window` that is read.
    """
    frames = 4 + (7 + min(core, 6)) + min(2 * core + 1, 19) + 1  # by stage
    return min(frames, 2 * window + 3), min(7 + min(2 * core, 10), 2 * window)


@dataclass
class Averager:
    """Computes the averages of a sequence on demand, and keeps them for the following frames."""

    load: Callable[[int], Floats]  #: gives one of
    count: int  #: this many frames
    level: Callable[[Floats], float]  #: a frame's factor on the typical variance of the noise
    merger: Merger
    _values: dict[Key, Any] = field(default_factory=dict)
    _alone: set[int] = field(default_factory=set)

    @property
    def patches(self) -> Patches:
        return self.merger.patches

    def frame(self, stage: int, time: int) -> Frame:
        frame: Frame = self._value(("frame", stage, time))
        return frame

    def is_alone(self, time: int) -> bool:
        """Whether a frame is unlike those next to it, so that no stage changes it."""
        self.frame(1, time)
        return time in self._alone

    def compared(self, stage: int, time: int, neighbour: tuple[int, int]) -> list[Comparison]:
        """Compare each channel of a frame with an aligned neighbour, which is given by its stage and time."""
        return self.merger.compared(self.frame(stage, time), self._neighbour(time, *neighbour))

    def neighbours(self, stage: int, time: int) -> list[tuple[int, int]]:
        """Return the stage and time of the averages that a stage merges into a frame, one on each side.

        Near an end of the sequence, one of an earlier stage holds the frames that are left.
        """
        found = []
        for direction, room in (-1, time), (1, self.count - 1 - time):
            for earlier in range(stage, -1, -1):
                if (distance := (3**stage + 3**earlier) // 2) <= room:
                    found.append((earlier, time + direction * distance))
                    break
        return found

    def go_through(
        self, wanted: range, finish: Callable[[int], object], threads: int, report: Callable[[], object]
    ) -> None:
        """Call `finish` with each time, once its frames of the first and the last stage are there.

        The work follows the raw frames through time, and each value is dropped after its last use.
        """
        needs: dict[Key, list[Key]] = {}
        latest: dict[Key, int] = {}

        def take(key: Key) -> object:
            return finish(key[2]) if key[0] == "result" else self._value(key)

        for time in wanted:
            self._visit(("result", STAGES, time), needs, latest)
        ordered = {key: needs[key] for key in sorted(needs, key=latest.__getitem__)}
        in_order(ordered, take, self._values.pop, threads, _AHEAD * (threads - 1), report)

    def _visit(self, key: Key, needs: dict[Key, list[Key]], latest: dict[Key, int]) -> int:
        """Note what a key needs, after all of that. Returns the latest raw frame among it."""
        if key not in latest:
            own = self._needs(key)
            latest[key] = max((self._visit(each, needs, latest) for each in own), default=key[2])
            needs[key] = own
        return latest[key]

    def _needs(self, key: Key) -> list[Key]:
        kind, stage, time = key
        if kind == "motion":
            return _needs_of_motion(stage, time)
        if kind == "frame":
            needs = [("frame", stage - 1, time)] if stage else []
            for earlier, other in self.neighbours(stage - 1, time) if stage else ():
                needs += ("frame", earlier, other), _between(time, other)
            return needs
        if kind == "result":
            return [("frame", 1, time), ("frame", stage, time)]
        return [("frame" if kind == "guide" else "guide", stage, time)]

    def _value(self, key: Key) -> Any:
        if key not in self._values:
            self._values[key] = self._computed(*key)
        return self._values[key]

    def _computed(self, kind: str, stage: int, time: int) -> Any:
        if kind == "motion":
            return self._motion(stage, time)
        if kind == "spectrum":
            return Spectrum.of(self._value(("guide", stage, time)))
        if kind == "guide":
            own = self.frame(stage, time)
            return self.merger.guide(own.pixels, own.variance, own.share)
        if stage:
            return self._merged(stage - 1, time)
        pixels = self.load(time)
        return self.merger.raw(pixels, self.level(pixels))

    def _motion(self, start: int, end: int) -> Motion:
        keys = _needs_of_motion(start, end)
        own, other, *steps = map(self._value, keys)
        expected = steps[0].shift(steps[1]) if end - start == 1 else steps
        return self.follow(own, other, keys[0][1], expected, start, end)

    def follow(
        self, own: Guide, other: Guide, stage: int, steps: list[Motion] | Floats, start: int, end: int
    ) -> Motion:
        """Estimate the motion between the frames at two times. The fitting overrides this."""
        return self.merger.motion(own, other, stage, steps)

    def _neighbour(self, time: int, stage: int, other: int) -> Neighbour:
        return Neighbour(self.frame(stage, other), self._value(_between(time, other)).shifts, other < time)

    def _merged(self, stage: int, time: int) -> Frame:
        own = self.frame(stage, time)
        if stage and time in self._alone:
            return own
        if neighbours := [self._neighbour(time, *each) for each in self.neighbours(stage, time)]:
            merged, trusts = self.merger.merged(own, stage, neighbours)
            if any(trusts.tolist()):
                return merged
        if not stage:
            self._alone.add(time)
        return own


def _between(time: int, other: int) -> Key:
    return ("motion", time, other) if time < other else ("motion", other, time)


def _needs_of_motion(start: int, end: int) -> list[Key]:
    """Return the keys that a motion is computed from: two guides, and two spectra or shorter motions.

    A motion over several frames is refined on their averages.
    """
    stage, hop = (end - start >= 3) + (end - start >= 9), 3 if end - start > 3 else 1
    guides = [("guide", stage, start), ("guide", stage, end)]
    if end - start == 1:
        return [*guides, ("spectrum", 0, start), ("spectrum", 0, end)]
    return guides + [("motion", time, min(time + hop, end)) for time in range(start, end, hop)]
