"""The staging folder of a result in an object store, which can neither rename, append nor lock."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import groupby
from math import inf
from typing import Any

from ..io.errors import refusal, without_credentials
from ..io.exporting import is_zarr
from ..solver.operation import Poll
from .guards import ZARR_METADATA, check_remote_apart, check_remote_replaceable
from .location import Location
from .pool import Pool, Step, Steps
from .remote import Remote, StoreError
from .staging import SUFFIX, StagingFolder

#: Lines of the log are sent at most this often, in seconds, and one object holds about this many.
_LOG_INTERVAL, _LOG_LINES = 2.0, 2000

#: How many files one task copies, and how many tasks wait for the store at a time.
_COPIED_AT_ONCE, _COPIERS = 16, 32


class RemoteStaging(StagingFolder):
    """A staging folder in an object store.

    A lock could outlive a killed run, so the later of two runs takes over and the earlier one stops.
    """

    root: Remote

    def __init__(
        self, url: str, options: Mapping[str, Any] | None, overwrite: bool, sources: Sequence[str]
    ) -> None:
        self.name, self.destination = without_credentials(url).rstrip("/").rpartition("/")[2], url
        if not is_zarr(self.name):
            raise refusal(url, "only OME-Zarr is written to a URL", "end the name in .ome.zarr")
        self.target = Remote.of(url, options)
        self.root, self.overwrite, self.sources = self.target.with_suffix(SUFFIX), overwrite, sources
        #: `publishing` is there while the destination holds a part of the result.
        self.lock, self.publishing, self.log = (self.root / name for name in ("lock", "publishing", "log"))
        self._token = os.urandom(8).hex().encode()
        self._lines: list[str] = []  #: of the object of the log that is growing
        self._segment, self._sent, self._sent_at = 0, 0, -inf

    def check(self) -> None:
        check_remote_apart(self.target, self.sources)
        check_remote_apart(self.root, self.sources)
        if not self.publishing.is_file() or ZARR_METADATA & set(self.target.names()):
            check_remote_replaceable(self.target, self.overwrite)

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.lock.write(self._token)
        except FileNotFoundError as error:
            raise StoreError(f"{self.target}: {error.strerror}; create the bucket first.") from None
        self._segment = len(self.log.names())
        reachable = True
        try:
            yield
        except StoreError:
            reachable = False
            raise
        finally:
            if reachable:
                with suppress(OSError):
                    self.flush_log()
                    self._check_held()
                    self.lock.remove()
                    self.root.remove_if_empty()

    def _check_held(self) -> None:
        with suppress(FileNotFoundError):
            if self.lock.read() == self._token:
                return
        raise StoreError(f"{self.target}: another run has taken it over; wait for that one.")

    def free_bytes(self) -> float:
        return inf

    def read_log(self) -> Iterator[str]:
        for name in sorted(self.log.names()):
            yield from (self.log / name).read().decode("ascii", "replace").splitlines()

    def append_log(self, line: str) -> None:
        self._lines.append(line)
        if time.monotonic() > self._sent_at + _LOG_INTERVAL:
            self.flush_log()

    def flush_log(self) -> None:
        if len(self._lines) == self._sent:
            return
        self._check_held()
        (self.log / f"{self._segment:08}").write("\n".join(self._lines).encode("ascii"))
        if len(self._lines) >= _LOG_LINES:
            self._segment, self._lines = self._segment + 1, []
        self._sent, self._sent_at = len(self._lines), time.monotonic()

    def clear(self) -> None:
        self._check_held()
        self._lines, self._segment, self._sent = [], 0, 0
        for name in sorted(
            set(self.root.names()) - {"lock", "publishing"}, key=lambda name: name != "run.json"
        ):
            (self.root / name).remove()

    def publish_from(self, result: Location, pool: Pool) -> None:
        """Copy a complete store to the destination: the chunks, then the metadata from the bottom up."""
        assert isinstance(result, Remote)
        self.flush_log()
        self.check()
        self._check_held()
        self.publishing.write(b"")
        for name in sorted(filter(_is_metadata, self.target.files()), key=_turn, reverse=True):
            (self.target / name).remove()  # no part of the older result is read with chunks missing
        self.target.remove()
        pool.run(self._copying(result))
        self.publishing.remove()
        self.clear()

    def _copying(self, result: Remote) -> Steps[None]:
        for _, group in groupby(sorted(result.files(), key=_turn), _turn):
            names = list(group)
            self._check_held()
            starts = range(0, len(names), _COPIED_AT_ONCE)
            yield Step(partial(_copy, result, self.target, names), starts, _COPIERS)


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in ZARR_METADATA


def _turn(name: str) -> tuple[bool, int]:
    return (True, -name.count("/")) if _is_metadata(name) else (False, 0)


def _copy(result: Remote, target: Remote, names: Sequence[str], first: int, poll: Poll) -> None:
    for name in names[first : first + _COPIED_AT_ONCE]:
        poll()
        (result / name).copy_to(target / name)
