"""Run the fitted stages down and up the image pyramids of a tile's channels."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np

from ...kernels.fitted.stage import Weights
from ...kernels.simd import Floats
from ...regions import Region, extent
from .grid import Shape, Step
from .pyramid import Pyramid
from .subtiles import subtiles
from .workspace import Workspace, allocated, level_sizes


class Stages:
    """The fitted stages on one tile. Each stage computes only the box that later stages read.

    `weights` has the coefficients of each stage for each pyramid. The hidden state starts at 0, unless
    `state_is_set` says that the caller has written it.
    """

    def __init__(
        self,
        pyramids: Sequence[Pyramid],
        weights: Sequence[Sequence[Weights]],
        poll: Callable[[float], object],
        state_is_set: bool = False,
    ) -> None:
        self._state_is_set = state_is_set
        self.pyramids, self.weights, self.poll = pyramids, weights, poll
        self.grid, self.window = grid, window = pyramids[0].grid, pyramids[0].window
        self._subtiles = subtiles(grid, window, len(pyramids)) if grid.levels[0] else []
        self._steps = grid.steps(window, window.core)[: grid.closing if self._subtiles else None]
        steps = chain(self._steps, *(segment.steps for segment in chain(*self._subtiles)))
        self._done, self._total = 0, sum(math.prod(extent(step.box)) for step in steps)

    def finished(self) -> Iterator[Region]:
        """Run the stages, and yield each finished box of the core.

        Its result is in the finest level of the pyramids until the next box is asked for.
        """
        self._take_on_window()
        if not self._subtiles:
            yield self.window.core
            return
        for pyramid in self.pyramids:
            pyramid.release()
        shapes = (extent(segment.box) for segment in chain(*self._subtiles))
        planes, lines, width = map(max, zip(*shapes, strict=True))
        space = self._workspace((planes, lines, width))
        fields = allocated(*[level_sizes(self.grid, (planes, lines, width))] * len(self.pyramids))
        for subtile in self._subtiles:
            handed: dict[int, list[Floats]] = {}
            for segment, following in zip_longest(subtile, subtile[1:]):
                for pyramid, own in zip(self.pyramids, fields, strict=True):
                    pyramid.load(segment.box, own)
                for k, step in enumerate(segment.steps):
                    if k in handed:
                        self._restore(segment.handed(k), handed.pop(k))
                    if k and following:
                        handed[k] = [each.copy() for each in self._lines(following.handed(k))]
                    self._take(step, space)
                yield segment.core

    def _take_on_window(self) -> None:
        """Run the stages that work on the whole window: all of a plane's, and the coarse ones of a volume."""
        first = self.grid.levels[0]
        for pyramid in self.pyramids if first else ():
            pyramid.by_level[first]["base"][...] = pyramid.by_level[first]["image"]
        space = self._workspace(self.grid.shape_at(self.window.shape, first))
        for step in self._steps:
            self._take(step, space)

    def _workspace(self, shape: Shape) -> Workspace:
        return Workspace(self.grid, shape, len(self.pyramids))

    def _lines(self, lines: slice) -> list[Floats]:
        return [each for pyramid in self.pyramids for each in pyramid.lines(lines)]

    def _restore(self, lines: slice, kept: list[Floats]) -> None:
        for target, values in zip(self._lines(lines), kept, strict=True):
            target[...] = values

    def _take(self, step: Step, space: Workspace) -> None:
        """Run one stage on all channels, after bringing their pyramids to its level."""
        number, box, wanted = step
        self.poll(self._done / self._total)
        self._done += math.prod(extent(box))
        levels, mean = self.grid.levels, None
        level, before, after = levels[number], levels[max(number - 1, 0)], (*levels, 0)[number + 1]
        has_state = number > 0 or self._state_is_set
        for pyramid in self.pyramids:
            if level > before:
                pyramid.descend(level)
            elif level < before:
                pyramid.ascend(level, box)
            elif not has_state:
                pyramid.clear_state(outside=box if space.shared is None else None)
        if space.shared is not None:
            states = [pyramid.state(level, box)[..., : extent(box)[2] // 2] for pyramid in self.pyramids]
            mean = space.shared[tuple(map(slice, states[0].shape))]
            np.add(states[0], states[1], out=mean)
            for state in states[2:]:
                mean += state
            mean *= 1 / len(states)
        for pyramid, weights in zip(self.pyramids, self.weights, strict=True):
            pyramid.run(weights[number], level, box, wanted, space, mean, has_state)
            if after < level:
                pyramid.leave(level)
