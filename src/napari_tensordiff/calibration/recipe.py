"""Everything that `denoise` decided, fixed before the image is cut into blocks."""

import dataclasses
import html
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..backend.layout import Layout, resolve_axes
from ..models import MODELS, Fitted, Model
from ..models.base import checked_number
from ..solver.defects import Defects
from ..solver.operation import Operation
from .fitted.profile import Profile
from .motion.sequence import Frames
from .noise import Noise
from .setting import Setting
from .text import MAX_BYTES, parse_json

FORMAT, VERSION = "napari-tensordiff recipe", 2
MAX_STRENGTH = 100.0


@dataclass(frozen=True, repr=False)
class Recipe:
    """What `calibrate` found. Pass it as `method` to repeat a result, or to treat other images alike.

    Attributes
    ----------
    settings
        One for each channel that is denoised on its own. A single one serves any number of them.
    strength
        As for `denoise`.
    temporal, couple_channels, remove_hot_pixels
        As given to `calibrate`.
    axes, spacing
        Those of the calibrated image. They apply to an image that brings none of its own.
    """

    settings: tuple[Setting, ...]
    strength: float = 1.0
    temporal: bool = False
    couple_channels: bool = False
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    remove_hot_pixels: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", tuple(self.settings))
        object.__setattr__(self, "strength", checked_number("strength", self.strength, 0, MAX_STRENGTH))
        if self.spacing is not None:
            object.__setattr__(
                self, "spacing", tuple(checked_number("spacing", step) for step in self.spacing)
            )
        if not self.settings:
            raise ValueError("settings must not be empty")
        switches = dict.fromkeys(("temporal", "couple_channels", "remove_hot_pixels"), bool)
        for name, kind in (switches | {"axes": str | None}).items():
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name} must be {getattr(kind, '__name__', 'text')}, not {getattr(self, name)!r}"
                )
        if self.axes is not None:
            axes = self.axes.strip()
            object.__setattr__(self, "axes", resolve_axes((2,) * min(max(len(axes), 2), 6), axes))

    def layout(self, shape: Sequence[int]) -> Layout:
        """The roles of the axes of an image that has this recipe's axes and spacing."""
        return Layout.of(
            shape, self.axes, self.spacing, temporal=self.temporal, couple_channels=self.couple_channels
        )

    def operations(self, layout: Layout) -> tuple[Operation, ...]:
        """One run for each of the layout's groups of channels."""
        coupled = {len(setting.noise) for setting in self.settings}
        if len(self.settings) not in (1, layout.groups) or coupled != {layout.channels}:
            raise ValueError(
                f"the recipe is for {len(self.settings)} group(s) of {max(coupled)} channel(s), but the "
                f"image has {layout.groups} of {layout.channels}; check axes, or calibrate on this image"
            )
        choices = self.strength, self.remove_hot_pixels, layout.temporal
        operations = [setting.operation(layout.spacing, *choices) for setting in self.settings]
        return tuple(operations * (layout.groups // len(operations)))

    def to_dict(self) -> dict[str, Any]:
        """The recipe as plain JSON values, with the version of the format."""
        values = dataclasses.asdict(self)
        for setting, stored in zip(self.settings, values["settings"], strict=True):
            stored["model"] = _stored_model(setting.model)
        return json.loads(json.dumps({"format": FORMAT, "version": VERSION, **values}))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        if not isinstance(values, Mapping) or values.get("format") != FORMAT:
            raise ValueError(f'not a recipe: "format" must be "{FORMAT}"; make one with calibrate')
        if not isinstance(values.get("version"), int):
            raise ValueError(f'"version" must be a whole number without quotes, such as {VERSION}')
        if not 1 <= values["version"] <= VERSION:  # version 2 only adds entries, which have defaults
            raise ValueError(
                f"the recipe has version {values.get('version')!r}, and this release reads 1 to {VERSION}; "
                "upgrade napari-tensordiff"
            )
        try:
            fields: dict[str, Any] = {k: v for k, v in values.items() if k not in ("format", "version")}
            fields["settings"] = [_setting(stored) for stored in fields["settings"]]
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
        return json.dumps(self.to_dict(), indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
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
        lines = [", ".join(f"{k} {v}" for k, v in setting.describe().items()) for setting in self.settings]
        return "\n  ".join([f"Recipe({self._summary()})", *lines])

    def _repr_html_(self) -> str:
        columns = [setting.describe() for setting in self.settings]
        rows = [
            f"<tr><th>{name}</th>"
            + "".join(f"<td>{html.escape(c.get(name, ''))}</td>" for c in columns)
            + "</tr>"
            for name in dict.fromkeys(name for column in columns for name in column)
        ]
        return f"<table><caption>Recipe: {html.escape(self._summary())}</caption>{''.join(rows)}</table>"


def _stored_model(model: Model | Fitted) -> dict[str, Any]:
    """A user's function is noted by a digest, which tells runs apart. Code is never stored or loaded."""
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
