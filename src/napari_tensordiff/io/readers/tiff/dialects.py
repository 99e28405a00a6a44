"""The calibration of a TIFF that has no OME description, in the words of the program that wrote it."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...image import Image
from ...pixels import Rescaled
from ...units import convert, length_unit, positive, seconds
from ..channels import Channel, color_of, with_channels
from ..geometry import at_stage, calibrated
from ..request import assumed_axis_note
from ..timing import timed

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}  # inches are left out: they describe a print, not a sample
_STRAIGHT_LINE = 0  # among ImageJ's functions from stored to calibrated values

#: Dialects, by tifffile's flag, whose own description is not read. The slides repeat theirs in plain tags.
_UNREAD = {
    "fluoview": "an Olympus FluoView or Andor iQ",
    "sis": "an Olympus SIS",
    "sem": "a Zeiss SEM",
    "tvips": "a TVIPS",
    "nih": "an NIH Image",
    "andor": "an Andor",
    "mediacy": "an Image-Pro",
    "vista": "an ISS Vista",
    "streak": "a Hamamatsu streak",
    "geotiff": "a geographic",
    "micromanager": "a Micro-Manager",
}
_SLIDES = {
    "ndpi": "a Hamamatsu",
    "scn": "a Leica",
    "qpi": "an Akoya",
    "bif": "a Ventana",
    "philips": "a Philips",
}


def described(image: Image, tiff: Any, page: Any, picks: dict[str, int]) -> Image:
    """Add what the file's dialect says, or else its resolution tags."""
    if tiff.is_lsm:
        return _lsm(image, tiff.lsm_metadata, picks)
    for flag, reader in _READERS.items():
        if getattr(tiff, f"is_{flag}"):
            return reader(image, tiff, page)
    image = with_resolution(image, page)
    unread = _UNREAD if image.spacing else _UNREAD | _SLIDES
    if title := next((title for flag, title in unread.items() if getattr(tiff, f"is_{flag}", False)), None):
        note = f"It is {title} TIFF, whose own calibration is not read; check the spacing, or pass --spacing."
        return replace(image, notes=(*image.notes, note))
    return image


def with_resolution(image: Image, page: Any) -> Image:
    """Add the plain tags, if they are in a unit that could describe a sample."""
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    return calibrated(image, _pixel_sizes(page), unit) if unit else image


def _pixel_sizes(page: Any) -> dict[str, Any]:
    fractions = {axis: page.tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "YX"}
    return {
        a: float(f"{length / pixels:.9g}") if pixels else None for a, (pixels, length) in fractions.items()
    }


def _imagej(image: Image, tiff: Any, page: Any) -> Image:
    facts = tiff.imagej_metadata
    if "Z" in image.axes and "slices" in facts and not facts.keys() & {"spacing", "frames"}:
        image = replace(image, notes=(assumed_axis_note(image.axes, "Z"),))  # ImageJ's word for any page
    image = timed(_imagej_values(image, facts), step=seconds(facts.get("finterval"), facts.get("tunit", "s")))
    if "C" in image.axes:
        tables = np.reshape(facts.get("LUTs", ()), (-1, 3, 256))
        image = with_channels(image, [Channel(color=_tint(table)) for table in tables])
    tagged = _RESOLUTION_UNITS.get(page.resolutionunit)
    if not (unit := facts.get("unit") or tagged):
        return image
    steps = _pixel_sizes(page)
    if tagged == "cm" and length_unit(unit) not in (None, "centimeter"):
        if unit == "um" or tiff.is_micromanager:  # as ImageJ itself reads what Micro-Manager writes
            steps = {a: step and convert(step, "centimeter", length_unit(unit)) for a, step in steps.items()}
        else:
            note = (
                f"Its tags say centimetres and ImageJ's description {unit}, which is used; check the spacing."
            )
            image = replace(image, notes=(*image.notes, note))
    steps["Z"] = facts.get("spacing", 1.0 if "slices" in facts else None)  # ImageJ leaves out a step of 1
    units = {axis: facts.get(f"{axis.lower()}unit", unit) for axis in "ZYX"}
    origin = {a: -facts.get(f"{a.lower()}origin", 0) * (positive(steps[a]) or 0) + 0.0 for a in "ZYX"}
    return calibrated(image, steps, units, origin)


