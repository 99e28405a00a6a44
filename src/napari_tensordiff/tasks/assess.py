"""Whether to trust a result: what noise there was, how much was removed, and what went wrong."""

import html
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend.layout import Layout
from ..calibration.estimate import estimate
from ..calibration.motion.sequence import scaled
from ..calibration.noise import Noise
from ..calibration.recipe import Recipe
from ..io.errors import one_line
from ..io.image import Image
from ..io.pixels import Rearranged
from ..models import Fitted
from .arrays import as_input
from .check_sample import sampled_channels
from .denoise import calibrate
from .input_flaws import blockiness, clipped_shares
from .removal import Removal, constant, is_sparse, measure_levels, measure_removal

#: Much noise is left if flat regions lost less than this share of its energy: the first at a strength
#: below 1, and the second otherwise. What a sharp image keeps at full strength, a higher one seldom removes.
_LEAST_FLAT = 0.27, 0.12

#: A recipe's noise is too strong for an image from this factor on the deviation. This many pixels tell.
_OVERSTATED, _MEASURED_PIXELS = 1.3, 130_000

#: The shares of the pixels at the least and at the greatest value, above which clipping is reported.
_MOST_CLIPPED = (0.05, 0.005)
_MOST_BLOCKINESS = 0.1

#: Up to this many channels each get a line and every check. Of more, so many are checked that are evenly
#: spread, and so many that lost the most.
_FEW, _SPREAD, _SUSPECTS = 12, 6, 2

#: A warning about several channels names this many.
_NAMED = 3

_DOUBTFUL = "The image hardly tells noise from detail, so σ is a low estimate; give it if you know it."
_UNDERRATED = "It does not follow the outlines, so the noise is probably stronger than measured."


@dataclass(frozen=True, repr=False)
class Assessment:
    """What `assess` found. It prints as its summary and its warnings.

    Attributes
    ----------
    summary
        A line for each channel: the kind and level of its noise, and how much was removed. More than twelve
        channels share a line.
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
    Of more than twelve channels, eight are searched for faults.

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


class _Channel(NamedTuple):
    """The sample of one channel, as `(plane, Y, X)`. RGB counts as one, its brightness."""

    name: str
    before: np.ndarray
    after: np.ndarray
    samples: np.ndarray  #: the original's colours, or the one channel
    noise: Noise
    cautious: bool  #: whether its noise was read low on purpose
    weakened: bool  #: whether the strength is below 1
    pooled: bool  #: whether other frames or channels told more of its noise than these planes can


def assessment(before: Any, after: Any, recipe: Recipe, names: Sequence[str] | None = None) -> Assessment:
    """For a recipe with the image's geometry. `after` need only give an array for a box."""
    layout = Layout.of(before.shape, recipe.layout(before.shape).axes, temporal=recipe.temporal)
    channels = list(_channels(before, after, layout, recipe, names))
    few = len(channels) <= _FEW
    measure, report = (measure_removal, _each_channel) if few else (measure_levels, _some_channels)
    levels = [measure(each.before, each.after, each.noise) for each in channels]
    lines, warnings, flags = report(channels, levels)
    return Assessment(
        "\n".join(lines + recipe.channel_notes(names)),
        tuple(warnings),
        frozenset(flags),
        tuple(each.noise for each in levels),
        tuple(each.removed for each in levels),
    )


def _channels(
    before: Any, after: Any, layout: Layout, recipe: Recipe, names: Sequence[str] | None
) -> Iterator[_Channel]:
    count, samples = layout.size("C"), layout.size("S")
    known = [
        pair
        for setting in recipe.settings
        for pair in zip(setting.noise, setting.profiles or [None] * len(setting.noise), strict=True)
    ][:: 1 + recipe.complex_pixels]
    if len(known) not in (samples, count * samples):
        raise ValueError(f"the recipe is for {len(known)} channel(s), and the image has {count * samples}")
    named = names if names and len(names) == count else [""] * count
    # Colour is judged by its brightness, whose noise comes first in a recipe that treats it as colour.
    colour = samples in (3, 4) and recipe.settings[0].colour
    pooled = recipe.basis is not None or layout.size("T") > 1
    together = count > _FEW or recipe.basis is not None or recipe.couple_channels
    for k, pair in enumerate(sampled_channels(before, after, layout, together)):
        first, second = (each[:3].sum(axis=0) / math.sqrt(3) if colour else each[0] for each in pair)
        noise, profile = known[k * samples % len(known)]
        name, cautious = one_line(named[k]) or f"Channel {k}", bool(profile and profile.cautious)
        yield _Channel(name, first, second, pair[0][:3], noise, cautious, recipe.strength < 1, pooled)


def _each_channel(channels: list[_Channel], removals: list[Removal]) -> tuple[list[str], list[str], set[str]]:
    """The lines of the summary, the warnings and their flags."""
    lines, warnings, flags = [], [], set()
    for channel, removal in zip(channels, removals, strict=True):
        label = f"{channel.name}: " * (len(channels) > 1)
        lines.append(label + _summary(channel, removal))
        for flag, text in _faults(channel, removal):
            warnings.append(label + text)
            flags.add(flag)
    return lines, warnings, flags


