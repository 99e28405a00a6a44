"""What a summary says of the decision about an image's channels."""

from collections.abc import Collection, Sequence

ONE_FILTER = "All channels get one and the same filter, so their local ratios hold."

#: By `Recipe.finding`.
FINDINGS = {
    "independent": "The channels do not show one scene, so each is denoised on its own.",
    "alike": "The channels look alike, but each gets its own filter. Couple them before you take ratios.",
}

#: At most this many channels are named.
_NAMED = 5


def on_basis(
    count: int, inside: Collection[int], components: int, asked: bool, names: Sequence[str] | None
) -> list[str]:
    """Of `count` channels, those `inside` are denoised as so many components, perhaps as was `asked`."""
    which = f"All {count}" if len(inside) == count else f"{len(inside)} of the {count}"
    reason = "" if asked else "show one scene and "
    lines = [f"{which} channels {reason}are denoised together, as {components} components."]
    if apart := [k for k in range(count) if k not in inside]:
        known = names if names and len(names) == count else [""] * count
        listed = ", ".join(" ".join(known[k].split()) or f"channel {k}" for k in apart[:_NAMED])
        more = f" and {len(apart) - _NAMED} more" * (len(apart) > _NAMED)
        lines.append(f"Kept apart, as they are empty or have a signal of their own: {listed}{more}.")
    return lines
