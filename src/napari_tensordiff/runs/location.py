"""A file or a folder that a run writes, on a disk or in an object store."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..solver.operation import Poll
from .disk import file_checksum, flush, remove, write_whole


class Location(ABC):
    """A picklable path whose text holds no credential. A missing file raises FileNotFoundError."""

    @abstractmethod
    def __truediv__(self, name: str) -> Location:
        """An entry of this folder. Slashes in the name lead into subfolders."""

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """The file's content, or a range of it. A negative start counts from the end."""

    @abstractmethod
    def write(self, content: Any) -> None:
        """Replace the file in one step, making its folders."""

    def write_documents(self, documents: Mapping[str, bytes], poll: Poll) -> None:
        """Write files of metadata by their path from here. A run that is continued writes them again."""
        for name, content in documents.items():
            poll()
            (self / name).write(content)

    @abstractmethod
    def is_file(self) -> bool:
        """Whether a file is here."""

    @abstractmethod
    def names(self) -> list[str]:
        """The folder's entries; none if it is not there."""

    @abstractmethod
    def remove(self) -> None:
        """Delete the file or the folder, if it is there."""

    @abstractmethod
    def checksum(self, start: int, poll: Poll) -> int:
        """The CRC-32 of the file, continued from `start`."""

    @abstractmethod
    def secure(self, names: Iterable[str], poll: Poll) -> None:
        """Wait until some files of this folder are stored so that they survive a power cut."""


@dataclass(frozen=True)
class Local(Location):
    path: Path
    scratch: Path  #: the staging folder, in which files are drafted

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Local:
        return Local(self.path / name, self.scratch)

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
            return file.read(-1 if stop is None else stop - start)

    def write(self, content: Any) -> None:
        write_whole(self.path, content, self.scratch)

    def write_documents(self, documents: Mapping[str, bytes], poll: Poll) -> None:
        for name, content in documents.items():  # in place, which takes a third of the time
            poll()
            try:
                (self.path / name).write_bytes(content)
            except FileNotFoundError:
                (self / name).write(content)

    def is_file(self) -> bool:
        return self.path.is_file()

    def names(self) -> list[str]:
        return [entry.name for entry in self.path.iterdir()] if self.path.is_dir() else []

    def remove(self) -> None:
        remove(self.path, self.scratch)

    def checksum(self, start: int, poll: Poll) -> int:
        return file_checksum(self.path, start, poll)

    def secure(self, names: Iterable[str], poll: Poll) -> None:
        files = list(names)
        folders = {name[:end] for name in files for end, letter in enumerate(name) if letter == "/"}
        for entry in (*files, *folders, *[""] * bool(files)):
            poll()
            flush(self.path / entry)
