"""Telling this package's results from a user's data, before either is replaced."""

from pathlib import Path

from .opening import open_image
from .record import is_result


def result_files(path: Path, series: int | None = None) -> set[Path]:
    """The paths that make up one of our results. There are none if `path` is anything else, or is damaged."""
    try:
        image = open_image(path, series=series)
    except ValueError, OSError, ImportError:
        return set()
    return set(map(Path, image.files)) if is_result(image) else set()
