"""The layers that widgets make: how each was made, its name, and which is on the screen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import ReferenceType, WeakKeyDictionary, ref

from napari.layers import Image as ImageLayer

from ...io.image import Image
from ...io.source_paths import local_paths
from ...regions import Region
from .images import Known, known, shown
from .placing import Placing
from .properties import look, placement
from .subjects import Subject


@dataclass(eq=False)
class Provenance:
    """How a result layer came about. It keeps neither its source nor the source's pixels alive."""

    source: ReferenceType[Any]
    verb: str
    version: ReferenceType[Known]  #: of the source at the time
    placing: Placing  #: of the source at the time
    run: object = None  #: shared by the channels that were made together
    traits: Mapping[str, str] = field(default_factory=dict)  #: the settings in words, for the name
    region: Region | None = None  #: of the subject's image, unless the result covers all of it
    file: Path | None = None  #: from which the layer reads its pixels
    settings: Any = None  #: for the widget that made it
    name: str = ""  #: that it was given last; any other is the user's

    @property
    def current(self) -> bool:
        """Whether the source still has the pixels, the axes and the place that it had."""
        source = self.source()
        return source is not None and self.version() is known(source) and self.placing == Placing.of(source)


_MADE: WeakKeyDictionary[Any, Provenance] = WeakKeyDictionary()


def record(result: Any, source: Any, verb: str, **facts: Any) -> None:
    """Note that a layer is its source "denoised", or the like. `facts` are further fields of `Provenance`."""
    _MADE[result] = Provenance(
        ref(source), verb, ref(known(source)), Placing.of(source), name=result.name, **facts
    )


def provenance_of(layer: Any) -> Provenance | None:
    return _MADE.get(layer)


def source_of(layer: Any, verb: str) -> Any:
    provenance = _MADE.get(layer)
    return provenance.source() if provenance and provenance.verb == verb else None


def results_of(source: Any, verb: str, layers: Sequence[Any]) -> list[Any]:
    """Return the layers that were made from a source by this verb, from the bottom up."""
    return [layer for layer in layers if source_of(layer, verb) is source]


def shown_results(sources: Sequence[Any], verb: str, layers: Sequence[Any]) -> list[Any]:
    """The topmost visible result of each source that has one.

    A hidden channel counts too, if it was made together with one of those.
    """
    made = [results_of(source, verb, layers)[::-1] for source in sources]
    visible = [next((layer for layer in each if layer.visible), None) for each in made]
    runs = [_MADE[layer].run for layer in visible if layer is not None]
    found = (
        top or next((layer for layer in each if _MADE[layer].run in runs), None)
        for top, each in zip(visible, made, strict=True)
    )
    return [layer for layer in found if layer is not None]


def name_by_difference(new: Sequence[Any], verb: str, layers: Sequence[Any]) -> None:
    """Name new results, and the earlier ones of their sources, by the settings in which they differ."""
    for layer in new:
        if (source := source_of(layer, verb)) is None:
            continue
        family = [*results_of(source, verb, layers), layer]
        traits = [_MADE[each].traits for each in family]
        keys = dict.fromkeys(key for each in traits for key in each)
        differing = [key for key in keys if len({each.get(key) for each in traits}) > 1]
        for each, own in zip(family, traits, strict=True):
            words = ", ".join(filter(None, map(own.get, differing)))
            if each.name == _MADE[each].name:
                each.name = f"{source.name} {verb}" + f" ({words})" * bool(words)
                _MADE[each].name = each.name


def derived(source: Image, pixels: Any, **changes: Any) -> Image:
    """Return an image of new pixels with the source's geometry and files, which writers then protect."""
    files = tuple(map(str, local_paths(source)))
    return replace(source, **{"pixels": pixels, "levels": (), "recipe": None, "files": files, **changes})


def result_layers(
    result: Image,
    subject: Subject,
    verb: str,
    *,
    factors: Any = 1,
    region: Region | None = None,
    **facts: Any,
) -> list[Any]:
    """For each of the subject's layers, one that lies on it and looks like it, `factors` times finer.

    A result that is a `region` of the subject's image lies there, and may have fewer channels.
    """
    layers, run, axis = [], object(), subject.channel_axis
    channels = slice(0, None) if region is None or axis is None else region[axis]
    corner = region and [part.start for part in subject.in_layers(region)]
    for image, source in zip(subject.split(result, channels), subject.layers[channels], strict=True):
        data, before = shown(image), known(source)
        keywords = placement(source, corner[: source.ndim] if corner else None) | look(source)
        keywords["scale"] = source.scale / factors
        layer = ImageLayer(data, name=f"{source.name} {verb}", multiscale=bool(image.levels), **keywords)
        layer.contrast_limits_range = source.contrast_limits_range
        layer.metadata.update(
            Known(
                image,
                data[0] if image.levels else data,
                Placing.of(layer),
                channel=before.channel,
                channel_axis=before.channel_axis,
                family=before.family,
                history=(*before.history, verb),
                raw_type=subject.image.dtype if before.raw_type is None else before.raw_type,
                contrasts=before.contrasts,
            ).metadata()
        )
        record(layer, source, verb, run=run, region=region, **facts)
        layers.append(layer)
    return layers
