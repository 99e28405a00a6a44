"""Files that must survive a power cut."""

import errno
import os
import shutil
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..solver.operation import Poll

_READ_BYTES = 4 << 20
_IN_USE = (5, 32)  # the codes of Windows for "access is denied" and "used by another process"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 2, 3, 4)  # seconds; a scanner on a network share can take ten


def rename(old: Path, new: Path) -> None:
    """Rename a file or a folder in one step. A file at `new` is replaced."""
    _when_closed(lambda: old.replace(new), new if new.exists() else old)


def _when_closed(change: Callable[[], object], path: Path) -> None:
    """Rename or delete `path` by calling `change`, again and again while Windows says that it is in use.

    Windows refuses while any program has the file, or a file in the folder, open. Virus scanners and the
    search index open every new file for a moment.
    """
    for pause in (*_PAUSES, 0):
        try:
            change()
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
        time.sleep(pause)
    cause = "it is open in a program, or read-only; close it there or allow writing, then run again"
    raise PermissionError(errno.EACCES, cause, str(path))


def write_whole(path: Path, content: Any, scratch: Path) -> None:
    """Replace a file in one step, by way of a short name in the folder `scratch`.

    The system is asked to start writing it out, so that a later `flush` finds little to wait for.
    """
    draft = scratch / f"~{os.urandom(6).hex()}"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            with suppress(AttributeError, OSError):  # only Linux has it; pages that are dirty stay cached
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        path.parent.mkdir(parents=True, exist_ok=True)
        rename(draft, path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def flush(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder, and journals its names
        return
    handle = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some mounts cannot
            raise
    finally:
        os.close(handle)


def flush_tree(path: Path) -> None:
    """`flush` a file, or a folder with all that it holds."""
    for entry in (*path.rglob("*"), path) if path.is_dir() else (path,):
        flush(entry)


def file_checksum(path: Path, start: int, poll: Poll) -> int:
    """The CRC-32 of a file, continued from `start`."""
    with path.open("rb") as file:
        while piece := file.read(_READ_BYTES):
            poll()
            start = zlib.crc32(piece, start)
    return start


def tree_checksum(path: Path, poll: Poll) -> int | None:
    """The CRC-32 of a file, or of the files in a folder. None if there is neither."""
    checksum = 0
    try:
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            checksum = file_checksum(file, checksum, poll)
    except FileNotFoundError:
        return None
    return checksum


def remove(path: Path, scratch: Path | None = None) -> None:
    """Delete a file or a folder, if it is there. A folder is first renamed, in `scratch` if that is given."""
    if path.is_dir() and not path.is_symlink():
        doomed = (scratch or path.parent) / f"~{os.urandom(3).hex()}"
        rename(path, doomed)  # never half there
        shutil.rmtree(doomed, ignore_errors=True)
    else:
        _when_closed(lambda: path.unlink(missing_ok=True), path)
