"""What was measured about the models, apart from their equations, for the search and for halos."""

from collections.abc import Mapping

#: Where `calibrate` starts in a grey plane: contrast / noise, and time × diffusivity in flat regions.
STARTS = {
    "astrom": (1.0, 1.0),
    "beltrami": (0.15, 1.5),
    "classic-beltrami": (0.5, 3.0),
    "coherence-enhancing": (0.05, 1.5),
    "edge-enhancing": (0.15, 2.0),
    "log": (0.16, 8.0),
    "perona-malik": (0.45, 10.0),
    "tensor-tv": (0.1, 6.0),
    "trace": (0.125, 6.0),
    "tv": (0.1, 8.0),
}

#: How far influence spreads through the tensor, in widths of its window.
WINDOW_REACHES = {"coherence-enhancing": 12.0}


class _ByName[Value]:
    """A class attribute that is a table's entry for the model's name, or for its nearest ancestor's."""

    def __init__(self, table: Mapping[str, Value], default: Value) -> None:
        self.table, self.default = table, default

    def __get__(self, model: object, owner: type) -> Value:
        names = (vars(ancestor).get("name", "") for ancestor in owner.__mro__)
        return next((self.table[name] for name in names if name in self.table), self.default)


class Hints:
    """Makes the tables readable as attributes of a model. A subclass may set its own instead."""

    start = _ByName(STARTS, (0.25, 6.0))
    window_reach = _ByName(WINDOW_REACHES, 7.0)

    def start_for(self, ndim: int, colour: bool) -> tuple[float, float]:
        """`start` for this kind of image. A volume averages more pixels in the same time."""
        contrast, duration = self.start
        coarser = colour and not getattr(self, "prescribed", False)
        return contrast * (1.3 if coarser else 1), duration / (2.5 if ndim >= 3 else 1)
