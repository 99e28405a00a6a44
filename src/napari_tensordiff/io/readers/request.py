"""What the user asked to open, and the choices that every reader leaves to them."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from ..errors import SeveralSeriesError, UnknownAxesError, refusal
from ..image import checked_axes

UNKNOWN = "?"
ONLY_IMAGE = "the only image"
_LISTED = 24
_NAMES = {
    "T": "t time times frame frames timepoint",
    "C": "c ch channel channels band bands wavelength",
    "Z": "z depth slice slices plane planes pln",
    "Y": "y row rows height",
    "X": "x col cols column columns width",
    "S": "s rgb rgba color colour",
}
_SPECTRAL = ("band", "bands", "wavelength")
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class Request:
    """A path or URL, with the series and the axes if the user gave any."""

    path: str
    series: int | str | None = None
    axes: str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)  #: for fsspec
    parsed: dict[Hashable, Any] = field(default_factory=dict, repr=False)  #: the cache behind `once`

    def once[Parsed](self, key: Hashable, parse: Callable[[], Parsed]) -> Parsed:
        """Call `parse`, unless the opening of another series of this path has done so under the same key."""
        if (self.path, key) not in self.parsed:
            self.parsed[self.path, key] = parse()
        return self.parsed[self.path, key]

    def choose(
        self,
        names: Sequence[str],
        details: Sequence[str] = (),
        hint: str = "",
        *,
        aliases: Sequence[str] = (),
        distinct: Sequence[int] | None = None,
    ) -> int:
        """Return the number of the chosen series. With several and no choice, raise an error that lists them.

        `details` and `hint` go into that error. `aliases` are second names, one a series, such as
        "position 2" for a position with a label. If the file offers the same pixels in two arrangements,
        `distinct` lists the series that hold each image once; if that is only one, it needs no choice.
        """
        wanted = self.series
        if not names:
            raise refusal(self.path, "it holds no image", "check the path")
        distinct = range(len(names)) if distinct is None else distinct
        if wanted is None and len(distinct) == 1:
            return distinct[0]
        spellings = (wanted, wanted.strip("/")) if isinstance(wanted, str) else ()
        for known, name in product((names, () if str(wanted).isdecimal() else aliases), spellings):
            if name and known.count(name) == 1:
                return known.index(name)
        if str(wanted).isdecimal() and int(str(wanted)) < len(names):
            return int(str(wanted))
        listed = list(dict.fromkeys([*distinct[:_LISTED], *range(len(names))[:_LISTED]]))[:_LISTED]
        entries = [f"{i}: {names[i]}" + (f" ({details[i]})" if details else "") for i in sorted(listed)]
        listing = ", ".join(entries) + (", ..." if len(names) > _LISTED else "")
        cause = f"it holds {len(names)} images" if wanted is None else f"it has no series {wanted!r}"
        fix = "choose by number or name with series= or --series" + (hint and f"; {hint}")
        error = SeveralSeriesError(str(refusal(self.path, f"{cause} [{listing}]", fix)))
        error.names, error.details, error.distinct = tuple(names), tuple(details), tuple(distinct)
        raise error

    def only_series(self) -> None:
        """Refuse a choice of series in a format that holds one image."""
        self.choose([ONLY_IMAGE])

    def complete_axes(self, labels: str, shape: Sequence[int], hint: str = "") -> tuple[str, tuple[str, ...]]:
        """Name the axes that the file leaves `UNKNOWN`. Returns the axes, and notes on what was assumed."""
        if not 2 <= len(shape) <= 6:
            raise refusal(self.path, f"shape {tuple(shape)} is not an image", "give one with 2 to 6 axes")
        if UNKNOWN not in labels:
            return labels, ()
        if self.axes is not None:
            return checked_axes(self.axes, shape), ()
        colour = labels[-1] == UNKNOWN and len(shape) > 2 and shape[-1] in (3, 4)
        axes = _guess(labels[:-1] + "S" if colour else labels, shape)
        guessed = [a for a, old, n in zip(axes, labels, shape, strict=True) if old == UNKNOWN and n > 1]
        open_axes = [axis for axis in guessed if axis not in "YX"]
        if colour or len(open_axes) > 1 or UNKNOWN in axes:
            cause = f"it does not say what the axes of shape {tuple(shape)} are"
            fix = f"name them, as in axes={axes!r} or --axes {axes}" + (hint and f"; {hint}")
            error = UnknownAxesError(refusal(self.path, cause, fix))
            error.ndim = len(shape)
            raise error
        return axes, tuple(assumed_axis_note(axes, axis) for axis in open_axes)


def combinations(sizes: Mapping[str, int]) -> Iterator[tuple[str, dict[str, int]]]:
    """Axes that an image cannot have make it several: the name of each, and its step along every axis."""
    for steps in product(*map(range, sizes.values())):
        picks = dict(zip(sizes, steps, strict=True))
        yield " ".join(f"{axis} {step}" for axis, step in picks.items() if sizes[axis] > 1), picks


def labelled(label: object, otherwise: str) -> str:
    """Name a series after a user's label.

    A bare number becomes "label 3", so that series 3 stays reachable.
    """
    text = str(label or "").strip()
    return f"label {text}" if text.isdecimal() else text or otherwise


def axis_labels(names: Sequence[str | None] | None, ndim: int) -> str:
    """Our letters for a file's names of axes, with `UNKNOWN` for the rest."""
    letters = [_LETTERS.get(str(name).lower(), UNKNOWN) for name in names or ()]
    labels = "".join(letter if letters.count(letter) == 1 else UNKNOWN for letter in letters)
    return labels if len(labels) == ndim else UNKNOWN * ndim


def spectral_axis(names: Sequence[str | None] | None, axes: str) -> str | None:
    """The letter C, if the file's own name for that axis says that its steps are wavelengths."""
    return "C" if str(dict(zip(axes, names or (), strict=False)).get("C")).lower() in _SPECTRAL else None


def _guess(labels: str, shape: Sequence[int]) -> str:
    """Replace unknown axis letters, from the last on: X and Y, then Z, T and C, the axes of length 1 last."""
    axes = list(labels)
    unknown = [i for i in reversed(range(len(axes))) if axes[i] == UNKNOWN]
    plane = [axis for axis in "XY" if axis not in labels]
    order = unknown[: len(plane)] + sorted(unknown[len(plane) :], key=lambda i: shape[i] == 1)
    for i, axis in zip(order, plane + [axis for axis in "ZTC" if axis not in labels], strict=False):
        axes[i] = axis
    return "".join(axes)


def assumed_axis_note(axes: str, assumed: str) -> str:
    """The note for pages whose meaning the file leaves open."""
    meanings = {"Z": "depth", "T": "time", "C": "channels"}
    others = [f"{axes.replace(assumed, a)} for {word}" for a, word in meanings.items() if a not in axes]
    change = " or ".join(others) or "to change that"
    return f"Nothing says what the pages are, so they are taken as {meanings[assumed]}; pass --axes {change}."
