"""The layers that widgets make, and from which layer each was made."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import ReferenceType, WeakKeyDictionary, ref

from napari.layers import Image as ImageLayer

from ...io.image import Image
from ...io.source_paths import local_paths
from .images import Known, known, shown
from .placing import Placing
from .properties import look, placement
from .subjects import Subject


class _Making(NamedTuple):
    source: ReferenceType[Any]
    verb: str


_MADE: WeakKeyDictionary[Any, _Making] = WeakKeyDictionary()


def record(result: Any, source: Any, verb: str) -> None:
    """Note that a layer is its source "denoised", or the like."""
    _MADE.pop(result, None)
    _MADE[result] = _Making(ref(source), verb)


def source_of(layer: Any, verb: str) -> Any:
    making = _MADE.get(layer)
    return making.source() if making and making.verb == verb else None


def latest_results(sources: Sequence[Any], verb: str, layers: Sequence[Any]) -> list[Any]:
    """The last result of each source that is still among the layers; none unless all have one."""
    latest = {source_of(result, verb): result for result in list(_MADE) if result in layers}
    return [latest[source] for source in sources] if all(source in latest for source in sources) else []


def derived(source: Image, pixels: Any, **changes: Any) -> Image:
    """New pixels with their source's geometry. Its files stay listed, so that they are never written to."""
    files = tuple(map(str, local_paths(source)))
    return replace(source, **{"pixels": pixels, "levels": (), "recipe": None, "files": files, **changes})


def result_layers(result: Image, subject: Subject, verb: str, factors: Any = 1) -> list[Any]:
    """For each of the subject's layers, one that lies on it and looks like it, `factors` times finer."""
    layers = []
    for image, source in zip(subject.split(result), subject.layers, strict=True):
        data, before = shown(image), known(source)
        keywords = placement(source) | look(source) | {"scale": source.scale / factors}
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
            ).metadata()
        )
        record(layer, source, verb)
        layers.append(layer)
    return layers
