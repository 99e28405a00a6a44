"""Many stored runs that share one staging folder, one pool and one progress, and are published as one."""

import errno
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ..io.errors import one_line
from ..solver.operation import Poll
from .budget import BudgetError
from .filled import Filled
from .journal import Logbook
from .location import Location
from .pool import Pool, Step, Steps
from .progress import Counter, Tally
from .remote import StoreError
from .stored import Execution, StoredRun, announce

logger = logging.getLogger("napari_tensordiff")

#: How many files of metadata one task writes, and how many such tasks wait for the disk at a time.
_WRITTEN_AT_ONCE, _WRITERS = 32, 8
_REPORTED = 3


class IncompleteError(OSError):
    """Some images of an experiment failed. The others are kept, and the same call continues from them.

    Attributes
    ----------
    failures
        The error of each image that failed, by its name.
    """

    def __init__(self, message: str, failures: Mapping[str, Exception] | None = None) -> None:
        super().__init__(message)
        self.failures = dict(failures or {})


class UnfitError(ValueError):
    """What was asked cannot be done for any image, so the others need not be tried."""


class Part(NamedTuple):
    """One image of a collection."""

    name: str
    path: str  #: in the result
    size: float  #: its work, in any unit that all parts share
    #: Gives its run when its turn has come, which may take steps such as a calibration.
    plan: Callable[[], Steps[StoredRun]]


@dataclass
class Collection:
    """The images of one result, and the metadata that tie them together."""

    logbook: Logbook
    parts: Sequence[Part]
    documents: Mapping[str, bytes]  #: by their path in the result
    #: Whether an image that fails lets the others go on. If not, its error ends the run.
    tolerant: bool
    failures: dict[str, Exception] = field(default_factory=dict)
    prepared: dict[str, Execution] = field(default_factory=dict)  #: by name, until their turn
    filled: dict[str, Filled] = field(default_factory=dict)  #: by name

    def prune(self) -> None:
        """Remove the images of an interrupted run that the result no longer has, and their empty folders.

        While one has failed nothing is published, and it is not known what belongs to it.
        """
        for path in (
            () if self.failures else self.logbook.journals.keys() - {part.path for part in self.parts}
        ):
            (self.logbook.result / path if path else self.logbook.result).remove()
            while (path := path.rpartition("/")[0]) and not (self.logbook.result / path).names():
                (self.logbook.result / path).remove()

    def audits(self, tally: Callable[[Part], Tally]) -> Iterator[Steps[None]]:
        """Yield procedures that check what can be kept of an interrupted run. They also plan a lone image."""

        def audit(part: Part) -> Steps[None]:
            self.prepared[part.name] = yield from self._prepare(part, tally)

        begun = [part for part in self._sound() if part.path in self.logbook.journals or not self.tolerant]
        return (self._guarded(part.name, audit(part)) for part in begun)

    def computations(self, tally: Callable[[Part], Tally]) -> Iterator[Steps[None]]:
        """Procedures that each finish an image."""
        compiled = None

        def compute(part: Part) -> Steps[None]:
            nonlocal compiled
            execution = self.prepared.pop(part.name, None) or (yield from self._prepare(part, tally))
            if execution.run.job is not compiled:
                yield from execution.warm_up()
                compiled = execution.run.job
            self.filled[part.name] = yield from execution.compute()

        return (self._guarded(part.name, compute(part)) for part in self._sound())

    def flushes(self) -> Iterator[Steps[None]]:
        """Yield procedures that flush the images to the disk. By now the system has written most of them."""
        return (self._guarded(name, filled.secure()) for name, filled in self.filled.items())

    def describe(self) -> Steps[None]:
        """Write the metadata of the plate, the wells and the lists of labels."""
        names = list(self.documents)
        task = partial(_write, self.logbook.result, self.documents, names)
        yield Step(task, range(0, len(names), _WRITTEN_AT_ONCE), _WRITERS)

    def _sound(self) -> list[Part]:
        return [part for part in self.parts if part.name not in self.failures]

    def _prepare(self, part: Part, tally: Callable[[Part], Tally]) -> Steps[Execution]:
        execution = Execution((yield from part.plan()), self.logbook, tally(part))
        yield from execution.prepare()
        return execution

    def _guarded(self, name: str, steps: Steps[None]) -> Steps[None]:
        try:
            yield from steps
        except Exception as error:
            if not self.tolerant or _stops_all(error):
                raise
            self.fail(name, error)

    def fail(self, name: str, error: Exception) -> None:
        """Note that an image will be missing."""
        if len(self.failures) < _REPORTED:
            logger.warning("%s failed, and the others go on: %s", name, _said(error))
        self.failures[name] = error.with_traceback(None)  # its frames hold pixels


def execute(collections: Sequence[Collection], pool: Pool, counter: Counter) -> None:
    """Compute and publish some results, the first of them last. Their folders must be locked."""
    total = sum(part.size for each in collections for part in each.parts)

    def tally(part: Part) -> Tally:
        return Tally(counter, part.size / total)

    with ExitStack() as stack:
        for each in collections:
            stack.enter_context(each.logbook.tidy())
            each.prune()
            pool.follow(each.audits(tally))
        announce((execution for each in collections for execution in each.prepared.values()), counter)
        for each in collections:
            pool.follow(each.computations(tally))
            pool.follow(each.flushes())
        for each in collections:
            if each.failures:
                raise _incomplete(each)
            pool.run(each.describe())
    for each in reversed(collections):
        each.logbook.staging.publish_from(each.logbook.result, pool)
    counter.finish()


def _stops_all(error: Exception) -> bool:
    """Whether an error would also hit the other images, so that the run should end."""
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return full or isinstance(error, StoreError | UnfitError | BudgetError | MemoryError)


def _incomplete(collection: Collection) -> IncompleteError:
    failures, staging = collection.failures, collection.logbook.staging
    first = [f"{name}: {_said(error).rstrip('.')}" for name, error in list(failures.items())[:_REPORTED]]
    finished = len(collection.filled.keys() - failures.keys())
    kept = f" The {finished} finished ones are kept in {collection.logbook.result}." if finished else ""
    return IncompleteError(
        f"{staging.name} is not written, as {len(failures)} image(s) failed ({'; '.join(first)}"
        f"{'; ...' * (len(failures) > _REPORTED)}).{kept} Mend the cause and run again to continue.",
        failures,
    )


def _said(error: Exception) -> str:
    return one_line(error) or type(error).__name__


def _write(
    result: Location, documents: Mapping[str, bytes], names: list[str], first: int, poll: Poll
) -> None:
    own = names[first : first + _WRITTEN_AT_ONCE]
    result.write_documents({name: documents[name] for name in own}, poll)
    result.secure(own, poll)
