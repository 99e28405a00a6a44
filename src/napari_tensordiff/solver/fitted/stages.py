"""The way of the fitted stages down and up the pyramids of an image's channels."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np

from ...kernels.fitted.stage import Weights
from ...kernels.simd import Floats
from ...regions import Region, extent
from .grid import Shape, Step
from .portions import pillars
from .pyramid import Pyramid
from .workspace import Workspace, allocated, level_sizes


class Stages:
    """Each works only on as much as the later ones need. `weights` are those of each channel's stages."""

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
        self._pillars = pillars(grid, window, len(pyramids)) if grid.levels[0] else []
        self._steps = grid.steps(window, window.core)[: grid.closing if self._pillars else None]
        steps = chain(self._steps, *(portion.steps for portion in chain(*self._pillars)))
        self._done, self._total = 0, sum(math.prod(extent(step.box)) for step in steps)

    def finished(self) -> Iterator[Region]:
        """The parts of the core. Each is in the pyramids' finest tiers until the next is asked for."""
        self._take_on_window()
        if not self._pillars:
            yield self.window.core
            return
        for pyramid in self.pyramids:
            pyramid.release()
        shapes = (extent(portion.box) for portion in chain(*self._pillars))
        planes, lines, width = map(max, zip(*shapes, strict=True))
        space = self._workspace((planes, lines, width))
        fields = allocated(*[level_sizes(self.grid, (planes, lines, width))] * len(self.pyramids))
        for pillar in self._pillars:
            handed: dict[int, list[Floats]] = {}
            for portion, following in zip_longest(pillar, pillar[1:]):
                for pyramid, own in zip(self.pyramids, fields, strict=True):
                    pyramid.load(portion.box, own)
                for k, step in enumerate(portion.steps):
                    if k in handed:
                        self._restore(portion.handed(k), handed.pop(k))
                    if k and following:
                        handed[k] = [each.copy() for each in self._lines(following.handed(k))]
                    self._take(step, space)
                yield portion.core

    def _take_on_window(self) -> None:
        first = self.grid.levels[0]
        for pyramid in self.pyramids if first else ():
            pyramid.tiers[first]["base"][...] = pyramid.tiers[first]["image"]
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
