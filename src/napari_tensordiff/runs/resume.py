"""What can be kept of an interrupted run. Nothing is taken on trust: sources and results are read again."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

from .journal import Journal
from .passes import Pass, Solve
from .pool import Pool

logger = logging.getLogger("napari_tensordiff")


@dataclass
class Audit:
    journal: Journal
    passes: Sequence[Pass]
    pool: Pool
    workers: int

    def objection(self) -> str | None:
        """Why no block can be kept, if so. The sources are compared by content, not by date."""
        finished, first = self.journal.finished, self.passes[0]
        last = max(finished)
        if (
            last >= len(self.passes)
            or not all(map(self._is_complete, range(last)))
            or any(max(blocks) >= len(self.passes[k].grid) for k, blocks in finished.items())
        ):
            return "has a damaged record"
        assert isinstance(first, Solve)
        with closing(self.pool.each(first.read, sorted(finished[0]), self.workers)) as results:
            same = all(finished[0][index].read == checksum for index, checksum in results)
        return None if same else "read other pixels than the source has now"

    def forget_lost(self) -> int:
        """Strike the blocks whose files are not as they were written. Returns the first pass to be run.

        A round that is whole makes those before it needless. One that is not needs the round before,
        which is computed again if it had been removed.
        """
        lost, rounds = 0, sum(isinstance(each, Solve) for each in self.passes)
        for number in reversed(range(len(self.passes))):
            lost += self._forget_lost(number)
            if number < rounds and self._is_complete(number):
                break
        if lost:
            logger.warning(
                "%d finished block(s) are not on the disk as written, and are computed again.", lost
            )
        return number

    def _forget_lost(self, number: int) -> int:
        finished, each = self.journal.finished[number], self.passes[number]
        lost = sorted(finished)
        if lost and each.target.opens():
            with closing(self.pool.each(each.written, lost, self.workers)) as results:
                lost = [index for index, checksum in results if checksum != finished[index].written]
        for index in lost:
            del finished[index]
        return len(lost)

    def _is_complete(self, number: int) -> bool:
        return len(self.journal.finished.get(number, ())) == len(self.passes[number].grid)
