"""The folder in which a result grows, beside its destination. One run holds it at a time."""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..io.exporting import PathLike, is_zarr
from ..io.gradients import table_rows
from ..io.source import small_text
from .disk import flush, remove, rename, write_whole
from .guards import check_apart, check_folder_replaceable, check_local, check_replaceable, check_sidecar
from .location import Local, Location
from .pool import Pool

SUFFIX = ".tensordiff-partial"


class StagingFolder(ABC):
    """The folder of an unfinished result. `locked` creates it, and `publish_from` moves the result."""

    name: str  #: of the destination; its ending chooses the format
    destination: Any  #: as `open_image` takes it
    root: Location  #: the folder

    @abstractmethod
    def check(self) -> None:
        """Refuse a destination that must not be written."""

    @abstractmethod
    def locked(self) -> AbstractContextManager[None]:
        """Create the folder, and keep other runs out of it."""

    @abstractmethod
    def free_bytes(self) -> float:
        """How much more can be written."""

    @abstractmethod
    def read_log(self) -> Iterator[str]:
        """The lines that earlier runs appended."""

    @abstractmethod
    def append_log(self, line: str) -> None:
        """Add a line of ASCII."""

    @abstractmethod
    def flush_log(self) -> None:
        """Wait until the lines are safely stored."""

    @abstractmethod
    def clear(self) -> None:
        """Remove all work. The records go first, so that none outlives the data that it describes."""

    @abstractmethod
    def publish_from(self, result: Location, pool: Pool) -> None:
        """Make a complete result in this folder the destination, and clear up."""


class Staging(StagingFolder):
    """A staging folder on a disk.

    With `files`, the destination is a folder, and those are the names in it. `sidecars` are tables of
    numbers that are published beside the destination, by name.
    """

    def __init__(
        self,
        destination: PathLike,
        overwrite: bool = False,
        sources: Sequence[Path] = (),
        files: Sequence[str] | None = None,
        sidecars: Mapping[str, bytes] = {},
    ) -> None:
        check_local(destination)
        self.name = Path(destination).name
        self.destination = Path(destination).expanduser().resolve()
        self.folder = self.destination.with_name(self.destination.name + SUFFIX)
        self.overwrite, self.sources, self.files = overwrite, sources, files
        beside = Path(destination).expanduser().absolute().parent
        self.sidecars = {beside / name: content for name, content in sidecars.items()}
        self.root, self.log = Local(self.folder, self.folder), self.folder / "blocks.log"
        self.previous, self.lock = self.folder / "previous", self.folder / "lock"

    def check(self) -> None:
        check_apart(self.destination, self.sources)
        check_apart(self.folder, self.sources)
        if self.files:
            check_folder_replaceable(self.destination, self.overwrite, self.files)
        else:
            check_replaceable(self.destination, self.overwrite, is_zarr(self.name))
        for path in self._missing_sidecars():
            check_sidecar(path, self.overwrite, self.sources)

    def _missing_sidecars(self) -> dict[Path, bytes]:
        """Return the sidecars that are not there yet. A dwi.nii.gz shares those of its input dwi.nii."""
        return {
            path: content
            for path, content in self.sidecars.items()
            if not path.is_file() or table_rows(small_text(path)) != table_rows(content.decode())
        }

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create and lock the folder. The system drops the lock of a killed process, so none is stale."""
        self.check()
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.lock, timeout=0)
        with suppress(Timeout):
            lock.acquire()
        if not (lock.is_locked and self.lock.exists()):  # a run that was just ending has removed the file
            lock.release()
            raise BlockingIOError(f"{self.destination}: another run is writing it; wait for it, or stop it.")
        try:
            self._put_back()
            self.check()
            for stale in self.folder.glob("out-*"):  # of an export that was killed
                remove(stale)
            yield
        finally:
            self._release(lock)

    @contextmanager
    def file(self) -> Iterator[Path]:
        """The path at which to write a small file, which then becomes the destination."""
        with self.locked():
            try:
                yield self.folder / "result"
                flush(self.folder / "result")
                self.publish(self.folder / "result")
            finally:
                self.clear()

    def _release(self, lock: FileLock) -> None:
        # The file goes while it is locked, or the next run's could be removed. Windows refuses
        # that, but also refuses to remove a file that another run holds.
        try:
            self.lock.unlink()
        except OSError:
            lock.release()
            with suppress(OSError):
                self.lock.unlink()
        else:
            lock.release()
        with suppress(OSError):
            self.folder.rmdir()

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(path for path in self.folder.parents if path.exists())).free

    def read_log(self) -> Iterator[str]:
        with self.log.open(encoding="ascii", errors="replace") as lines:
            yield from lines

    def append_log(self, line: str) -> None:
        with self.log.open("a", encoding="ascii") as file:
            file.write(f"\n{line}")

    def flush_log(self) -> None:
        flush(self.log)
        flush(self.folder)

    def clear(self) -> None:
        for entry in sorted(self.folder.iterdir(), key=Path.is_dir):
            if entry != self.lock:
                remove(entry)

    def publish_from(self, result: Location, pool: Pool) -> None:
        assert isinstance(result, Local)
        self.publish(result.path)

    def publish(self, result: Path) -> None:
        """Move a file or a store that is on the disk to the destination, and clear up."""
        self.check()
        for path, content in self._missing_sidecars().items():  # the result is never there without them
            write_whole(path, content, path.parent)
            flush(path)
        remove(self.previous)
        try:
            if self.destination.is_dir() or (result.is_dir() and self.destination.exists()):  # two steps
                rename(self.destination, self.previous)
            rename(result, self.destination)
        finally:
            self._put_back()
        with suppress(PermissionError):  # a folder may be open to writing but not to reading
            flush(self.destination.parent)  # the older result goes only when the new name is safe
        self.clear()

    def _put_back(self) -> None:
        """Undo a swap that stopped between its two renames."""
        if self.previous.exists() and not self.destination.exists():
            rename(self.previous, self.destination)
