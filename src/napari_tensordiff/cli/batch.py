"""Which input goes to which output."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..io.errors import refusal, without_credentials
from ..io.exporting import is_dicom, is_zarr, names_image
from .parser import ENDINGS


def destinations(inputs: Sequence[str], output: str, format: str | None) -> list[str]:
    """One path for each input: `output` itself, or for a batch, a name of its own in that folder."""
    several, folder = len(inputs) > 1 or format, Path(output)
    if not (
        several or (not _is_result_folder(output) and (output.endswith(("/", os.sep)) or folder.is_dir()))
    ):
        return [output]
    if folder.is_file() or names_image(output):
        raise refusal(output, "the results of a batch go into a folder", "name one last, as in denoised/")
    taken: dict[str, str] = {}
    for path in inputs:
        key = _stem(path).casefold()  # many file systems ignore case
        if key in taken:
            raise refusal(
                path, f"its result would have the same name as that of {taken[key]}", "run them apart"
            )
        taken[key] = path
    names = [_stem(path) + ENDINGS[format or "zarr"] for path in inputs]
    return [f"{output.rstrip('/')}/{name}" if "://" in output else str(folder / name) for name in names]


def _is_result_folder(path: str) -> bool:
    return is_zarr(path) or is_dicom(path)


def _stem(path: str) -> str:
    """Without the endings of a format. The dots in a folder's name, as in a DICOM UID, are no endings."""
    name = Path(os.path.normpath(Path(without_credentials(path)).absolute())).name
    if Path(path).is_dir() and not _is_result_folder(name):
        return name
    plain = Path(name.removesuffix(".gz"))
    return (plain.name if plain.suffix[1:].isdecimal() else plain.stem).removesuffix(".ome")
