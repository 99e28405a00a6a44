"""What `denoise` says of its recipes before a run, and of its result after it."""

from collections.abc import Iterator

from ..calibration.recipe import Recipe
from ..io import Image
from ..io.cropping import cropped
from ..io.experiment.survey import listed
from ..tasks.advice import would_gain_from_time
from ..tasks.assess import assess, or_excuse
from ..tasks.delivery import Delivery

#: At most this many channels get a line of their own, and this many recipes of an experiment are shown.
_LISTED_CHANNELS, _LISTED_RECIPES = 6, 3


def recipe_lines(delivery: Delivery) -> Iterator[str]:
    """Describe the recipes, and say which images each serves."""
    members = delivery.found.members
    if not delivery.shared:
        yield f"Each of the {len(delivery.boxes):,} images is calibrated on its own."
    for recipe, numbers, typical in delivery.shared[:_LISTED_RECIPES]:
        if len(members) > 1:
            yield f"One recipe for {len(numbers):,} image(s): {listed(members[k].name for k in numbers)}"
        image = members[typical].image
        yield from _settings(recipe, image.channel_names if image else None)
    if (more := len(delivery.shared) - _LISTED_RECIPES) > 0:
        yield f"The other images have {more} further recipe(s), which `tensordiff info` shows of each result."


def _settings(recipe: Recipe, names: tuple[str, ...] | None) -> Iterator[str]:
    count = len(recipe.settings)
    shown = range(count) if count <= _LISTED_CHANNELS else (0, count // 2, count - 1)
    for k in shown:
        text = ", ".join(f"{name} {value}" for name, value in recipe.settings[k].describe().items())
        yield text if count <= _LISTED_CHANNELS else f"Channel {k} of {count:,}: {text}"
    yield from recipe.channel_notes(names)


def _few(lines: list[str]) -> list[str]:
    """Shorten a long list of lines to a few, evenly spread, and say how many are left out."""
    if len(lines) <= 2 * _LISTED_CHANNELS:
        return lines
    kept = [lines[k * (len(lines) - 1) // (_LISTED_CHANNELS - 1)] for k in range(_LISTED_CHANNELS)]
    return [*kept, f"{len(lines) - len(kept):,} more such lines are left out; `td.assess` gives them all."]


def closing_lines(delivery: Delivery, advise: bool) -> Iterator[str]:
    """Check the result, or one typical image of an experiment, and say where the error bars are."""
    typical = delivery.shared[0].typical if delivery.shared else next(iter(delivery.recipes), None)
    if typical is not None:
        member, recipe = delivery.found.members[typical], delivery.recipes[typical]
        assert member.image
        source = cropped(member.image, delivery.boxes[typical])

        def written() -> Image:
            result = delivery.result()
            return result if isinstance(result, Image) else result[member.name]

        # The recipe is for all channels, and an MP4 has other values than its source.
        channels = member.image.same_scene_axis or "C"
        comparable = source.sizes.get(channels) == member.image.sizes.get(channels)
        if comparable and not delivery.targets[0].outputs[typical].name.lower().endswith(".mp4"):
            if len(delivery.found.members) > 1:
                yield f"The check of {member.name}:"
            check = or_excuse(lambda: assess(source, written(), recipe))
            said = recipe.channel_notes(source.channel_names) if delivery.shared else []
            yield from _few([line for line in check.summary.splitlines() if line not in said])
            yield from _few([f"Warning: {warning}" for warning in check.warnings])
        if advise and would_gain_from_time(member.image.pixels, recipe):
            yield "These frames match their neighbours, so --temporal would remove much more noise."
    for target in delivery.targets[1:]:
        yield f"Each pixel's expected error is in {target.writer.destination}."
