"""Messages for people who have only the dock: no keywords of Python, and no flags of the command."""

import re

#: Applied in this order to the advice that follows a message's last semicolon. The first match replaces it.
_ADVICE = (
    (r"--axes|\baxes=", "type a letter for each axis under Axes"),
    (r"--spacing|\bspacing=", "check the values under Spacing"),
    (r"--series|\bseries=", "open it in the viewer and choose one"),
    (r"--overwrite|\boverwrite=", "choose another name"),
    (r"--dtype|\bdtype=", "choose OME-Zarr as the format"),
    (r"--memory|\bmemory=", "close other programs, or apply it to a region"),
    (r"\bNone sets it from the noise", "press Reset values for the measured one"),
    (r"use method 'auto'", "choose Automatic in the Denoise widget"),
    (r"calibrate on this image", "check Axes, or choose another Method"),
    (r"with calibrate$|calibrate again", "make a new one with Save recipe"),
)
_PHRASES = (
    (r"[;.] (The files may also be unrelated; )?to treat each file on its own, run a batch: `[^`]*`", ""),
    (r"\baxes='(\w*)' does not fit", r"“\1” does not fit"),
    (r"\baxes='(\w*)'", r"The axes “\1”"),
    (r"\bspacing=(\([^)]*\))", r"The spacing \1"),
    (r"\btemporal=True\b", "“Use neighbouring frames”"),
    (r"\bcouple_channels=True\b|--couple-channels\b", "Channels: Together (under Advanced)"),
    (r"\bcouple_channels=False\b|--no-couple-channels\b", "Channels: Apart (under Advanced)"),
    (r"\bCouple them\b", "Choose Channels: Together (under Advanced)"),
    (r"\bfactor='isotropic'", "Isotropic"),
    (r"(Channels: \w+ \(under Advanced\)) (?:or \1|\(\1\))", r"\1"),
    (r"\b([Pp])ass (?=Channels: )", lambda match: "Choose " if match[1] == "P" else "choose "),
)
#: A path may hold anything, and stays as it is.
_PATH = re.compile(r"(?:[A-Za-z]:\\|/|\\\\).*?: ")


def for_dock(message: str) -> str:
    """A message of the library, with the dock's controls in place of arguments and flags."""
    path = match[0] if (match := _PATH.match(message)) else ""
    text = re.sub(*_PHRASES[0], message.removeprefix(path))
    cause, semicolon, advice = text.rpartition("; ")
    if semicolon and (own := next((words for found, words in _ADVICE if re.search(found, advice)), None)):
        text = f"{cause}; {own}."
    for found, words in _PHRASES[1:]:
        text = re.sub(found, words, text)  # type: ignore[call-overload]
    return path + text
