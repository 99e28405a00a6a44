"""Files in an object store, through fsspec: with retries, and with errors that hold no credential."""

import errno
import os
import re
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from ..io.errors import one_line, refusal, without_credentials
from ..solver.operation import Poll
from .location import Location

#: A request that fails is repeated for this many seconds, after pauses that double from the first on.
_PATIENCE, _FIRST_PAUSE = 60.0, 0.25

_SECRET_NAME = re.compile("key|secret|token|passw|credential|connection_string|authorization", re.IGNORECASE)
_SECRET_VARIABLES = ("AWS_", "AZURE_", "FSSPEC_")
_SHORTEST_SECRET = 4
_OPTIONS = "give credentials in the environment, or in storage_options="

#: fsspec's blocking file systems, such as FTP, have one connection for all threads.
_one_at_a_time = threading.Lock()


class StoreError(OSError):
    """The object store of the destination refuses a request, or does not answer."""


@dataclass(frozen=True, repr=False)
class Remote(Location):
    system: Any  #: of fsspec
    path: str  #: in that file system
    url: str  #: for messages
    secrets: tuple[str, ...]

    @classmethod
    def of(cls, url: str, options: Mapping[str, Any] | None) -> Self:
        """The location at a URL. Nothing is sent yet."""
        import fsspec

        url, parts = url.rstrip("/"), urlsplit(url.rpartition("::")[2])
        shown, options = without_credentials(url), dict(options or {})
        secrets = {*_secrets(options), *_secrets(os.environ, _SECRET_VARIABLES)}
        secrets |= {
            form for text in (parts.username, parts.password) if text for form in (text, unquote(text))
        }
        longest_first = sorted((s for s in secrets if len(s) >= _SHORTEST_SECRET), key=len, reverse=True)
        location = cls(None, "", shown, tuple(longest_first))
        if parts.scheme in ("http", "https"):
            raise refusal(
                shown, "HTTP cannot be written to", "name the store itself, as in s3://bucket/x.zarr"
            )
        if parts.query:
            raise refusal(shown, "a destination takes no query", _OPTIONS)
        try:
            system, path = fsspec.core.url_to_fs(url, **{"use_listings_cache": False, **options})
        except ImportError as error:
            extra = "; napari-tensordiff's `s3` extra has it" * parts.scheme.startswith("s3")
            raise ImportError(f"{shown}: {error}{extra}.") from None
        except Exception as error:
            raise refusal(shown, location._said(error), "check the URL and storage_options") from None
        if ":" in parts.netloc.rpartition("@")[0] and parts.netloc in path:
            raise refusal(shown, "this kind of URL takes no password", _OPTIONS)
        return replace(location, system=system, path=path)

    def __repr__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        return self.with_suffix(f"/{name}")

    def with_suffix(self, suffix: str) -> Self:
        return replace(self, path=self.path + suffix, url=self.url + suffix)

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        return self._request(self.system.cat_file, self.path, start=start or None, end=stop)

    def write(self, content: Any) -> None:
        self._make_folder()
        self._request(self.system.pipe_file, self.path, bytes(content))

    def is_file(self) -> bool:
        try:  # fsspec's own `isfile` answers False to any error
            return self._request(self.system.info, self.path)["type"] == "file"
        except FileNotFoundError:
            return False

    def names(self) -> list[str]:
        try:
            return self._below(self._request(self.system.ls, self.path, detail=False))
        except FileNotFoundError:
            return []

    def files(self) -> list[str]:
        """The paths of all files in this folder and its subfolders, from here."""
        return self._below(self._request(self.system.find, self.path))

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            # A recursive `rm` would take brackets in the name for a pattern.
            files = self._request(self.system.find, self.path)
            if files and self.system.async_impl and not re.search(r"[*?[]", "".join(files)):
                self._request(self.system.rm, files)
            else:
                for file in files:
                    self._request(self.system.rm_file, file)
        if not self.system.async_impl:  # it has real folders
            for folder in sorted(self._request(self.system.find, self.path, withdirs=True), reverse=True):
                with suppress(FileNotFoundError):
                    self._request(self.system.rmdir, folder)

    def remove_if_empty(self) -> None:
        """Delete an empty folder, in a file system that has folders."""
        if not self.system.async_impl and not self.names():
            self._request(self.system.rmdir, self.path)

    def checksum(self, start: int, poll: Poll) -> int:
        poll()
        return zlib.crc32(self.read(), start)

    def secure(self, names: Iterable[str], poll: Poll) -> None:
        """Check that the files are still there. An object needs no flush."""
        for name in names:
            poll()
            if not (self / name).is_file():
                raise FileNotFoundError(errno.ENOENT, "not found", str(self / name))

    def copy_to(self, target: Remote) -> None:
        """Copy the file within the store, which does so itself if it can."""
        target._make_folder()
        try:
            self._request(self.system.cp_file, self.path, target.path)
        except NotImplementedError:
            target.write(self.read())

    def _make_folder(self) -> None:
        if not self.system.async_impl:  # an object store has no folders, and would make the bucket
            self._request(self.system.makedirs, self.path.rpartition("/")[0], exist_ok=True)

    def _below(self, paths: Iterable[str]) -> list[str]:
        names = (path.strip("/").removeprefix(self.path.strip("/")).strip("/") for path in paths)
        return [name for name in names if name]

    def _request(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call the store, with retries. The library's error is not chained, as it may hold a credential."""
        deadline, pause = time.monotonic() + _PATIENCE, _FIRST_PAUSE
        while True:
            try:
                with nullcontext() if self.system.async_impl else _one_at_a_time:
                    return function(*arguments, **options)
            except NotImplementedError:
                raise
            except Exception as error:
                said, missing, lasting = (
                    self._said(error),
                    isinstance(error, FileNotFoundError),
                    _lasts(error),
                )
            if missing:
                raise FileNotFoundError(
                    errno.ENOENT, said if self.path not in said else "not found", self.url
                )
            if lasting:
                raise StoreError(f"{self.url}: {said}; check the URL, and {_OPTIONS}.")
            if time.monotonic() + pause > deadline:
                raise StoreError(f"{self.url}: {said}; when the store answers, run again to continue.")
            time.sleep(pause)
            pause *= 2

    def _said(self, error: Exception) -> str:
        text = without_credentials(one_line(error) or type(error).__name__)
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text.rstrip(".")


def _lasts(error: Exception) -> bool:
    """Whether an error is permanent, so that repeating the request cannot help."""
    refused = isinstance(error, PermissionError | ValueError | TypeError)
    invalid = getattr(error, "errno", None) in (errno.EINVAL, errno.ENOSPC, errno.EDQUOT)
    return refused or invalid or bool(re.search("Credential|Validation|Profile", type(error).__name__))


def _secrets(options: Mapping[str, Any], prefixes: tuple[str, ...] = ("",)) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and name.startswith(prefixes) and _SECRET_NAME.search(name):
            yield value
