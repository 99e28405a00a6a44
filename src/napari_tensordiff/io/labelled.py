"""Convert to and from xarray's arrays with named dimensions and coordinates, which bioio also gives."""

from dataclasses import replace
from typing import Any

import numpy as np

from .errors import require
from .image import Image, checked_axes, spatial
from .readers.channels import Channel, with_channels
from .readers.geometry import calibrated
from .readers.request import UNKNOWN, axis_labels, spectral_axis
from .readers.timing import timed
from .units import time_unit_seconds

_FEW_CHANNELS = 8  # a longer axis of unknown meaning is taken as time, whose steps share one calibration
_EVEN_STEPS = 0.05


def as_labelled(image: Any, *, lazy: bool) -> Any:
    """The labelled array that an object is or has, or None."""
    if hasattr(type(image), "xarray_dask_data"):  # bioio
        return image.xarray_dask_data if lazy else image.xarray_data
    return image if hasattr(image, "dims") and hasattr(image, "data") else None


def from_labelled(array: Any, pixels: Any, axes: str | None = None) -> Image | None:
    """What names and coordinates say of an array's `pixels`, or None if they do not give its axes."""
    names, shape = tuple(array.dims), tuple(pixels.shape)
    letters, notes = (axes, ()) if axes is not None else _letters(names, shape)
    try:
        image = Image(
            pixels,
            checked_axes(letters, shape),
            notes=notes,
            name=str(getattr(array, "name", None) or Image.name),
            same_scene_axis=spectral_axis(names, letters.upper()),
        )
    except ValueError, TypeError, AttributeError:  # left to the checks that a bare array gets
        return None
    known = getattr(array, "coords", {})
    coords = {axis: known[name] for axis, name in zip(image.axes, names, strict=True) if name in known}
    image = _placed(image, coords, "um" if "unprocessed" in getattr(array, "attrs", ()) else None)  # bioio's
    if "C" in coords and coords["C"].dtype.kind in "OUST":
        image = with_channels(image, [Channel(name) for name in coords["C"].values])
    return timed(image, _seconds(coords["T"])) if "T" in coords else image


