"""A file's bytes. What has no random access, such as gzip, is unpacked once, to a temporary file."""

import bz2
import functools
import gzip
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from filelock import FileLock

from .errors import COPY_AGAIN, check_length, refusal

_GZIP_MAGIC = b"\x1f\x8b\x08"
_DEFLATE_LIMIT = 1032  # the highest ratio that the algorithm can reach
_PIECE_BYTES = 1 << 20
_LONGEST_TEXT = 1 << 24
_adopting = threading.Lock()


class Source:
    """An uncompressed file."""

    def __init__(self, path: str) -> None:
        self.path = path

    @contextmanager
    def stream(self) -> Iterator[BufferedIOBase]:
        """Open the content for reading a header."""
        with Path(self.path).open("rb") as file:
            yield file

    def head(self, count: int) -> bytes:
        """The first bytes of the content."""
        with self.stream() as file:
            return file.read(count)

    def plain(self) -> Path:
        """A file that holds the content uncompressed."""
        return Path(self.path)

    def check_holds(self, needed: int) -> None:
        """Refuse content shorter than its header says."""
        check_length(self.path, self.plain().stat().st_size, needed)


class Unpacked(Source):
    """Content that is written to a temporary file by the first thread or process that wants pixels.

    Pickled copies share the temporary folder of the original, which removes it when it is collected. A
    copy that cannot see the folder, as on another machine, makes one for its process.
    """

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.needed = 0
        self.folder = tempfile.mkdtemp(prefix="tensordiff-")
        weakref.finalize(self, _remove, self.folder, os.getpid())

    def pieces(self) -> Iterator[bytes]:
        """The content, from its first byte to its last."""
        raise NotImplementedError

    def plain(self) -> Path:
        folder = self.folder
        if not Path(folder).is_dir():
            with _adopting:
                folder = _stand_in(folder).folder
        unpacked = Path(folder, "content")
        if not unpacked.exists():
            with FileLock(unpacked.with_suffix(".lock")):
                if not unpacked.exists():
                    self._unpack(unpacked)
        return unpacked

    def _unpack(self, target: Path) -> None:
        partial = target.with_suffix(".part")
        with partial.open("wb") as file:
            for piece in self.pieces():  # to the end, where a checksum is verified
                file.write(piece[: max(0, self.needed - file.tell())])
            check_length(self.path, file.tell(), self.needed)
        partial.replace(target)

    def check_holds(self, needed: int) -> None:
        self.needed = needed


class Gzipped(Unpacked):
    """A file that is gzipped from `start` on."""

    def __init__(self, path: str, start: int = 0) -> None:
        super().__init__(path)
        self.start = start

    @contextmanager
    def stream(self) -> Iterator[BufferedIOBase]:
        with super().stream() as file:
            file.seek(self.start)
            with self._unpacking(file) as content:
                yield content

    def _unpacking(self, file: BufferedIOBase) -> BufferedIOBase:
        return gzip.open(file)

    def pieces(self) -> Iterator[bytes]:
        with self.stream() as content:
            yield from iter(lambda: content.read(_PIECE_BYTES), b"")

    def check_holds(self, needed: int) -> None:
        self.needed = needed
        with Path(self.path).open("rb") as file:
            length = file.seek(-4, os.SEEK_END) + 4
            recorded = int.from_bytes(file.read(4), "little")
        if needed > length * _DEFLATE_LIMIT:
            cause = f"the header claims {needed:,} bytes, over gzip's limit of {_DEFLATE_LIMIT} to 1"
            raise refusal(self.path, cause, COPY_AGAIN)
        if recorded != needed % 2**32:  # truncated, padded or in several members: only unpacking tells
            self.plain()


class Bzipped(Gzipped):
    """A file that is compressed with bzip2, which does not record the length of its content."""

    def _unpacking(self, file: BufferedIOBase) -> BufferedIOBase:
        return bz2.open(file)

    def check_holds(self, needed: int) -> None:
        self.needed = needed


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's folder alone
        shutil.rmtree(folder, ignore_errors=True)


@functools.lru_cache(maxsize=4)
def _stand_in(unseen_folder: str) -> Unpacked:
    """The owner of this process's own temporary folder, in place of one on another machine."""
    return Unpacked(unseen_folder)


def small_text(path: Path) -> str:
    """Read a text file beside an image, in the encodings that editors save. A missing one is empty."""
    if not path.is_file() or path.stat().st_size > _LONGEST_TEXT:
        return ""
    content = path.read_bytes()
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def open_source(path: str) -> Source:
    """Recognise gzip by content."""
    source = Source(path)
    return Gzipped(path) if source.head(len(_GZIP_MAGIC)) == _GZIP_MAGIC else source
