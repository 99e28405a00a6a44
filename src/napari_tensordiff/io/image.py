"""`Image`, which every reader returns and every writer takes."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import one_line
from .pixels import chunks_of

if TYPE_CHECKING:
    import dask.array as da

AXES = "TCZYXS"
SPATIAL = "ZYX"
#: In `Image.header`: by axis, a stage position and its unit, where that cannot be the origin.
STAGE = "stage"
#: In `Image.header`: the well of a plate in which the image was taken, such as "B3".
WELL = "well"
_CHUNK_BYTES = 32 << 20
_MOST_LISTED = 64
_COLOR = re.compile("#[0-9A-Fa-f]{6}")
_GEOMETRIC_HEADERS = ("nifti", "mrc")
#: The fields that describe the steps of an axis.
_ALONG = {"T": ("frame_time", "timestamps"), "C": ("channel_names", "channel_colors", "channel_wavelengths")}


def spatial(axes: str) -> str:
    """The spatial letters of `axes`, in array order."""
    return "".join(axis for axis in axes if axis in SPATIAL)


def checked_axes(axes: str, shape: Sequence[int]) -> str:
    """Upper-case `axes`, refusing any that do not fit `shape`."""
    letters = set(axes.upper())
    if not len(axes) == len(letters) == len(shape) or not set("YX") <= letters <= set(AXES):
        raise ValueError(
            f"axes={axes!r} does not fit shape {tuple(shape)}: "
            f"give {len(shape)} different letters of {AXES}, with Y and X among them."
        )
    return axes.upper()


def _checked_spacing(spacing: Sequence[float], axes: str) -> tuple[float, ...]:
    steps = tuple(map(float, spacing))
    if len(steps) != len(spatial(axes)) or not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing={steps} must be one positive number for each of {spatial(axes)}.")
    return steps


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """Lazy pixels, and what is known of their geometry.

    What describes channels, time points or tilts is dropped if their number does not fit the pixels.

    Attributes
    ----------
    pixels
        A picklable, thread-safe array-like with `shape`, `dtype`, `ndim`, indexing by slices and perhaps
        `chunks`, the unit that is decoded at once. NumPy, zarr and Dask arrays will do.
    axes
        One letter of ``TCZYXS`` for each axis.
    spacing, units, origin
        One entry for each spatial axis in array order, or None if unknown. `units` are OME names, all the
        same; `origin` is the centre of the first pixel.
    frame_time
        Seconds from one step of ``T`` to the next.
    channel_names
        One name for each step of ``C``, or for the only channel.
    affine
        4 × 4 matrix from the indices (X, Y, Z, 1) to right, anterior and superior in `units`, as in NIfTI.
    inverted
        Whether low values are meant to be shown bright.
    name
        The file's name, or the series' where the path holds several. No output's metadata holds it.
    files
        Every path or URL that the image is read from. A store or a folder is listed itself.
    notes
        What was assumed, and how to change it.
    levels
        The lower levels of a pyramid, finest first, each like `pixels`.
    recipe
        The provenance stored in one of this package's outputs.
    header
        Fields of one format, under its name, that an output of the same format takes over.
    channel_colors
        For each step of ``C``, or for the only channel, "#RRGGBB" or None.
    window
        The values that the file asks to have shown darkest and brightest, low first.
    channel_wavelengths
        For each step of ``C``, or for the only channel, excitation and emission in nanometres; either may
        be None.
    timestamps
        For each step of ``T``, the seconds since the acquisition began.
    tilt_angles
        For each image of a tilt series, in degrees.
    same_scene_axis
        The letter of an axis whose steps are, by the file's own account, measurements of one scene:
        wavelengths, arrival times of photons, diffusion directions or echoes. It is ``T`` for MRI that
        keeps them on its fourth axis. They are channels to the calibration, whatever their letter.
    """

    pixels: Any
    axes: str
    spacing: tuple[float, ...] | None = None
    units: tuple[str, ...] | None = None
    origin: tuple[float, ...] | None = None
    frame_time: float | None = None
    channel_names: tuple[str, ...] | None = None
    affine: np.ndarray | None = None
    inverted: bool = False
    name: str = "image"
    files: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    levels: tuple[Any, ...] = ()
    recipe: dict[str, Any] | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    channel_colors: tuple[str | None, ...] | None = None
    window: tuple[float, float] | None = None
    channel_wavelengths: tuple[tuple[float | None, float | None], ...] | None = None
    timestamps: tuple[float, ...] | None = None
    tilt_angles: tuple[float, ...] | None = None
    same_scene_axis: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", checked_axes(self.axes, self.shape))
        if self.spacing is not None:
            object.__setattr__(self, "spacing", _checked_spacing(self.spacing, self.axes))
        if not all(color is None or _COLOR.fullmatch(color) for color in self.channel_colors or ()):
            raise ValueError(f'channel_colors={self.channel_colors} must each be like "#00FF00", or None.')
        channels, frames = (self.sizes.get(axis, 1) for axis in "CT")
        counts = dict.fromkeys(_ALONG["C"], channels) | {"timestamps": frames}
        for name, count in counts.items():
            if len(getattr(self, name) or ()) != count:  # left over from other pixels
                object.__setattr__(self, name, None)
        if len(self.tilt_angles or ()) not in (self.sizes.get(axis) for axis in "TCZ"):
            object.__setattr__(self, "tilt_angles", None)
        if self.sizes.get(self.same_scene_axis or "", 1) < 2:
            object.__setattr__(self, "same_scene_axis", None)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}  # without the cached graph

    def __repr__(self) -> str:
        spacing = self._lengths(self.spacing)
        facts = f"{self.axes} {dimensions(self.shape)}, {self.dtype.name}" + (spacing and f", {spacing}")
        return f"<Image {self.name!r}: {facts}>"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `pixels`."""
        return tuple(self.pixels.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of `pixels`."""
        return np.dtype(self.pixels.dtype)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by letter."""
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def unit(self) -> str | None:
        """The unit that all spatial axes share."""
        return self.units[0] if self.units else None

    @cached_property
    def data(self) -> da.Array:
        """The pixels as a Dask array."""
        return _as_dask(self.pixels, self.axes)

    @property
    def pyramid(self) -> list[da.Array]:
        """`data` and the lower levels as Dask arrays, finest first."""
        return [self.data, *(_as_dask(level, self.axes) for level in self.levels)]

    def by_axis(self, values: Sequence[float] | None) -> dict[str, float]:
        """Key `spacing` or `origin` by letter. The result is empty if they are unknown."""
        return dict(zip(spatial(self.axes), values or (), strict=False))

    def override(self, *, axes: str | None = None, spacing: Sequence[float] | None = None) -> Image:
        """The same pixels with the user's axes or spacing. The spacing is taken in the file's unit."""
        image = self if axes is None else self._relabelled(checked_axes(axes, self.shape))
        return image if spacing is None else image._respaced(_checked_spacing(spacing, image.axes))

    def with_defaults(self, axes: str | None, spacing: Sequence[float] | None) -> Image:
        """Take the given axes and spacing where the reader only assumed them. What the file states stays."""
        image = self
        if axes and len(axes) == len(self.axes) and any("--axes" in note for note in self.notes):
            image = self.override(axes=axes)
        assumed = image.spacing is None or any(assumed_step_note(axis) in image.notes for axis in AXES)
        if spacing and assumed and spatial(axes or "") == spatial(image.axes):
            image = image.override(spacing=spacing)
        return image

    def _relabelled(self, axes: str) -> Image:
        notes = tuple(note for note in self.notes if "--axes" not in note)
        if axes == self.axes:
            return replace(self, notes=notes)
        former = [self.axes[axes.index(axis)] for axis in spatial(axes)]
        steps, starts = self.by_axis(self.spacing), self.by_axis(self.origin)
        known = [steps[axis] for axis in former if axis in steps]
        if 0 < len(known) < len(former):
            notes += (assumed_step_note(axes[self.axes.index(min(set(former) - set(steps)))]),)
        moved = [names for axis, names in _ALONG.items() if axes.find(axis) != self.axes.find(axis)]
        marked = self.same_scene_axis and axes[self.axes.index(self.same_scene_axis)]
        dropped: dict[str, Any] = {name: None for names in moved for name in names}
        return replace(
            self,
            axes=axes,
            spacing=tuple(steps.get(axis, min(known)) for axis in former) if known else None,
            units=(self.unit,) * len(former) if known and self.unit else None,
            origin=tuple(starts.get(axis, 0.0) for axis in former) if starts else None,
            affine=self.affine if former == list(spatial(axes)) else None,
            notes=notes,
            header=self._header_without_geometry(),
            same_scene_axis=marked if marked in ("C", "T") else None,
            **dropped,
        )

    def _respaced(self, spacing: tuple[float, ...]) -> Image:
        notes = tuple(note for note in self.notes if "--spacing" not in note)
        if spacing == self.spacing:
            return replace(self, notes=notes)
        affine = None if self.affine is None else np.array(self.affine, float)
        if affine is not None:
            for axis, step in self.by_axis(spacing).items():
                column = affine[:3, "XYZ".index(axis)]
                column *= step / np.linalg.norm(column)
        return replace(
            self, spacing=spacing, affine=affine, notes=notes, header=self._header_without_geometry()
        )

    def _header_without_geometry(self) -> dict[str, Any]:
        return {name: value for name, value in self.header.items() if name not in _GEOMETRIC_HEADERS}

    def describe(self) -> str:
        """What was understood of the file, one fact a line."""
        size = math.prod(self.shape) * self.dtype.itemsize
        rows = [
            ("name", self.name),
            ("axes", self.axes),
            ("shape", dimensions(self.shape)),
            ("dtype", f"{self.dtype.name} ({size / 1e6:,.1f} MB)"),
            ("spacing", self._lengths(self.spacing) or "unknown"),
            ("origin", self._lengths(self.origin)),
            ("frame time", self.frame_time and f"{self.frame_time:g} s"),
            ("times", _range(self.timestamps, "s")),
            ("tilts", _range(self.tilt_angles, "degrees")),
            ("channels", _listed(self.channel_names or ())),
            ("one scene", self.same_scene_axis and f"along {self.same_scene_axis}"),
            ("colours", _listed([color or "none" for color in self.channel_colors or ()])),
            ("light", _listed([_light(pair) for pair in self.channel_wavelengths or ()])),
            ("window", _range(self.window, "")),
            ("display", self.inverted and "inverted (low values are bright)"),
            ("chunks", dimensions(chunks_of(self.pixels) or ())),
            ("levels", self.levels and len(self.levels) + 1),
            ("recipe", self.recipe and json.dumps(self.recipe)),
            *(("note", note) for note in self.notes),
        ]
        return "\n".join(f"{label + ':':<12}{one_line(value)}" for label, value in rows if value)

    def _lengths(self, values: Sequence[float] | None) -> str:
        listed = ", ".join(f"{axis} {value:g}" for axis, value in self.by_axis(values).items())
        return listed and f"{listed} {self.unit or '(no unit)'}"


def _listed(items: Sequence[str]) -> str:
    """Join a description's items. Of the hundreds of channels of a spectrum, only the ends are shown."""
    return ", ".join(items if len(items) <= _MOST_LISTED else [*items[:3], "...", items[-1]])


def _range(values: Sequence[float] | None, unit: str) -> str:
    return f"{values[0]:g} to {values[-1]:g} {unit}" if values else ""


def _light(wavelengths: tuple[float | None, float | None]) -> str:
    known = (f"{kind} {nm:g} nm" for kind, nm in zip(("ex", "em"), wavelengths, strict=True) if nm)
    return " ".join(known) or "unknown"


def assumed_step_note(axis: str) -> str:
    """The note for a spatial axis whose step is unknown while others are known."""
    return f"The file gives no step along {axis}, so the finest known one is used; pass --spacing to set it."


def dimensions(sizes: Sequence[int]) -> str:
    """A shape for people to read."""
    return " x ".join(map(str, sizes))


def _as_dask(pixels: Any, axes: str) -> da.Array:
    import dask.array as da

    if isinstance(pixels, da.Array):
        return pixels
    chunks = list(chunks_of(pixels) or (1,) * len(axes))
    for axis in (axes.index(letter) for letter in "SXYZ" if letter in axes):
        fitting = max(1, _CHUNK_BYTES // (math.prod(chunks) * pixels.dtype.itemsize))
        chunks[axis] = min(chunks[axis] * fitting, pixels.shape[axis])
    meta = np.empty((0,) * len(axes), pixels.dtype)
    return da.from_array(pixels, tuple(chunks), name=False, fancy=False, meta=meta)
