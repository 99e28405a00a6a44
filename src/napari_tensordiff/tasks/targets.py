"""The destinations of a run, with what is written there for each image. No pixel is read to settle them."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..io import Image, is_zarr
from ..io.cropping import cropped
from ..io.errors import refusal, without_credentials
from ..io.experiment.arrangement import Slot, arrange
from ..io.experiment.survey import Survey
from ..io.exporting import ENDINGS, PathLike, holds_floats, names_image
from ..io.gradients import GRADIENTS, gradient_files
from ..regions import Region
from ..runs.output import Output
from ..runs.staging import StagingFolder
from .writing import Outline, Writer, warn_of_clipping

_ENDING = re.compile(r"(\.ome)?\.\w+(\.gz)?$", re.IGNORECASE)
_GRADIENTS_LEFT = "The .bval and .bvec files are copied only beside a NIfTI with the source's axes."


@dataclass(frozen=True)
class Target:
    """One destination: an image, a store of several, or a folder of files."""

    found: Survey  #: without what the destination cannot hold
    writer: Writer
    staging: StagingFolder
    ending: str | None  #: of the files, if it is a folder of them
    slots: Sequence[Slot]
    outputs: Mapping[int, Output]  #: by the number of a slot whose image opens
    documents: Mapping[str, bytes]  #: the metadata around the images, by path
    of_uncertainty: bool = False

    @cached_property
    def is_composite(self) -> bool:
        """Whether the destination holds several images, or an image with its labels."""
        return any(slot.path for slot in self.slots)


def result_target(
    found: Survey, boxes: Mapping[int, Region], writer: Writer, format: str | None, inputs: Sequence[Path]
) -> Target:
    """The target of the denoised images. `boxes` are their parts that are written, by number."""
    images = {
        number: cropped(image, boxes[number]) for number, m in enumerate(found.members) if (image := m.image)
    }
    target = _target(found, images, writer, _folder_ending(found, writer, format), inputs)
    for source, result in dict.fromkeys((images[k].dtype, target.outputs[k].dtype) for k in images):
        warn_of_clipping(source, result)
    return target


def uncertainty_target(
    result: Target, boxes: Mapping[int, Region], wanted: bool | PathLike, inputs: Sequence[Path]
) -> Target:
    """The target of a result's error bars: a destination of its own, or with True one beside the result."""
    found, ending = replace(result.found.without_labels(), notes=()), result.ending
    writer = result.writer
    destination = (
        uncertainty_destination(writer.destination) if isinstance(wanted, bool) else os.fspath(wanted)
    )
    ours, theirs = (_normalised(place) for place in (destination, writer.destination))
    if ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
        raise refusal(destination, "the uncertainty needs a place apart from the result", "choose another")
    if names_image(without_credentials(destination)) or not found.whole:
        ending = None
    elif not (ending and holds_floats(ending)):
        ending = ENDINGS["tif" if ending else "zarr"]
    if names_image(name := ending or without_credentials(destination)) and not holds_floats(name):
        raise refusal(destination, "the uncertainty is float32", "write it as .ome.zarr, .ome.tif or .nii")
    writer = replace(
        writer, destination=destination, dtype="float32", sharded=writer.sharded and is_zarr(name)
    )
    images = {number: _error_bars_of(result.outputs[number].image) for number in boxes}
    target = _target(found, images, writer, ending, inputs)
    return replace(target, of_uncertainty=True)


def _error_bars_of(image: Image) -> Image:
    """Describe an image's error bars: its geometry, without what says how to show or fit its values."""
    header = {name: value for name, value in image.header.items() if name != GRADIENTS}
    pixels = Outline(image.shape, np.dtype("f4"))
    return replace(image, pixels=pixels, window=None, inverted=False, header=header)


def uncertainty_destination(destination: PathLike) -> str:
    """The result's name with "_uncertainty". In place of a format without floats it is an OME-TIFF."""
    name = os.fspath(destination).rstrip("/" + os.sep)
    if not (names_image(name) and (ending := _ENDING.search(name))):
        return f"{name}_uncertainty"
    return f"{name[: ending.start()]}_uncertainty{ending[0] if holds_floats(name) else ENDINGS['tif']}"


def _normalised(place: PathLike) -> Path:
    return Path(without_credentials(os.fspath(place))).expanduser().resolve()


def _folder_ending(found: Survey, writer: Writer, format: str | None) -> str | None:
    """The ending of the files if the destination is a folder of them, or else None."""
    destination = without_credentials(os.fspath(writer.destination))
    ending = ENDINGS.get(str(format or "zarr").lower().lstrip(".").removeprefix("ome."))
    if not ending:
        raise ValueError(f"format must be one of {', '.join(ENDINGS)}, not {format!r}")
    if format and (names_image(destination) or not found.whole):
        cause = 'a format is for a folder with all images of a source (series="all")'
        raise refusal(destination, cause, "leave it out, and the ending chooses the format")
    # A name with an unknown ending is more likely a slip than a folder.
    folder = (
        format
        or destination.endswith(("/", os.sep))
        or Path(destination).is_dir()
        or not Path(destination).suffix
    )
    return ending if found.whole and folder and not names_image(destination) else None


def _target(
    found: Survey, images: Mapping[int, Image], writer: Writer, ending: str | None, inputs: Sequence[Path]
) -> Target:
    """Make the target for `images`, which describe the shape, type and geometry of each result."""
    if not (ending or is_zarr(without_credentials(writer.destination))):
        if len(found.members) > 1:
            fix = "end the name in .ome.zarr, or name a folder and give format= or --format"
            raise refusal(writer.destination, f"one such file cannot hold {len(found.members)} images", fix)
        found = found.without_labels("this format has no place for them; .ome.zarr has")
    arrangement = arrange(found, ending)
    outputs: dict[int, Output] = {}
    for slot in arrangement.slots:
        if not slot.member.image:
            continue
        own = replace(writer, destination=slot.file) if slot.file else writer
        if slot.member.label is not None:
            own = replace(own, dtype="same")
        output = own.output(images.get(slot.number, slot.member.image))
        if slot.owner is not None:  # OME-Zarr asks for as many levels as its image has
            levels = outputs[slot.owner].layout.levels
            output = replace(output, level_count=len(levels))
        title = (slot.member.name if slot.path else None) or output.title
        outputs[slot.number] = replace(output, label=slot.member.label, title=title)
    written = {slot.name: outputs[slot.number].image for slot in arrangement.slots if slot.number in images}
    documents = arrangement.documents(writer.ome_version, written)
    sidecars: dict[str, bytes] = {}
    for number, image in images.items():
        own_files = gradient_files(image, outputs[number].name)
        if GRADIENTS in image.header and not own_files:
            found = replace(found, notes=(*found.notes, _GRADIENTS_LEFT))
        sidecars |= own_files
    if ending:
        documents |= sidecars
        staging = writer.staging(
            found.images, inputs, [*(slot.path for slot in arrangement.slots), *sidecars]
        )
    else:
        staging = writer.staging(found.images, inputs, image=next(iter(images.values())))
    return Target(found, writer, staging, ending, arrangement.slots, outputs, documents)
