"""The neighbourhoods of the fitted diffusion, as (plane, row, column) offsets."""

from itertools import product

Offsets = tuple[tuple[int, int, int], ...]


def _within(ndim: int, steps: int) -> Offsets:
    """The offsets of at most one pixel along at most `steps` axes. A 2-D image has one row in a plane."""
    rows = (-1, 0, 1) if ndim == 3 else (0,)
    return tuple(o for o in product((-1, 0, 1), rows, (-1, 0, 1)) if sum(map(abs, o)) <= steps)


#: The neighbours with which a pixel exchanges intensity: 8, or the 18 across faces and edges.
LINKS = {ndim: tuple(o for o in _within(ndim, 2) if any(o)) for ndim in (2, 3)}

#: The cells whose features decide a cell's conductances: 9, or the 7 of a cross.
WINDOW = {2: _within(2, 2), 3: _within(3, 1)}

#: How many filters a stage has, and how many hidden channels a cell.
FILTERS = {2: 8, 3: 12}
HIDDEN = {2: 16, 3: 24}
