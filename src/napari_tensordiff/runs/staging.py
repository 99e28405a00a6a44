"""The folder in which a result grows, beside its destination. One run holds it at a time."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..io.exporting import PathLike, is_zarr
from .disk import flush
from .guards import check_apart, check_local, check_replaceable

SUFFIX = ".tensordiff-partial"


class Staging:
    """Nothing is created before `locked`, and the destination changes only in `publish`."""

    def __init__(self, destination: PathLike, overwrite: bool = False, sources: Sequence[Path] = ()) -> None:
        check_local(destination)
        self.name = Path(destination).name  #: its ending chooses the format
        self.destination = Path(destination).expanduser().resolve()
        self.folder = self.destination.with_name(self.destination.name + SUFFIX)
        self.overwrite, self.sources = overwrite, sources
        self.previous, self.lock = self.folder / "previous", self.folder / "lock"

    def check(self) -> None:
        """Refuse a destination that must not be written."""
        check_apart(self.destination, self.sources)
        check_apart(self.folder, self.sources)
        check_replaceable(self.destination, self.overwrite, is_zarr(self.name))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder. The system drops the lock of a killed process, so none is ever stale."""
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

    def clear(self) -> None:
        """Remove all work. Files go first, so that no record outlives the data that it describes."""
        for entry in sorted(self.folder.iterdir(), key=Path.is_dir):
            if entry != self.lock:
                remove(entry)

    def publish(self, result: Path) -> None:
        """Move a file or a store that is on the disk to the destination, and clear up."""
        self.check()
        remove(self.previous)
        try:
            if self.destination.is_dir() or (result.is_dir() and self.destination.exists()):  # two steps
                self.destination.rename(self.previous)
            result.replace(self.destination)
        finally:
            self._put_back()
        with suppress(PermissionError):  # a folder may be open to writing but not to reading
            flush(self.destination.parent)  # the older result goes only when the new name is safe
        self.clear()

    def _put_back(self) -> None:
        """Undo a swap that stopped between its two renames."""
        if self.previous.exists() and not self.destination.exists():
            self.previous.rename(self.destination)


def remove(path: Path, scratch: Path | None = None) -> None:
    """Delete a file or a folder, if it is there. A folder is first renamed, in `scratch` if that is given."""
    if path.is_dir() and not path.is_symlink():
        doomed = path.rename((scratch or path.parent) / f"~{os.urandom(3).hex()}")  # never half there
        shutil.rmtree(doomed, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
