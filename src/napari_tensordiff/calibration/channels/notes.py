"""The sentences in which a recipe reports which channels are denoised together."""

from collections.abc import Collection, Sequence

ONE_FILTER = "All channels get one and the same filter, so their local ratios hold."

#: The sentence for each value of `Recipe.finding`.
FINDINGS = {
    "independent": "The channels do not show one scene, so each is denoised on its own.",
    "alike": "The channels look alike, but each gets its own filter. Couple them before you take ratios.",
}

#: At most this many channels are named.
_NAMED = 5


def on_basis(
    count: int, inside: Collection[int], components: int, asked: bool, names: Sequence[str] | None
) -> list[str]:
    """Say that of `count` channels those `inside` are denoised together, and name the others.

    `asked` means that the user coupled them, so that no reason is given.
    """
    which = f"All {count}" if len(inside) == count else f"{len(inside)} of the {count}"
    reason = "" if asked else "show one scene and "
    noun = "component" if components == 1 else "components"
    lines = [f"{which} channels {reason}are denoised together, as {components} {noun}."]
    if apart := [k for k in range(count) if k not in inside]:
        known = names if names and len(names) == count else [""] * count
        listed = ", ".join(" ".join(known[k].split()) or f"channel {k}" for k in apart[:_NAMED])
        more = f" and {len(apart) - _NAMED} more" * (len(apart) > _NAMED)
        lines.append(f"Kept apart, as they are empty or have a signal of their own: {listed}{more}.")
    return lines