def _tint(table: np.ndarray) -> str | None:
    """The colour of a lookup table that runs from black to one."""
    return color_of(table[:, -1]) if np.abs(table[:, 128] - table[:, -1] / 2).max() < 2 else None


def _imagej_values(image: Image, facts: dict[str, Any]) -> Image:
    """Apply ImageJ's linear calibration of values.

    With it, ImageJ stores signed data such as CT as unsigned.
    """
    if "cf" not in facts:
        return image
    if facts["cf"] != _STRAIGHT_LINE:
        return replace(image, notes=(*image.notes, "Its values are read without ImageJ's calibration curve."))
    return replace(image, pixels=Rescaled(image.pixels, float(facts.get("c1", 1)), float(facts.get("c0", 0))))


def _in_micrometres(metres: dict[str, Any]) -> dict[str, float]:
    return {axis: float(f"{float(value) * 1e6:.12g}") for axis, value in metres.items() if value}


def _lsm(image: Image, facts: dict[str, Any], picks: dict[str, int]) -> Image:
    steps = _in_micrometres({axis: facts.get(f"VoxelSize{axis}") for axis in "ZYX"})
    stage: Any = sum(  # a tile's place is counted from its position
        np.reshape(facts.get(name, ()), (-1, 3))[picks.get(word, 0) :][:1].sum(0)
        for name, word in {"Positions": "position", "TilePositions": "tile"}.items()
    )
    image = at_stage(calibrated(image, steps, "um"), _in_micrometres(dict(zip("XYZ", stage, strict=True))))
    shown = facts.get("ChannelColors", {})
    pairs = zip(shown.get("ColorNames", ()), shown.get("Colors", ()), strict=False)
    channels = [Channel(name.strip("\0"), color_of(levels)) for name, levels in pairs]
    image = with_channels(image, channels, spectral=bool(facts.get("SpectralScan")))
    stamps = np.asarray(facts.get("TimeStamps", ()), float)
    return timed(image, stamps - stamps[:1], positive(facts.get("TimeIntervall")))


def _stk(image: Image, tiff: Any, page: Any) -> Image:
    facts = tiff.stk_metadata
    if facts.get("SpatialCalibration"):
        steps = {axis: facts.get(f"{axis}Calibration") for axis in "YX"}
        steps["Z"] = next(iter(facts.get("ZDistance", ())), None)
        image = calibrated(image, steps, facts.get("CalibrationUnits"))
    image = at_stage(image, dict(zip("XY", np.ravel(facts.get("StagePosition", ())), strict=False)))
    milliseconds = np.asarray(facts.get("TimeCreated", ()), float)  # since midnight
    if (moments := facts.get("DatetimeCreated")) is not None:  # unless the dates are not filled in
        milliseconds = (moments - moments[:1]) / np.timedelta64(1, "ms")
    return timed(image, (milliseconds - milliseconds[:1]) / 1e3)


def _metaseries(image: Image, tiff: Any, page: Any) -> Image:
    facts = tiff.metaseries_metadata.get("PlaneInfo", {})
    if facts.get("spatial-calibration-state"):
        steps = {axis: facts.get(f"spatial-calibration-{axis.lower()}") for axis in "YX"}
        image = calibrated(image, steps, facts.get("spatial-calibration-units"))
    names = {"X": "stage-position-x", "Y": "stage-position-y", "Z": "z-position"}
    return at_stage(image, {axis: facts.get(name) for axis, name in names.items()})


def _svs(image: Image, tiff: Any, page: Any) -> Image:
    """Add the pixel size of an Aperio slide to its scan, but not to its label or thumbnail."""
    size = re.search(r"\|\s*MPP\s*=\s*([\d.]+)", page.description) if page.is_tiled else None
    return calibrated(image, dict.fromkeys("YX", size[1]), "um") if size else image


def _fei(image: Image, tiff: Any, page: Any) -> Image:
    scan = tiff.fei_metadata.get("Scan", {})
    return calibrated(
        image, _in_micrometres({"Y": scan.get("PixelHeight"), "X": scan.get("PixelWidth")}), "um"
    )


_READERS: dict[str, Callable[[Image, Any, Any], Image]] = {
    "imagej": _imagej,
    "stk": _stk,
    "metaseries": _metaseries,
    "svs": _svs,
    "fei": _fei,
}
