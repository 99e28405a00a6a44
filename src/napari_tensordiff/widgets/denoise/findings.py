"""The text of the Check tab: a short summary, grouped warnings, and details for each channel."""

import re
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from ...calibration.recipe import Recipe
from ...io.image import Image
from ...tasks.assess import Assessment
from ..base.wording import for_dock
from ..layers.channels import picked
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
    """Word an assessment for the dock.

    `names` are those of the recipe's channels. `remedy` is the advice for channels without measured noise.
    """
    notes = recipe.channel_notes(names)
    lines = [line for line in found.summary.splitlines() if line not in notes]
    notes, warnings = ([for_dock(line) for line in each] for each in (notes, _grouped(found.warnings, names)))
    unchanged = _unchanged(recipe, names)
    empty = [k for k in unchanged if len(names) > 1 and _is_empty(image, recipe.channel_letter, k)]
    if empty and not recipe.basis:  # the notes of a basis name them
        notes.append(f"Empty, and left so: {_listed([names[k] for k in empty])}.")
    if doubtful := [names[k] for k in unchanged if k not in empty]:
        which = _listed(doubtful) if len(names) > 1 else "The image"
        warnings.insert(
            0, f"{which} stay{'s' * (len(doubtful) == 1)} unchanged, as no noise was found. {remedy}"
        )
    if len(names) <= _FEW or not found.noise:
        return Findings([*lines, *notes], warnings, [])
    levels = list(zip(found.noise, found.removed, strict=True))
    if len(lines) < len(levels):  # the assessment has summed them up itself
        summary, lines = (
            lines,
            [_channel_line(name, *pair) for name, pair in zip(names, levels, strict=False)],
        )
    else:
        summary = [_summary_line(levels)]
    return Findings([*summary, *notes], warnings, [*lines, *map(for_dock, found.warnings)])


def _summary_line(levels: Sequence[tuple[float, float]]) -> str:
    """Sum up each channel's noise and removed RMS. The median is given, as nearly empty channels mislead."""
    line = f"{len(levels)} channels"
    if noisy := [(noise, 100 * removed / noise) for noise, removed in levels if noise > 0]:
        sigmas, shares = zip(*noisy, strict=True)
        line += f", σ ≈ {_range(sigmas, '.3g')}. Removed: typically {median(shares):.0f}% of that"
    return f"{line}."


def _channel_line(name: str, noise: float, removed: float) -> str:
    if not noise:
        return f"{name}: No noise was found."
    return f"{name}: σ ≈ {_range([noise], '.3g')}. Removed: {100 * removed / noise:.0f}% of that."


def _is_empty(image: Image, letter: str, index: int) -> bool:
    """Whether a sample of one step along an axis is constant."""
    pixels = picked(image.pixels, image.axes.index(letter), index)
    return contrast(Image(pixels, image.axes.replace(letter, ""))) is None


def _unchanged(recipe: Recipe, names: Sequence[str]) -> list[int]:
    """Return the indices of the channels in which no noise was found. Alpha is left out."""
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
