"""What can be kept of an interrupted run. Nothing is taken on trust: sources and results are read again."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from .journal import Journal
from .passes import Pass, Solve
from .pool import Step, Steps

logger = logging.getLogger("napari_tensordiff")


class _ChangedError(Exception):
    """Ends the reading of the sources at the first block that differs."""


@dataclass
class Audit:
    """Checks the finished blocks in a journal against the sources and the stored files."""

    journal: Journal
    passes: Sequence[Pass]
    workers: int

    def objection(self) -> Steps[str | None]:
        """Why no block can be kept, if so. The sources are compared by content, not by date."""
        finished, first = self.journal.finished, self.passes[0]
        begun = [number for number, blocks in finished.items() if blocks]
        if (
            max(begun) >= len(self.passes)
            or not all(map(self._is_complete, range(max(begun))))
            or any(max(finished[number]) >= len(self.passes[number].grid) for number in begun)
        ):
            return "has a damaged record"

        def compare(index: int, checksum: int) -> None:
            if finished[0][index].read != checksum:
                raise _ChangedError

        assert isinstance(first, Solve)
        try:
            yield Step(first.read, sorted(finished[0]), self.workers, done=compare)
        except _ChangedError:
            return "read other pixels than the source has now"
        return None

    def forget_lost(self) -> Steps[int]:
        """Strike the blocks whose files are not as they were written. Returns the first pass to be run.

        A round that is whole makes those before it needless. One that is not needs the round before,
        which is computed again if it had been removed.
        """
        lost, rounds = 0, sum(isinstance(each, Solve) for each in self.passes)
        for number in reversed(range(len(self.passes))):
            finished = self.journal.finished[number]
            checksums = yield Step(self.passes[number].written, sorted(finished), self.workers)
            for index, checksum in checksums.items():
                if checksum != finished[index].written:
                    lost += 1
                    del finished[index]
            if number < rounds and self._is_complete(number):
                break
        if lost:
            logger.warning(
                "%d finished block(s) are not on the disk as written, and are computed again.", lost
            )
        return number

    def _is_complete(self, number: int) -> bool:
        return len(self.journal.finished.get(number, ())) == len(self.passes[number].grid)
