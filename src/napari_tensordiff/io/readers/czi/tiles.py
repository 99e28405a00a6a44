"""The stored pieces of a CZI's planes, as either library lists them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....regions import Region
from ...errors import COPY_AGAIN, FileError, refusal

#: The axes along which planes make a stack, and by letter those along which they make separate series.
STACK = "TCZ"
SERIES = {"S": "scene", "B": "block", "V": "view", "I": "illumination", "R": "rotation", "H": "phase"}

type Place = tuple[tuple[str, int], ...]  #: along the axes of `SERIES` that the file has


class Tile(NamedTuple):
    """A stored piece of a plane, at full resolution."""

    place: Place
    plane: tuple[int, ...]  #: along `STACK`
    top: int
    left: int
    height: int
    width: int
    kind: str  #: of its pixels, by libCZI's name
    compression: int
    offset: int = 0  #: in the file, if the library needs it


#: From the tiles of one plane and a box, to its pixels `(row, column, sample)`. Colours come as RGB, and
#: what no tile covers is 0.
type Painter = Callable[[Sequence[Tile], Region], np.ndarray]


def located(coordinates: dict[str, int]) -> tuple[Place, tuple[int, ...]]:
    """Split a tile's coordinates into its series and its plane."""
    place = tuple((axis, coordinates[axis]) for axis in SERIES if axis in coordinates)
    return place, tuple(coordinates.get(axis, 0) for axis in STACK)


def unlisted(path: str) -> FileError:
    return refusal(path, "truncated or damaged: its list of planes cannot be read", COPY_AGAIN)


def cut_off(path: str) -> FileError:
    return refusal(path, "truncated: it ends before its planes or their description", COPY_AGAIN)
