"""One-line errors that name the file, the cause and the fix; and the limits on what a header may claim."""

import importlib
import logging
import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

MAX_IMAGE_BYTES = 2**48
MAX_DECODED_BYTES = 2**32
MAX_PLANES = 10_000_000
COPY_AGAIN = "copy or export the file again"
_DISTRIBUTIONS = {"nrrd": "pynrrd"}  # what is installed under another name than it is imported
_URL_USER = re.compile(r"(?<=://)[^/\s]*@")
_URL_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*?(?=::|[:;,.]?(?:[\s'\"]|$))")


class FileError(ValueError):
    """A file that cannot be used as asked. The message is complete and is shown as it is."""


class UnknownAxesError(FileError):
    """A file that opens once its axes are named."""

    ndim = 0


class SeveralSeriesError(FileError):
    """A file that opens once one of its images is chosen, by its place in `names`."""

    names: tuple[str, ...] = ()
    details: tuple[str, ...] = ()  #: for each name, its shape or the like; may be empty
    distinct: tuple[int, ...] = ()  #: the series that together hold each image of the file once


def without_credentials(text: object) -> str:
    """Remove the user, password and query (which may be a signature) from every URL in a text."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", str(text)))


def one_line(text: object) -> str:
    """Make text from a library or a file safe to print on one line of a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def refusal(path: object, cause: str, fix: str) -> FileError:
    """Build the error for a file that cannot be used."""
    return FileError(without_credentials(f"{path}: {one_line(cause).rstrip('.')}; {fix}."))


def missing_library(library: str, purpose: str) -> ImportError:
    """Build the error for a library of the extra that is not installed."""
    return ImportError(
        f"{without_credentials(purpose)} needs {library}: run `pip install {library}`, "
        "or install napari-tensordiff with its `formats` extra."
    )


def require(library: str, purpose: str) -> ModuleType:
    """Import an optional library, or say what to install."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise missing_library(_DISTRIBUTIONS.get(library, library), purpose) from error


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line."""
    try:
        yield
    except FileError, ImportError, MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            kind = type(error) if type(error).__module__ == "builtins" else OSError
            cause = one_line(error.strerror)
            message = f"{error.filename or path}: {cause}; check that it is there and readable."
            raise kind(without_credentials(message)) from error
        cause = without_credentials(error)[:200] or type(error).__name__
        raise refusal(path, f"damaged or unsupported ({cause})", COPY_AGAIN) from error


@contextmanager
def unlogged(library: str) -> Iterator[None]:
    """Drop this thread's log lines from a library. The readers raise or note the damage that it logs."""
    thread, logger = threading.get_ident(), logging.getLogger(library)

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def check_claim(path: object, shape: Sequence[int], dtype: DTypeLike, *, at_once: bool = False) -> None:
    """Refuse an impossible size. `at_once` marks a piece that can only be decoded whole."""
    claim = " x ".join(map(str, shape))
    if min(shape, default=1) < 1:
        raise refusal(path, f"the header claims {claim} pixels, which is no image", COPY_AGAIN)
    limit = MAX_DECODED_BYTES if at_once else MAX_IMAGE_BYTES
    if math.prod(map(int, shape)) * np.dtype(dtype).itemsize > limit:
        stated = f"{limit >> 30} GiB decoded at once" if at_once else f"{limit >> 40} TiB an image"
        raise refusal(
            path,
            f"the header claims {claim} pixels, over the limit of {stated}",
            "if the file is sound, save it in smaller pieces",
        )


def check_planes(path: object, planes: int) -> None:
    """Refuse a header before a list is made of all the planes that it claims."""
    if planes > MAX_PLANES:
        cause = f"the header claims {planes:,} planes, over the limit of {MAX_PLANES:,}"
        raise refusal(path, cause, "if the file is sound, convert it to OME-Zarr")


def check_length(path: object, length: int, needed: int) -> None:
    """Refuse a file that ends before its pixels do."""
    if length < needed:
        raise refusal(path, f"truncated: it holds {length:,} of {needed:,} bytes", COPY_AGAIN)