def _letters(names: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[str, tuple[str, ...]]:
    """Return the axis letters for dimension names, and notes on those that were guessed.

    An unknown dimension becomes Y or X if one is missing, and else C or T, along which nothing is smoothed.
    """
    labels = axis_labels(names, len(shape))
    if set(labels) <= {UNKNOWN}:
        return "", ()
    letters = list(labels)
    if "S" in letters and shape[letters.index("S")] > 4:  # samples of another kind than colour
        letters[letters.index("S")] = UNKNOWN
    unnamed = max((size for letter, size in zip(letters, shape, strict=True) if letter == UNKNOWN), default=0)
    if len(spatial("".join(letters))) == 2 and "Z" in letters and unnamed <= _FEW_CHANNELS:  # a section
        letters[letters.index("Z")] = "X" if "Y" in letters else "Y"
    notes = []
    unknown = [k for k in reversed(range(len(shape))) if letters[k] == UNKNOWN]
    for k in sorted(unknown, key=lambda k: shape[k] == 1):
        spare = "XYCTZS" if shape[k] <= _FEW_CHANNELS else "XYTC"
        letters[k] = next(
            (a for a in spare if a not in letters and (a not in "ZS" or shape[k] == 1)), UNKNOWN
        )
        if shape[k] > 1:
            notes.append(
                f"The dimension {names[k]!r} is taken as {letters[k]}; name the axes to change that."
            )
    return "".join(letters), tuple(notes)


def _placed(image: Image, coords: dict[str, Any], usual_unit: str | None) -> Image:
    steps, origin, units, notes = {}, {}, {}, []
    for axis in spatial(image.axes):
        if axis not in coords or coords[axis].dtype.kind not in "fiu":
            continue
        places = np.asarray(coords[axis].values, float)
        attributes, gaps = coords[axis].attrs, np.diff(places)
        origin[axis], units[axis] = places[0], attributes.get("units", attributes.get("unit", usual_unit))
        if gaps.size:
            steps[axis] = float(f"{gaps.mean():.9g}")
            if np.ptp(gaps) > _EVEN_STEPS * abs(gaps.mean()):
                notes.append(
                    f"The steps along {axis} are uneven, so their mean is used; pass --spacing to set it."
                )
    if not steps.keys() & set("YX"):  # a depth alone says nothing of the voxel's shape
        return image
    return calibrated(replace(image, notes=(*image.notes, *notes)), steps, units, origin)


def _seconds(coordinate: Any) -> np.ndarray:
    values = np.asarray(coordinate.values)
    if values.dtype.kind in "mM":
        return (values - values[0]) / np.timedelta64(1, "s")
    return (
        values * time_unit_seconds(coordinate.attrs.get("units"))
        if values.dtype.kind in "fiu"
        else np.empty(0)
    )


def to_xarray(image: Any, like: Any = None) -> Any:
    """Give an `Image`, or the result of a verb, named dimensions and coordinates.

    Parameters
    ----------
    image
        An `Image`, or a NumPy or Dask array. What is lazy stays so.
    like
        For an array, the xarray, bioio image or `Image` that it was computed from. Along an axis that was
        magnified, the coordinates are subdivided.

    Returns
    -------
    xarray.DataArray
        From an `Image`, its dimensions are the letters of `axes`, and coordinates have a ``units`` attribute.

    Examples
    --------
    >>> import napari_tensordiff as td
    >>> volume = td.sample("volume")
    >>> td.to_xarray(volume.data * 2, like=volume).dims
    ('Z', 'Y', 'X')
    """
    xarray = require("xarray", "to_xarray")
    if isinstance(image, Image) and like is None:
        data = image.pixels if isinstance(image.pixels, np.ndarray) else image.data
        return xarray.DataArray(data, _coordinates(image), tuple(image.axes)).rename(image.name)
    model = to_xarray(like) if isinstance(like, Image) else as_labelled(like, lazy=True)
    if model is None:
        raise TypeError("like must be the xarray, bioio image or Image from which the array was computed")
    data = image.data if isinstance(image, Image) else image
    if len(data.shape) != model.ndim or any(
        new % old for new, old in zip(data.shape, model.shape, strict=True)
    ):
        raise ValueError(f"like has shape {model.shape}, from which no result has shape {data.shape}")
    factors = {
        dim: new // old
        for dim, new, old in zip(model.dims, data.shape, model.shape, strict=True)
        if new != old
    }
    coords = {name: values for name, values in model.coords.items() if not factors.keys() & set(values.dims)}
    for dim in factors.keys() & set(model.coords):
        old = model[dim]
        if old.size > 1 and old.dtype.kind in "fiu":
            steps = np.diff(old.values, append=2 * old.values[-1] - old.values[-2])
            places = old.values[:, None] + steps[:, None] * np.arange(factors[dim]) / factors[dim]
            coords[dim] = (dim, places.ravel(), old.attrs)
    return xarray.DataArray(data, coords, model.dims, attrs=model.attrs).rename(model.name)


def _coordinates(image: Image) -> dict[str, Any]:
    origin, unit = image.by_axis(image.origin), {"units": image.unit} if image.unit else {}
    coords: dict[str, Any] = {
        axis: (axis, origin.get(axis, 0.0) + step * np.arange(image.sizes[axis]), unit)
        for axis, step in image.by_axis(image.spacing).items()
    }
    if "C" in image.axes and image.channel_names:
        coords["C"] = list(image.channel_names)
    if "T" in image.axes and (image.timestamps or image.frame_time):
        times = image.timestamps or np.arange(image.sizes["T"]) * (image.frame_time or 0)
        coords["T"] = ("T", np.asarray(times, float), {"units": "second"})
    return coords
