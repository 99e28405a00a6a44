"""An assessment in few lines, however many channels it has. The lines of each channel are the details."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ...calibration.recipe import Recipe
from ...io.image import Image
from ...tasks.assess import Assessment
from ..base.wording import for_dock
from ..layers.channels import channel
from ..layers.contrast import contrast

#: Up to this many channels each get their line, and so many are named in a line that is about several.
_FEW = 3
_REMEDY = "If there is some, measure it in a flat shape under Region, or type Noise sigma under Advanced."


class Findings(NamedTuple):
    summary: list[str]
    warnings: list[str]
    details: list[str]  #: empty where the summary holds them all


def findings(
    found: Assessment, recipe: Recipe, image: Image, names: Sequence[str], remedy: str = _REMEDY
) -> Findings:
    """`names` are those of the recipe's channels. `remedy` is for those in which no noise was found."""
    notes = recipe.channel_notes(names)
    lines = [line for line in found.summary.splitlines() if line not in notes]
    notes, warnings = ([for_dock(line) for line in each] for each in (notes, _grouped(found.warnings, names)))
    unchanged = _unchanged(recipe, names)
    by_channel = recipe.channel_letter == "C" and len(names) > 1
    empty = [k for k in unchanged if by_channel and contrast(channel(image, k)) is None]
    if empty and not recipe.basis:  # the notes of a basis name them
        notes.append(f"Empty, and left so: {_listed([names[k] for k in empty])}.")
    if doubtful := [names[k] for k in unchanged if k not in empty]:
        which = _listed(doubtful) if len(names) > 1 else "The image"
        warnings.insert(
            0, f"{which} stay{'s' * (len(doubtful) == 1)} unchanged, as no noise was found. {remedy}"
        )
    if len(names) <= _FEW or not found.noise:
        return Findings([*lines, *notes], warnings, [])
    summary = f"{len(names)} channels."
    pairs = zip(found.noise, found.removed, strict=True)
    if noisy := [(noise, 100 * removed / noise) for noise, removed in pairs if noise > 0]:
        sigmas, shares = zip(*noisy, strict=True)
        summary += f" Noise: σ ≈ {_range(sigmas, '.3g')}. Removed: {_range(shares, '.0f')}% of that."
    return Findings([summary, *notes], warnings, [*lines, *map(for_dock, found.warnings)])


def _unchanged(recipe: Recipe, names: Sequence[str]) -> list[int]:
    """The channels in which no noise was found. RGB is one channel, and its alpha is none."""
    noises = [noise for setting in recipe.settings for noise in setting.noise]
    size = max(len(noises) // len(names), 1)
    together = set(recipe.basis.channels if recipe.basis else ())
    return [
        k
        for k in range(3 if recipe.channel_letter == "S" else len(names))
        if k * size not in together
        and not any(noise.sigma or noise.gain for noise in noises[k * size % len(noises) :][:size])
    ]


def _grouped(warnings: Sequence[str], names: Sequence[str]) -> list[str]:
    """Warnings that differ only in their channel and their numbers become one, with the numbers as ranges."""
    number = re.compile(r"\d+(?:[.,]\d+)*(?:e[-+]\d+)?")
    groups: dict[tuple[str, ...], list[tuple[str, list[str]]]] = {}
    for warning in warnings:
        name = max((name for name in names if warning.startswith(f"{name}: ")), key=len, default="")
        text = warning.removeprefix(f"{name}: ")
        groups.setdefault(tuple(number.split(text)), []).append((name, number.findall(text)))
    lines = []
    for words, members in groups.items():
        columns = (sorted(set(each), key=_value) for each in zip(*(row for _, row in members), strict=True))
        ranges = [" to ".join(dict.fromkeys((each[0], each[-1]))) for each in columns]
        text = "".join(word + numbers for word, numbers in zip(words, [*ranges, ""], strict=True))
        named = [name for name, _ in members if name]
        lines.append(f"{_listed(named)}: {text}" if named else text)
    return lines


def _value(number: str) -> float:
    return float(number.replace(",", "")) if number.count(".") < 2 else 0


def _listed(names: Sequence[str]) -> str:
    if len(names) <= _FEW:
        return ", ".join(names)
    return f"{len(names)} channels ({', '.join(names[:_FEW])}, …)"


def _range(values: Sequence[float], style: str) -> str:
    ends = (f"{value:,.0f}" if value >= 999 else f"{value:{style}}" for value in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))
