"""The settings of the Denoise widget for one image, as one value that never changes."""

from dataclasses import dataclass
from typing import NamedTuple

from ...calibration.recipe import Recipe
from ...io.image import Image
from ...models import MODELS
from ...regions import Region, region_of
from ..layers.drawings import Area


class Span(NamedTuple):
    """A range of steps along one axis."""

    letter: str
    start: int
    stop: int

    def __str__(self) -> str:
        last = self.stop - 1
        return f"{self.letter} {self.start}" + f"–{last}" * (last > self.start)


@dataclass(frozen=True)
class Choices:
    """The values of the Denoise widget's controls."""

    method: str | Recipe = "auto"
    strength: float = 1.0
    temporal: bool = False
    couple_channels: bool | None = None
    remove_hot_pixels: bool = False
    keep_type: bool = False
    noise_area: Area | None = None  #: in which the noise is measured, in place of the whole image
    spans: tuple[Span, ...] = ()  #: to which the result is cropped; other axes stay whole
    again: bool = False  #: whether to denoise an image that is a result already

    def region(self, image: Image) -> Region | None:
        """Return the spans as a region of the image, or None if they cover all of it."""
        given = {span.letter: span for span in self.spans}
        region = tuple(
            slice(span.start, min(span.stop, size))
            if (span := given.get(letter)) and span.start < size
            else slice(0, size)
            for letter, size in image.sizes.items()
        )
        return None if region == region_of(image.shape) else region

    def traits(self) -> dict[str, str]:
        """Describe each choice for a result's name. Switches that are off give an empty text."""
        method = self.method
        title = "loaded recipe" if isinstance(method, Recipe) else method_title(method)
        return {
            "method": title,
            "strength": f"strength {self.strength:g}",
            "temporal": "along time" * self.temporal,
            "channels": {None: "", True: "together", False: "apart"}[self.couple_channels],
            "hot pixels": "no hot pixels" * self.remove_hot_pixels,
            "noise": "noise from a shape" * bool(self.noise_area),
        }


def method_title(name: str) -> str:
    return MODELS[name].title if name in MODELS else "Automatic"


def spans_of(region: Region | None, image: Image) -> tuple[Span, ...]:
    """Return a span for each axis along which the region is smaller than the image."""
    along = zip(image.sizes.items(), region or region_of(image.shape), strict=True)
    return tuple(Span(k, part.start, part.stop) for (k, size), part in along if part != slice(0, size))
