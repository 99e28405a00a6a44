"""The .bval and .bvec files of diffusion MRI, which give each volume its b-value and its direction."""

import re
from collections.abc import Mapping

from .image import Image, spatial

#: In `Image.header`: the text of those files, by their ending.
GRADIENTS = "gradients"
_NIFTI = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)


def table_rows(text: str) -> list[list[str]]:
    """Split a .bval or .bvec file into rows of words, without its comments and empty lines."""
    rows = (re.findall(r"[^\s,;]+", line.partition("#")[0]) for line in text.splitlines())
    return [row for row in rows if row]


def by_volume(text: str, ending: str, count: int) -> list[list[str]]:
    """Return FSL's layout of a file: a column for each of `count` volumes. Empty if it does not fit them."""
    rows = table_rows(text)
    if ending == ".bval":
        rows = [[word for row in rows for word in row]]
    elif len(rows) != 3 and {len(row) for row in rows} == {3}:  # some programs write a line for each volume
        rows = [list(column) for column in zip(*rows, strict=True)]
    return rows if [len(row) for row in rows] == [count] * (1 if ending == ".bval" else 3) else []


def cut_tables(tables: Mapping[str, str], count: int, volumes: slice) -> dict[str, str]:
    """Keep the entries of some of `count` volumes."""
    return {
        ending: "".join(" ".join(row[volumes]) + "\n" for row in by_volume(text, ending, count))
        for ending, text in tables.items()
    }


def gradient_files(image: Image, name: str) -> dict[str, bytes]:
    """Return the files that belong beside a result called `name`, by their own names.

    Only a NIfTI has them, and only if it keeps its source's voxel axes, to which the directions refer.
    """
    if not (_NIFTI.search(name) and "ZYX".endswith(spatial(image.axes))):
        return {}
    count = image.sizes.get("T", 1) * image.sizes.get("C", 1)
    return {
        _NIFTI.sub(ending, name): text.encode()
        for ending, text in image.header.get(GRADIENTS, {}).items()
        if by_volume(text, ending, count)
    }