def _some_channels(channels: list[_Channel], levels: list[Removal]) -> tuple[list[str], list[str], set[str]]:
    """The same for many channels: one line, and a warning for each kind of fault in the checked ones."""
    shares = np.array([each.removed / each.noise if each.noise else 0 for each in levels])
    spread = (np.arange(_SPREAD) + 0.5) * len(channels) // _SPREAD
    checked = [channels[k] for k in np.union1d(spread.astype(int), np.argsort(shares)[-_SUSPECTS:])]
    found: dict[str, tuple[str, list[str]]] = {}
    for channel in checked:
        removal = measure_removal(channel.before, channel.after, channel.noise)
        for flag, text in dict(_faults(channel, removal)).items():
            found.setdefault(flag, (text, []))[1].append(channel.name)
    warnings = [
        f"{len(names)} of {len(checked)} checked channels ({', '.join(names[:_NAMED])}"
        f"{', …' * (len(names) > _NAMED)}): {text}"
        for text, names in found.values()
    ]
    line, noisy = f"{len(channels):,} channels", [k for k, each in enumerate(levels) if each.noise]
    if not noisy:
        return [f"{line}. No noise was found."], warnings, set(found)
    sigmas = " to ".join(dict.fromkeys(map(_number, np.quantile([levels[k].noise for k in noisy], [0, 1]))))
    line += f", σ ≈ {sigmas}. Removed: typically {100 * (usual := np.median(shares[noisy])):.0f}% of that."
    if Removal(1, usual).beyond_noise and "structure" not in found:
        line += f" {_UNDERRATED}"
    if len(noisy) < len(channels):
        line += f" No noise was found in {len(channels) - len(noisy):,}."
    return [line], warnings, set(found)


def _faults(channel: _Channel, removal: Removal) -> list[tuple[str, str]]:
    """A flag and a sentence for each thing that is amiss."""
    found = [*_removal_faults(channel, removal), *_input_faults(channel.samples, channel.before)]
    if removal.holds_structure or channel.pooled:
        return found
    if overstated := list(_overstated(channel.before, channel.after, removal)):
        return [*overstated, *(fault for fault in found if fault[0] != "noise left")]
    return found


def _summary(channel: _Channel, removal: Removal) -> str:
    if not removal.noise:
        return (
            "No noise was found, so the image stays as it is."
            if not removal.removed
            else f"No noise was found. Removed: RMS {removal.removed:.3g}."
        )
    noise, levels = channel.noise, channel.after
    kind = "Correlated noise" if max(noise.correlation, default=0) > 0.15 else "White noise"
    if (known := levels[np.isfinite(levels)]).size:
        dark, bright = noise.variance(np.percentile(known, (2, 98)))
        if max(dark, bright) > 1.5 * min(dark, bright):
            kind += f", stronger where {'bright' if bright > dark else 'dark'}"
    share = f"{100 * removal.removed / removal.noise:.0f}"
    line = f"{kind}, σ ≈ {_number(removal.noise)}. Removed: {_number(removal.removed)}, or {share}% of that."
    if channel.cautious:
        return f"{line} {_DOUBTFUL}"
    if removal.beyond_noise and not removal.holds_structure:
        return f"{line} {_UNDERRATED}"
    return line


def _number(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def _removal_faults(channel: _Channel, removal: Removal) -> Iterator[tuple[str, str]]:
    """A `cautious` result leaves noise on purpose, and a higher strength could harm it."""
    least = _LEAST_FLAT[0 if channel.weakened else 1]
    if removal.holds_structure:
        yield "structure", "What was removed holds structure. Look at it, and lower the strength."
    elif removal.flat is not None and removal.flat < least and not channel.cautious:
        yield "noise left", "Much noise is left, even in flat regions. Raise the strength."


def _overstated(before: np.ndarray, after: np.ndarray, removal: Removal) -> Iterator[tuple[str, str]]:
    """Measure the planes' own noise. A recipe's may be that of another image, or have been given wrongly."""
    if removal.likeness is None or not removal.removed or is_sparse(before):
        return
    some = before[:: math.ceil(before.size / _MEASURED_PIXELS)]
    found = estimate(
        np.where(constant(some), np.nan, some)[None], (1, 1), False, [None], Fitted().coefficients
    )
    [profile] = found.profiles
    [most] = scaled(found.noise, math.exp(2 * profile.doubt) if profile else 1)
    if _OVERSTATED**2 * found.typical[0] >= removal.noise**2:
        return
    own = measure_removal(before, after, most)
    certain = _OVERSTATED * own.noise < removal.noise and not (profile and profile.cautious)
    if (own.beyond_noise and own.holds_structure) or (certain and own.follows_outlines):
        advice = "and what was removed holds structure. Measure it on this image."
        yield "structure", f"The image has less noise than the recipe says, {advice}"


def _input_faults(samples: np.ndarray, brightness: np.ndarray) -> Iterator[tuple[str, str]]:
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
