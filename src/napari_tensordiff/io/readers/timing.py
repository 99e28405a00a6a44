"""From a header's time stamps and nominal interval to the fields of an `Image`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..image import Image

_JITTER = 0.25  # of the usual step: what clocks and stages do to an even sequence
_SAME_STEP = 0.01
_DAY = 86_400


def timed(image: Image, stamps: Sequence[float] | np.ndarray = (), step: float | None = None) -> Image:
    """Set the time stamps and the frame time, in seconds. A measured step goes before the nominal one."""
    if "T" not in image.axes:
        return image
    times = np.round(past_midnight(stamps), 9)
    steps = np.diff(times)
    if len(times) != image.sizes["T"] or not steps.size or not (np.isfinite(steps) & (steps > 0)).all():
        note = "Its time stamps run backwards in places, as when a clock is set, and are not kept."
        backwards = len(times) == image.sizes["T"] and (steps < 0).any()
        return replace(image, frame_time=step, notes=image.notes + (note,) * bool(backwards))
    mean = float(f"{steps.mean():.9g}")
    notes = image.notes
    if np.ptp(steps) > _JITTER * np.median(steps):
        notes += (
            f"Frames are {steps.min():.4g} to {steps.max():.4g} s apart. Their time stamps are kept, but the "
            "frame time is the mean, and smoothing along time treats the steps as even.",
        )
    step = step if step and abs(step - mean) <= _SAME_STEP * mean else mean
    return replace(image, frame_time=step, timestamps=tuple(times.tolist()), notes=notes)


def past_midnight(stamps: Sequence[float] | np.ndarray) -> np.ndarray:
    """Keep times of day running: where one lies 12 to 24 hours before the last, a day has passed."""
    times = np.array(stamps, float)
    with np.errstate(invalid="ignore"):
        steps = np.diff(times)
    times[1:] += _DAY * np.cumsum((steps < -_DAY / 2) & (steps > -_DAY))
    return times


def cut_short_note(kept: int, planned: int, steps: str) -> str:
    """The note for an acquisition that ended before its last step."""
    return f"The acquisition was stopped early: the {kept} complete {steps} of {planned} are read."


def unrecorded_note(missing: int, planes: int) -> str:
    """The note for planes that an acquisition skipped."""
    return f"{missing} of its {planes} planes were not recorded, and are read as zeros."
