"""What the command says besides its results: notes, progress and errors, all on standard error."""

import errno
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from ..io.errors import without_credentials

_LOGGER = logging.getLogger("napari_tensordiff")
_EXPECTED = (ValueError, TypeError, OSError, ImportError)
_REPEATS = 3
_LONG_PATH = 248  # unless long paths are switched on, Windows makes no folder this long, and no file of 260
_BAR = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class Console(logging.Handler):
    """Prints the command's messages. As a context manager, it also prints what the library logs."""

    def __init__(self, quiet: bool, debug: bool) -> None:
        super().__init__()
        self.quiet, self.debug, self.failures = quiet, debug, 0
        self.bar: Any = None
        self.warned = Counter[object]()  #: how often each kind of warning has come for this input

    def __enter__(self) -> Self:
        self.former_level = _LOGGER.level
        _LOGGER.setLevel(logging.INFO)
        _LOGGER.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        _LOGGER.removeHandler(self)
        _LOGGER.setLevel(self.former_level)

    def emit(self, record: logging.LogRecord) -> None:
        self.warned[record.msg] += record.levelno >= logging.WARNING
        if self.warned[record.msg] <= _REPEATS:
            self.say(record.getMessage())
        elif self.warned[record.msg] == _REPEATS + 1:
            self.say("More warnings like these are left out.")

    def say(self, text: str) -> None:
        if not self.quiet:
            self._write(text)

    def alert(self, text: str) -> None:
        self._write(f"tensordiff: {text}")

    def notes(self, notes: tuple[str, ...]) -> None:
        for note in notes:
            self.say(f"Note: {note}")

    def _write(self, text: str) -> None:
        line = "".join(c if c.isprintable() else " " for c in without_credentials(text))
        if (bar := self.bar) is not None:
            bar.write(line, file=sys.stderr)
        else:
            print(line, file=sys.stderr, flush=True)

    @contextmanager
    def reporting(self, subject: str = "") -> Iterator[None]:
        """Count a failure and show it in one line, which names `subject`."""
        self.warned.clear()
        try:
            yield
        except Exception as error:
            if self.debug:
                raise
            self.failures += 1
            text = _explained(error)
            self.alert(f"error: {text}" if subject in text else f"error: {subject}: {text}")

    @contextmanager
    def progress(self, title: str) -> Iterator[Callable[[int, int], None] | None]:
        """A `progress` argument that draws a bar. In a log file it is drawn twice a minute."""
        from tqdm import tqdm

        interval = 0.2 if sys.stderr.isatty() else 30

        def draw(done: int, total: int) -> None:
            if self.bar is None and total > 1:  # starting at `done` keeps the estimate right when resuming
                self.bar = tqdm(
                    desc=title,
                    total=total,
                    initial=done,
                    bar_format=_BAR,
                    mininterval=interval,
                    miniters=0,
                    smoothing=0,
                )
            if self.bar is not None:
                self.bar.update(done - self.bar.n)

        try:
            yield None if self.quiet else draw
        finally:
            if self.bar is not None:
                self.bar.close()
            self.bar = None


def _explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; pass a smaller --memory or fewer --workers."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full; make room, then run the same command again to continue."
    if isinstance(error, FileNotFoundError) and sys.platform == "win32":
        path = max(str(error.filename), str(error.filename2), key=len)
        if len(path) >= _LONG_PATH:
            return f"{path}: not found, or too long for Windows; shorten it, or switch on long paths."
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _EXPECTED):
        return str(error)
    return f"{type(error).__name__}: {error} (--debug shows where it happened)"
