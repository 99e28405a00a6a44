"""Flush the finished arrays of a run to the disk."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..io.errors import refusal
from ..solver.operation import Poll
from .location import Location
from .passes import Grid
from .pool import Step, Steps
from .staged_array import StagedArray

#: How many blocks one task flushes, and how many such tasks wait for the disk at a time.
_FLUSHED_AT_ONCE, _FLUSHERS = 64, 8


@dataclass(frozen=True)
class Filled:
    """Arrays whose blocks are all written, and the files of metadata in their `folder`."""

    folder: Location
    arrays: Sequence[tuple[Grid, StagedArray]] = ()
    documents: Sequence[str] = ()

    def secure(self) -> Steps[None]:
        """Flush every file, or raise if one has vanished."""
        blocks = max((len(grid) for grid, _ in self.arrays), default=0)
        found = yield Step(self._flush, range(0, blocks, _FLUSHED_AT_ONCE), _FLUSHERS)
        if not all(found.values()):
            cause = "finished blocks have vanished from it"
            raise refusal(self.folder, cause, "run again to compute them anew")

    def _flush(self, first: int, poll: Poll) -> bool:
        if not first:
            self.folder.secure(self.documents, poll)
        return all(
            array.flush(map(grid.region, range(len(grid))[first : first + _FLUSHED_AT_ONCE]), poll)
            for grid, array in self.arrays
        )
