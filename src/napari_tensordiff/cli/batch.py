"""Choosing the output path for each input of a batch."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from ..io.errors import refusal, without_credentials
from ..io.exporting import ENDINGS, is_dicom, is_zarr, names_image
from ..io.opening import is_url


def expanded(inputs: Sequence[str]) -> list[str]:
    """Fill in * and ? in the inputs, which the shells of Windows leave to the program."""

    def matches(path: str) -> list[str]:
        if is_url(path) or not {"*", "?"} & set(path) or os.path.lexists(path):
            return []
        return sorted(glob.glob(path.replace("[", "[[]")))  # noqa: PTH207

    return [found for path in inputs for found in matches(path) or [path]]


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
    return [f"{output.rstrip('/')}/{name}" if is_url(output) else str(folder / name) for name in names]


def experiment_destination(
    output: str, destination: str, inputs: int, format: str | None
) -> tuple[str, str | None]:
    """Where all images of one input go, and their format if that is a folder of files.

    `destination` is where a single image of it would go. A lone input fills the folder `output` itself.
    """
    if destination == output or (inputs > 1 and format in (None, "zarr")):
        return destination, None
    return (output if inputs == 1 else destination.removesuffix(ENDINGS[format or "zarr"])), format or "zarr"


def _is_result_folder(path: str) -> bool:
    return is_zarr(path) or is_dicom(path)


def _stem(path: str) -> str:
    """Return an input's name without its format's ending. A folder, such as a DICOM UID, keeps its dots."""
    name = Path(os.path.normpath(Path(without_credentials(path)).absolute())).name
    if Path(path).is_dir() and not _is_result_folder(name):
        return name
    plain = Path(name.removesuffix(".gz"))
    return (plain.name if plain.suffix[1:].isdecimal() else plain.stem).removesuffix(".ome")
