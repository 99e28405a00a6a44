"""`inpaint`, `magnify` and `flow`: a lazy result, written as safely as that of `denoise`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend.dtypes import result_dtype
from ..io import Image, default_dtype
from ..io.errors import refusal
from ..io.image import spatial
from ..io.pixels import Rearranged
from ..tasks.flow import visualize_flow
from ..tasks.inpaint import inpaint as inpainted
from ..tasks.magnify import magnify as magnified
from ..tasks.sources import open_like
from ..tasks.writing import Writer
from .console import Console
from .opening import opened


def inpaint(options: Namespace, console: Console) -> None:
    image = opened(options.input, options, console)
    mask = open_like(options.mask, [image.axes, spatial(image.axes)])
    holes = mask.data != 0
    if "S" in mask.axes:  # a painted picture: any colour marks a hole, and its alpha does not
        colours = range(3 if mask.sizes["S"] > 2 else 1)
        holes = np.take(holes, list(colours), mask.axes.index("S")).any(mask.axes.index("S"))
    dtype = _dtype(image, options)
    result = inpainted(
        image, holes, temporal=options.temporal, couple_channels=options.couple_channels, dtype=dtype
    )
    _write(replace(image, pixels=result, files=image.files + mask.files), options, console)


def magnify(options: Namespace, console: Console) -> None:
    image = opened(options.input, options, console)
    result = magnified(
        image, options.factor, couple_channels=options.couple_channels, dtype=_dtype(image, options)
    )
    factors = {axis: new // old for axis, new, old in zip(image.axes, result.shape, image.shape, strict=True)}
    spacing = [step / factors[axis] for axis, step in image.by_axis(image.spacing).items()]
    _write(replace(image, pixels=result, header={}).override(spacing=spacing or None), options, console)


def flow(options: Namespace, console: Console) -> None:
    field = _field(options)
    picture = visualize_flow(
        field.data, seed=options.seed, time=options.time, normalize=options.normalize, spacing=field.spacing
    )
    image = replace(field, pixels=picture, axes=field.axes[1:], channel_names=None, header={})
    dtype = result_dtype(_dtype(replace(image, pixels=picture.astype("u1")), options), picture.dtype)
    if dtype.kind in "iu":
        picture = (picture * min(np.iinfo(dtype).max, 2**24)).round()
    _write(replace(image, pixels=picture.astype(dtype)), options, console)


def _field(options: Namespace) -> Image:
    """The input with its components as the first axis, ``C``."""
    field = open_like(options.input, ["CYX", "CZYX"], options.series, options.axes)
    if field.axes == "ZYX" and field.shape[0] == 2:
        field = field.override(axes="CYX")
    others = [axis for axis, size in field.sizes.items() if axis not in "ZYX" and size > 1]
    space = "".join(axis for axis in spatial(field.axes) if field.sizes[axis] > 1 or axis != "Z")
    if len(others) != 1 or field.sizes[others[0]] != len(space):
        cause = f"{field.axes} {field.shape} is no vector field"
        raise refusal(options.input, cause, "give one component for each spatial axis, as in CYX (2, 64, 64)")
    kept = {name: field.by_axis(getattr(field, name)) for name in ("spacing", "origin")}
    lengths: dict[str, Any] = {name: tuple(v[a] for a in space) if v else None for name, v in kept.items()}
    pixels = Rearranged(field.pixels, field.axes, others[0] + space)
    units = field.units and field.units[: len(space)]
    return replace(field, pixels=pixels, axes="C" + space, units=units, **lengths).override(
        spacing=options.spacing
    )


def _dtype(image: Image, options: Namespace) -> Any:
    """The flag; or the input's type where the format holds no floats; or None, for the verb's default."""
    if options.dtype is None and (usual := default_dtype(image, options.output)).kind != "f":
        return usual
    return options.dtype


def _write(image: Image, options: Namespace, console: Console) -> None:
    with console.progress("Writing") as progress:
        writer = Writer(
            options.output,
            options.overwrite,
            dtype="same",
            workers=options.workers,
            ome_version=options.ome_version,
            progress=progress,
        )
        with writer.session(image) as session:
            session.copying().execute(session.counter)
