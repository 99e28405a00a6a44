"""The recipe: all parameters of a denoising run, and their JSON file.

They are fixed before the image is cut into blocks, so that all blocks get the same filter.
"""

import dataclasses
import html
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..backend.layout import Layout, as_channels, resolve_axes
from ..models import MODELS, Fitted, Model
from ..models.base import checked_number
from ..solver.channels.complex_parts import ComplexParts
from ..solver.defects import Defects, Screened
from ..solver.operation import Operation, Unchanged
from .channels import notes
from .channels.basis import Basis
from .fitted.profile import Profile
from .motion.sequence import Frames
from .noise import Noise
from .setting import Setting
from .text import MAX_BYTES, parse_json

FORMAT, VERSION = "napari-tensordiff recipe", 3
MAX_STRENGTH = 100.0

#: A recipe prints the settings of this many channels.
_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Recipe:
    """What `calibrate` found. Pass it as `method` to repeat a result, or to treat other images alike.

    Attributes
    ----------
    settings
        One for each channel, or a single one for coupled channels. A single one also serves any number of
        channels that are denoised apart. A channel of the basis only has its noise here.
    strength
        As for `denoise`.
    temporal, couple_channels, remove_hot_pixels
        As given to `calibrate`.
    axes, spacing
        Those of the calibrated image. They apply to an image that brings none of its own.
    basis
        The channels that are denoised together through their principal components, if any are.
    channel_letter
        The axis whose steps are treated as channels. It is T for diffusion directions or echoes that a file
        stores like times, and S for dyes that were saved as the colours of RGB.
    complex_pixels
        Whether it is for complex pixels. A channel then has two noises: of its real and its imaginary part.
    finding
        Why the calibration left the channels uncoupled: they are "independent", or they look "alike" but are
        too few for a basis. It is empty if that was not tested.
    """

    settings: tuple[Setting, ...]
    strength: float = 1.0
    temporal: bool = False
    couple_channels: bool = False
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    remove_hot_pixels: bool = False
    basis: Basis | None = None
    channel_letter: str = "C"
    complex_pixels: bool = False
    finding: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", tuple(self.settings))
        object.__setattr__(self, "strength", checked_number("strength", self.strength, 0, MAX_STRENGTH))
        if self.spacing is not None:
            object.__setattr__(
                self, "spacing", tuple(checked_number("spacing", step) for step in self.spacing)
            )
        if not self.settings:
            raise ValueError("settings must not be empty")
        switches = dict.fromkeys(("temporal", "couple_channels", "remove_hot_pixels", "complex_pixels"), bool)
        for name, kind in (switches | {"axes": str | None}).items():
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name} must be {getattr(kind, '__name__', 'text')}, not {getattr(self, name)!r}"
                )
        for name, allowed in ("channel_letter", tuple("CTS")), ("finding", ("", "independent", "alike")):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")
        if self.basis and self.basis.channels[-1] >= sum(len(setting.noise) for setting in self.settings):
            raise ValueError("the basis names a channel for which the settings have no noise")
        if self.axes is not None:
            axes = self.axes.strip()
            object.__setattr__(self, "axes", resolve_axes((2,) * min(max(len(axes), 2), 6), axes))

    def layout(self, shape: Sequence[int]) -> Layout:
        """The roles of the axes of an image that has this recipe's axes and spacing."""
        axes = self.axes and as_channels(self.axes, self.channel_letter)
        coupled = self.couple_channels or self.basis is not None
        return Layout.of(shape, axes, self.spacing, temporal=self.temporal, couple_channels=coupled)

    def operations(self, layout: Layout) -> tuple[Operation, ...]:
        """Return the filter for each of the layout's groups of channels."""
        parts = 1 + self.complex_pixels
        operations = [self._in_basis(self.basis, layout, parts)] if self.basis else self._apart(layout, parts)
        if self.complex_pixels:
            operations = [ComplexParts(each, layout.channels) for each in operations]
        return tuple(operations * (layout.groups // len(operations)))

    def _apart(self, layout: Layout, parts: int) -> list[Operation]:
        coupled = {len(setting.noise) // parts for setting in self.settings}
        if len(self.settings) not in (1, layout.groups) or coupled != {layout.channels}:
            raise ValueError(
                f"the recipe is for {len(self.settings)} group(s) of {max(coupled)} channel(s), but the "
                f"image has {layout.groups} of {layout.channels}; check axes, or calibrate on this image"
            )
        choices = self.strength, self.remove_hot_pixels, layout.temporal
        return [setting.operation(layout.spacing, *choices) for setting in self.settings]

    def _in_basis(self, basis: Basis, layout: Layout, parts: int) -> Operation:
        count = sum(len(setting.noise) for setting in self.settings)
        if count != parts * layout.channels or layout.groups > 1:
            raise ValueError(
                f"the recipe is for {count // parts} channels together, but the image has "
                f"{layout.channels * layout.groups}; check axes, or calibrate on this image"
            )
        if not self.strength:
            return Unchanged(len(layout.spatial))
        choices, inside = (self.strength, self.remove_hot_pixels, layout.temporal), set(basis.channels)
        apart = []
        for k in (k for k in range(0, count, parts) if k not in inside):
            # Among coupled channels, only a constant one is outside the basis.
            own = (
                None
                if self.couple_channels
                else self.settings[k // parts].operation(layout.spacing, *choices)
            )
            apart.append((slice(k, k + parts), own or Unchanged(len(layout.spatial))))
        run = basis.operation(tuple(apart), layout.spacing, self.strength, layout.temporal)
        if not self.remove_hot_pixels:
            return run
        known = (
            each for setting in self.settings for each in setting.defects or [Defects()] * len(setting.noise)
        )
        return Screened(
            run, tuple(each if k in inside else Defects() for k, each in enumerate(known)), False, True
        )

    def dim_levels(self, layout: Layout) -> tuple[float, ...]:
        """Return for each channel and colour the intensity below which an integer result is dithered.

        The tuple is empty if no channel is dithered.
        """
        levels = [
            each for setting in self.settings for each in setting.dim_levels or [None] * len(setting.noise)
        ]
        if all(level is None for level in levels):
            return ()
        repeats = layout.groups * layout.channels // len(levels)
        return tuple(-math.inf if level is None else level for level in levels) * repeats

    def channel_notes(self, names: Sequence[str] | None = None) -> list[str]:
        """Describe in sentences which channels are denoised together, using their `names` if given."""
        parts = 1 + self.complex_pixels
        count = sum(len(setting.noise) for setting in self.settings) // parts
        if self.basis:
            inside = {k // parts for k in self.basis.channels}
            return notes.on_basis(count, inside, len(self.basis.settings), self.couple_channels, names)
        if self.couple_channels and count > 1 and self.settings[0].one_filter:
            return [notes.ONE_FILTER]
        return [notes.FINDINGS[self.finding]] if self.finding else []

    def to_dict(self) -> dict[str, Any]:
        """The recipe as plain JSON values, with the version of the format."""
        return json.loads(
            json.dumps({"format": FORMAT, "version": VERSION, **_stored(self)}, default=_stored)
        )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        if not isinstance(values, Mapping) or values.get("format") != FORMAT:
            raise ValueError(f'not a recipe: "format" must be "{FORMAT}"; make one with calibrate')
        if not isinstance(values.get("version"), int):
            raise ValueError(f'"version" must be a whole number without quotes, such as {VERSION}')
        if not 1 <= values["version"] <= VERSION:  # later versions only add entries, which have defaults
            raise ValueError(
                f"the recipe has version {values.get('version')!r}, and this release reads 1 to {VERSION}; "
                "upgrade napari-tensordiff"
            )
        try:
            fields: dict[str, Any] = {k: v for k, v in values.items() if k not in ("format", "version")}
            fields["settings"] = [_setting(stored) for stored in fields["settings"]]
            if basis := fields.get("basis"):
                fields["basis"] = Basis(
                    **{**basis, "settings": [_setting(each) for each in basis["settings"]]}
                )
            return cls(**fields)
        except KeyError as error:
            raise ValueError(f"the recipe lacks the entry {error}; restore it, or calibrate again") from None
        except (TypeError, ValueError, AttributeError) as error:
            cause = (
                str(error)
                .split(".__init__() ")[-1]
                .replace("keyword argument", "entry")
                .replace("positional argument", "entry")
            )
            raise ValueError(f"the recipe is not valid: {cause}; correct it, or calibrate again") from None

    def to_json(self) -> str:
        """The recipe as the text of a JSON file."""
        text = json.dumps(self.to_dict(), indent=2) + "\n"
        if len(text) + text.count("\n") > MAX_BYTES:  # Windows ends a line with two bytes
            raise ValueError(
                f"a recipe file may have at most {MAX_BYTES >> 20} MB, and that of these "
                f"{len(self.settings):,} channels would be larger; denoise them in smaller groups"
            )
        return text

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The inverse of `to_json`."""
        return cls.from_dict(parse_json(text))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe as a JSON file."""
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a JSON file, in any Unicode encoding."""
        try:
            with Path(path).open("rb") as file:
                return cls.from_json(file.read(MAX_BYTES + 1))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def _summary(self) -> str:
        names = "axes", "spacing", "strength", "temporal", "couple_channels", "remove_hot_pixels"
        values = {name: getattr(self, name) for name in names}
        return ", ".join(f"{name}={value!r}" for name, value in values.items() if value or name == "strength")

    def __repr__(self) -> str:
        lines = [", ".join(f"{k} {v}" for k, v in each.describe().items()) for each in self.settings[:_SHOWN]]
        return "\n  ".join([f"Recipe({self._summary()})", *lines, *self._remarks()])

    def _remarks(self) -> list[str]:
        more = len(self.settings) - _SHOWN
        return [f"... and {more} more channels"] * (more > 0) + self.channel_notes()

    def _repr_html_(self) -> str:
        columns = [setting.describe() for setting in self.settings[:_SHOWN]]
        rows = [
            f"<tr><th>{name}</th>"
            + "".join(f"<td>{html.escape(c.get(name, ''))}</td>" for c in columns)
            + "</tr>"
            for name in dict.fromkeys(name for column in columns for name in column)
        ]
        table = f"<table><caption>Recipe: {html.escape(self._summary())}</caption>{''.join(rows)}</table>"
        return table + "".join(f"<p>{html.escape(line)}</p>" for line in self._remarks())


def _stored(part: Any) -> dict[str, Any]:
    """Return the JSON entries of a recipe, or of one of the dataclasses within it."""
    if isinstance(part, Model | Fitted):
        return _stored_model(part)
    return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}


def _stored_model(model: Model | Fitted) -> dict[str, Any]:
    """Return a model's name and parameters as JSON entries.

    A user's function is noted by a digest, which tells runs apart. Its code is never stored or loaded.
    """
    stored: dict[str, Any] = {"name": vars(type(model)).get("name", type(model).__name__)}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if callable(value):
            from dask.base import tokenize

            stored["python"] = tokenize(stored.get("python"), field.name, value)
        elif value is not None or "help" in field.metadata:
            stored[field.name] = value
    return stored


def _setting(stored: Mapping[str, Any]) -> Setting:
    """Rebuild a `Setting` from its JSON entries."""
    parameters = dict(stored["model"])
    name = parameters.pop("name")
    if "python" in parameters:
        raise ValueError("its model has a function written in Python, which a file does not hold")
    models: dict[str, Any] = {Fitted.name: Fitted, **MODELS}
    if name not in models:
        raise ValueError(f"model {name!r} is none of {', '.join(models)}")
    parts: dict[str, Any] = {
        "model": models[name](**parameters),
        "noise": [Noise(**channel) for channel in stored["noise"]],
        "profiles": [channel and Profile(**channel) for channel in stored.get("profiles", ())],
        "defects": [Defects(**channel) for channel in stored.get("defects", ())],
    }
    if frames := stored.get("frames"):
        parts["frames"] = Frames(**frames)
    return Setting(**{**stored, **parts})
