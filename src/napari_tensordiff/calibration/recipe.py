"""Everything that `denoise` decided, fixed before the image is cut into blocks."""

import dataclasses
import html
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..backend.layout import Layout, resolve_axes
from ..models import MODELS, Model
from ..models.base import checked_number
from ..solver.diffusion import Channel, Diffusion
from .noise import Noise
from .text import MAX_BYTES, parse_json

FORMAT, VERSION = "napari-tensordiff recipe", 1
MAX_STRENGTH = 100.0


@dataclass(frozen=True)
class Setting:
    """The parameters for one channel, or for channels that share a tensor.

    Attributes
    ----------
    model, time
        As for `diffuse`, at strength 1.
    noise
        One for each channel. For RGB they are those of the opponent colours.
    reference
        The noise deviation at which the model's contrast applies. Gradients are scaled by reference
        over the local noise, which stabilises the variance.
    chroma_speed, chroma_gain
        For RGB: how much faster the two colour differences diffuse, and their weight in the tensor.
    time_weight
        In a temporal run, a frame is 1 / time_weight pixels from the next.
    """

    model: Model
    time: float
    noise: tuple[Noise, ...]
    reference: float
    chroma_speed: float | None = None
    chroma_gain: float | None = None
    time_weight: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise", tuple(self.noise))
        limits = {"chroma_speed": (0, 100), "chroma_gain": (0, 100), "time_weight": (0.01, 10)}
        given = {name: bounds for name, bounds in limits.items() if getattr(self, name) is not None}
        for name, (low, high) in {"time": (0, math.inf), "reference": (0, math.inf), **given}.items():
            object.__setattr__(self, name, checked_number(name, getattr(self, name), low, high))

    def diffusion(self, spacing: tuple[float, ...], strength: float = 1.0) -> Diffusion:
        """The run for an image with this spacing, whose first axis is time if there is a time weight."""
        if self.time_weight is not None:
            spacing = (1 / self.time_weight, *spacing[1:])
        colour = self.chroma_speed is not None
        channels = tuple(self._channel(k, chroma=colour and k in (1, 2)) for k in range(len(self.noise)))
        diffusion = Diffusion.plan(
            self.model, self.time * strength, spacing, channels, opponent=colour, fast=True
        )
        return dataclasses.replace(diffusion, faint=self.model.scale < 0.6 * self.reference)

    def _channel(self, index: int, chroma: bool) -> Channel:
        noise = self.noise[index]
        floor = max(noise.sigma**2, 0.1 * noise.gain**2)  # no light still means a chance of a photon
        if floor == 0:
            return Channel(gain=0, speed=0)
        coarse = 2.0 ** math.ceil(math.log2(512 * math.sqrt(floor)))
        gain, speed = (self.chroma_gain or 0, self.chroma_speed or 0) if chroma else (1, 1)
        centre = 0 if chroma else round(noise.offset / coarse) * coarse
        slope = noise.gain / floor
        return Channel(
            gain * self.reference**2 / floor, speed, slope, noise.offset, 0 if chroma else index, centre
        )

    def describe(self) -> dict[str, str]:
        """Names and values for people to read."""
        values = {field.name: getattr(self.model, field.name) for field in self.model.settings()}
        values |= {name: getattr(self, name) for name in ("time", "chroma_speed", "time_weight")}
        shown = {k: v if isinstance(v, str) else f"{v:.4g}" for k, v in values.items() if v is not None}
        return {"model": self.model.title, **shown, "noise": "; ".join(map(str, self.noise))}


@dataclass(frozen=True, repr=False)
class Recipe:
    """What `calibrate` found. Pass it as `method` to repeat a result, or to treat other images alike.

    Attributes
    ----------
    settings
        One for each channel that is denoised on its own. A single one serves any number of them.
    strength
        A factor on the time.
    temporal, couple_channels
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", tuple(self.settings))
        object.__setattr__(self, "strength", checked_number("strength", self.strength, 0, MAX_STRENGTH))
        if self.spacing is not None:
            object.__setattr__(
                self, "spacing", tuple(checked_number("spacing", step) for step in self.spacing)
            )
        if not self.settings:
            raise ValueError("settings must not be empty")
        for name, kind in ("temporal", bool), ("couple_channels", bool), ("axes", str | None):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name} must be {getattr(kind, '__name__', 'text')}, not {getattr(self, name)!r}"
                )
        if self.axes is not None:
            axes = self.axes.strip()
            object.__setattr__(self, "axes", resolve_axes((2,) * min(max(len(axes), 2), 6), axes))

    def diffusions(self, layout: Layout) -> tuple[Diffusion, ...]:
        """One run for each of the layout's groups of channels."""
        coupled = {len(setting.noise) for setting in self.settings}
        if len(self.settings) not in (1, layout.groups) or coupled != {layout.channels}:
            raise ValueError(
                f"the recipe is for {len(self.settings)} group(s) of {max(coupled)} channel(s), but the "
                f"image has {layout.groups} of {layout.channels}; check axes, or calibrate on this image"
            )
        diffusions = []
        for setting in self.settings:
            weight = (setting.time_weight or 1.0) if layout.temporal else None
            diffusions.append(
                dataclasses.replace(setting, time_weight=weight).diffusion(layout.spacing, self.strength)
            )
        return tuple(diffusions * (layout.groups // len(diffusions)))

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
        if values["version"] != VERSION:
            raise ValueError(
                f"the recipe has version {values.get('version')!r}, and this release reads {VERSION}; "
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
        names = "axes", "spacing", "strength", "temporal", "couple_channels"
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


def _stored_model(model: Model) -> dict[str, Any]:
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
    if name not in MODELS:
        raise ValueError(f"model {name!r} is none of {', '.join(MODELS)}")
    noise = [Noise(**channel) for channel in stored["noise"]]
    return Setting(**{**stored, "model": MODELS[name](**parameters), "noise": noise})
