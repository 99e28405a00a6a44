"""Whether to trust a result: what noise there was, how much was removed, and what went wrong."""

import html
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..calibration.noise import Noise
from ..calibration.recipe import Recipe
from ..io.errors import one_line
from ..io.image import Image
from ..io.pixels import Rearranged
from ..regions import Region
from .arrays import as_input
from .denoise import calibrate
from .input_flaws import blockiness, clipped_shares
from .removal import Removal, measure_removal

#: benchmarks/trust.py chooses these two on simulated noise. They trade missed faults against false alarms.
MOST_EXCESS, LEAST_FLAT = 0.79, 0.27

#: The shares of the pixels at the least and at the greatest value, above which clipping is reported.
_MOST_CLIPPED = (0.05, 0.005)
_MOST_BLOCKINESS = 0.1

#: The sample, by the number of axes that diffuse: a box, and how many. Deeper boxes share their halo.
_BOXES = {2: ((128, 128), 16), 3: ((4, 96, 96), 8), 4: ((2, 4, 96, 96), 4)}
_MOST_BOXES, _TRIES = 32, 4


@dataclass(frozen=True, repr=False)
class Assessment:
    """What `assess` found. It prints as its summary and its warnings.

    Attributes
    ----------
    summary
        A line for each channel: the kind and level of its noise, and how much was removed.
    warnings
        A sentence for each thing that is amiss. It is empty if nothing is.
    flags
        The kinds of the warnings: "structure", "noise left", "clipped" and "compressed".
    noise, removed
        For each channel, the root mean square of the noise and of what was removed, in the image's units.
        RGB counts as one channel, its brightness.
    """

    summary: str
    warnings: tuple[str, ...]
    flags: frozenset[str]
    noise: tuple[float, ...]
    removed: tuple[float, ...]

    def __repr__(self) -> str:
        return "\n".join([self.summary, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        lines = [html.escape(line) for line in self.summary.splitlines()]
        lines += [f"<strong>Warning:</strong> {html.escape(warning)}" for warning in self.warnings]
        return f"<p>{'<br>'.join(lines)}</p>"


def assess(before: Any, after: Any, recipe: Recipe | None = None, *, axes: str | None = None) -> Assessment:
    """Check a denoised image against its original, without a clean reference.

    It warns when what was removed holds structure, when much noise is left, and when the original is
    clipped or looks compressed. Only a bounded sample of each image is read, so a rare detail can be missed.

    Parameters
    ----------
    before, after
        Arrays of one shape, or `Image`s.
    recipe
        It gives the noise. By default it is the one stored with `after`, or `before` is measured.
    axes
        As for `denoise`. By default they are those of `before`, or of the recipe.

    Returns
    -------
    Assessment
        It prints as plain lines, and a notebook displays it.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> clean = np.kron(np.eye(2), np.full((48, 48), 100.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> td.assess(noisy, td.denoise(noisy)).warnings
    ()
    >>> sorted(td.assess(noisy, noisy).flags)
    ['noise left']
    """
    if not isinstance(recipe, Recipe | None):
        raise TypeError(f"recipe must be a Recipe, as calibrate returns it, or None, not {recipe!r}")
    first, second = (
        as_input(before, axes, name="before", complex_too=True),
        as_input(after, name="after", complex_too=True),
    )
    if recipe is None and isinstance(after, Image) and after.recipe:
        recipe = Recipe.from_dict(after.recipe)
    if first.axes is None and len(second.axes or "") == len(first.pixels.shape) and recipe is None:
        first = first._replace(axes=second.axes)
    recipe = calibrate(first.pixels, recipe or "auto", axes=first.axes, spacing=first.spacing)
    result, letters = second.pixels, recipe.axes or ""
    if second.axes and second.axes != letters and sorted(second.axes) == sorted(letters):
        result = Rearranged(result, second.axes, letters)  # a format has its own order
    if tuple(result.shape) != tuple(first.pixels.shape):
        raise ValueError(
            f"before has shape {first.pixels.shape} and after has {result.shape}; they must be equal"
        )
    return assessment(
        first.pixels, result, recipe, before.channel_names if isinstance(before, Image) else None
    )


def or_excuse(check: Callable[[], Assessment]) -> Assessment:
    """A finished run is not to fail because its check does."""
    try:
        return check()
    except (ValueError, OSError, MemoryError) as error:
        return Assessment(f"The result could not be checked: {one_line(error)}", (), frozenset(), (), ())


def assessment(before: Any, after: Any, recipe: Recipe, names: Sequence[str] | None = None) -> Assessment:
    """For a recipe with the image's geometry. `after` need only give an array for a box."""
    layout = Layout.of(before.shape, recipe.layout(before.shape).axes, temporal=recipe.temporal)
    count, samples = layout.size("C"), layout.size("S")
    noises = [noise for setting in recipe.settings for noise in setting.noise][:: 1 + recipe.complex_pixels]
    if len(noises) not in (samples, count * samples):
        raise ValueError(f"the recipe is for {len(noises)} channel(s), and the image has {count * samples}")
    named = names if names and len(names) == count else [""] * count
    lines, faults, removals = [], list[tuple[str, str]](), []
    for k in range(count):
        original, result = _sample(before, after, layout, k)
        own = (noises * count)[k * samples :][:samples]
        # Colour is judged by its brightness, whose noise comes first in a recipe that treats it as colour.
        colour = samples in (3, 4) and recipe.settings[0].colour
        first, second = (
            each[:3].sum(axis=0) / math.sqrt(3) if colour else each[0] for each in (original, result)
        )
        removal = measure_removal(first, second, own[0])
        label = f"{one_line(named[k]) or f'Channel {k}'}: " * (count > 1)
        lines.append(label + _summary(own[0], second, removal))
        faults += [(flag, label + text) for flag, text in _faults(removal, original[:3], first)]
        removals.append(removal)
    return Assessment(
        "\n".join(lines + recipe.channel_notes(names)),
        tuple(text for _, text in faults),
        frozenset(flag for flag, _ in faults),
        tuple(removal.noise for removal in removals),
        tuple(removal.removed for removal in removals),
    )


def _summary(noise: Noise, levels: np.ndarray, removal: Removal) -> str:
    if not removal.noise:
        return (
            "No noise was found, so the image stays as it is."
            if not removal.removed
            else f"No noise was found. Removed: RMS {removal.removed:.3g}."
        )
    kind = "Correlated noise" if max(noise.correlation, default=0) > 0.15 else "White noise"
    if (known := levels[np.isfinite(levels)]).size:
        dark, bright = noise.variance(np.percentile(known, (2, 98)))
        if max(dark, bright) > 1.5 * min(dark, bright):
            kind += f", stronger where {'bright' if bright > dark else 'dark'}"
    share = f"{100 * removal.removed / removal.noise:.0f}"
    return f"{kind}, σ ≈ {_number(removal.noise)}. Removed: {_number(removal.removed)}, or {share}% of that."


def _number(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def _faults(removal: Removal, samples: np.ndarray, brightness: np.ndarray) -> Iterator[tuple[str, str]]:
    if (removal.excess or 0) > MOST_EXCESS or (removal.removed and not removal.noise):
        yield "structure", "What was removed holds structure. Look at it, and lower the strength."
    elif removal.flat is not None and removal.flat < LEAST_FLAT:
        yield "noise left", "Much noise is left, even in flat regions. Raise the strength."
    shares = np.max([clipped_shares(planes) for planes in samples], axis=0)
    for share, limit, end in zip(shares, _MOST_CLIPPED, ("lowest", "highest"), strict=True):
        if share > limit:
            where = f"{100 * share:.2g}% of its pixels have the {end} value"
            yield "clipped", f"The input is clipped: {where}. Intensities near it are biased."
    if blockiness(brightness) > _MOST_BLOCKINESS:
        yield (
            "compressed",
            "The input looks JPEG-compressed, which alters noise. Prefer raw data.",
        )


def _sample(before: Any, after: Any, layout: Layout, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """The same planes of both, as `(sample, plane, Y, X)` with holes as NaN. Constant boxes are skipped."""
    boxes, count = _boxes(layout, channel)
    kept: list[tuple[Region, np.ndarray]] = []
    for start in range(0, len(boxes), count):
        batch = boxes[start : start + count]
        pairs = list(zip(batch, _read(before, batch, layout), strict=True))
        kept += [pair for pair in pairs if np.fmax.reduce(pair[1], None) > np.fmin.reduce(pair[1], None)]
        if len(kept) >= count:
            break
    chosen, originals = zip(*(kept[:count] or pairs[:1]), strict=True)
    return np.concatenate(originals, axis=1), np.concatenate(_read(after, chosen, layout), axis=1)


def _read(pixels: Any, boxes: Sequence[Region], layout: Layout) -> list[np.ndarray]:
    parts: Any = (pixels[box] for box in boxes)
    if hasattr(pixels, "dask"):
        import dask

        parts = dask.compute(*parts)  # together, so that a chunk is computed once
    stacks = [layout.stacked(np.asarray(np.real(part), np.float64)) for part in parts]
    planes = [stack.reshape(len(stack), -1, *stack.shape[-2:]) for stack in stacks]
    return [np.where(np.abs(each) < 1e100, each, np.nan) for each in planes]


def _boxes(layout: Layout, channel: int) -> tuple[list[Region], int]:
    """Boxes all over one channel, on JPEG's grid and in a fixed, shuffled order; and how many to use."""
    nominal, count = _BOXES[len(layout.spatial)]
    sides = dict.fromkeys(range(len(layout.shape)), 1) | {k: layout.shape[k] for k in layout.coupled}
    for k, side in zip(layout.spatial, nominal, strict=True):
        sides[k] = layout.shape[k] if layout.shape[k] < 1.5 * side else side
    count = min(
        math.ceil(count * math.prod(nominal) / math.prod(sides[k] for k in layout.spatial)), _MOST_BOXES
    )
    starts = []
    for k, size in enumerate(layout.shape):
        step = 8 if k in layout.spatial[-2:] else 1
        spread = np.linspace(0, size - sides[k], max(round(size / sides[k]), 1)).astype(int) // step * step
        starts.append([channel] if layout.axes[k] == "C" else spread.tolist())
    grid = [len(each) for each in starts]
    cells = np.random.default_rng(0).choice(
        math.prod(grid), min(math.prod(grid), count * _TRIES), replace=False
    )
    corners = (
        [each[i] for each, i in zip(starts, np.unravel_index(cell, grid), strict=True)] for cell in cells
    )
    return [tuple(slice(at, at + sides[k]) for k, at in enumerate(corner)) for corner in corners], count
