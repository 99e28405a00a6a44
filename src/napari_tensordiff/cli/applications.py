"""`inpaint`, `magnify` and `flow`, as stored runs like that of `denoise`."""

import zlib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..applications.inpainting import Inpainting
from ..backend.dtypes import exact_dtype, result_dtype
from ..backend.layout import Layout
from ..io import Image, default_dtype
from ..io.bounded_reader import BoundedReader
from ..io.errors import refusal
from ..io.gradients import GRADIENTS
from ..io.image import spatial
from ..io.pixels import Rearranged
from ..solver.operation import Poll
from ..tasks.flow import fastest_speed, flow_job
from ..tasks.magnify import magnify_job
from ..tasks.masks_and_fields import Marked, aligned
from ..tasks.sources import open_like
from ..tasks.writing import Outline, Session, Writer
from .console import Console
from .opening import opened

#: How many threads may measure a field within the memory that is set aside for preparing a run.
_MEASURING_THREADS = 4

_NO_CHANNELS: dict[str, Any] = dict.fromkeys(
    ["channel_names", "channel_colors", "channel_wavelengths", "window"]
)


def inpaint(options: Namespace, console: Console) -> None:
    image = opened(options.input, options, console)
    mask = open_like(options.mask, [image.axes, spatial(image.axes)])
    choices = {"temporal": options.temporal, "couple_channels": bool(options.couple_channels)}
    layout = Layout.of(image.shape, image.axes, image.spacing, **choices)
    holes, dtype = aligned(Marked(mask), layout, "mask"), exact_dtype(_dtype(image, options), image.dtype)
    result = replace(image, pixels=Outline(image.shape, dtype))
    with _session("Inpainting", result, [image, mask], options, console) as session:
        job = session.prepare(partial(_inpainting, layout, holes, dtype))
        identity = {"job": "inpaint", "mask": zlib.crc32(job.boxes.tobytes())}
        session.running(job, [image.pixels, holes], identity).execute(session.counter)


def _inpainting(layout: Layout, holes: Any, dtype: np.dtype, poll: Poll) -> Inpainting:
    return Inpainting.of(layout, BoundedReader(holes, poll), dtype)


def magnify(options: Namespace, console: Console) -> None:
    image = opened(options.input, options, console)
    coupled, dtype = bool(options.couple_channels), _dtype(image, options)
    job = magnify_job(image.pixels, options.factor, image.axes, image.spacing, coupled, dtype)
    factors = dict(zip(image.axes, job.factors, strict=True))
    spacing = [step / factors[axis] for axis, step in image.by_axis(image.spacing).items()]
    header = {name: value for name, value in image.header.items() if name == GRADIENTS}
    result = replace(image, pixels=Outline(job.layout.shape, job.dtype), header=header)
    with _session(
        "Magnifying", result.override(spacing=spacing or None), [image], options, console
    ) as session:
        session.running(job, [image.pixels], {"job": "magnify"}).execute(session.counter)


def flow(options: Namespace, console: Console) -> None:
    field = _field(options)
    job = flow_job(field.pixels, options.seed, options.time, field.spacing, "differences")
    in_bytes = Outline(job.layout.shape, np.dtype("u1"))
    result = replace(field, pixels=in_bytes, axes=field.axes[1:], header={}, **_NO_CHANNELS)
    dtype = result_dtype(_dtype(result, options), job.dtype)
    job = replace(job, dtype=dtype, white=min(np.iinfo(dtype).max, 2**24) if dtype.kind in "iu" else 1)
    result = replace(result, pixels=Outline(result.shape, dtype))
    with _session("Drawing", result, [field], options, console) as session:
        if not options.normalize:
            threads = min(session.pool.threads, _MEASURING_THREADS)
            job = replace(job, fastest=session.prepare(partial(fastest_speed, field.pixels, threads)))
        identity = {"job": "flow", "time": job.times, "seed": job.seed, "largest speed": job.fastest}
        session.running(job, [field.pixels], identity).execute(session.counter)


def _field(options: Namespace) -> Image:
    """Open the vector field, with its components as the first axis, ``C``."""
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
    """Return --dtype. Without it, return the input's type if the format holds no floats, and else None."""
    if options.dtype is None and (usual := default_dtype(image, options.output)).kind != "f":
        return usual
    return options.dtype


@contextmanager
def _session(
    title: str, result: Image, sources: Sequence[Image], options: Namespace, console: Console
) -> Iterator[Session]:
    names = "overwrite", "memory", "workers", "scheduler", "ome_version", "sharded", "pyramid"
    with console.progress(title) as progress:
        flags = {name: getattr(options, name) for name in names}
        writer = Writer(options.output, dtype="same", progress=progress, **flags)
        with writer.session(result, sources=sources) as session:
            yield session
