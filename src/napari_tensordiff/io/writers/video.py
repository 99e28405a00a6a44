"""What the video formats share: which images are films, the times of their frames, and the encoding loop."""

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from ..image import Image
from ..pixels import Rearranged

#: Frames a second, for an image that does not say.
_USUAL_RATE = 25
_LARGEST_SIDE = 16_000  # FFmpeg takes no frame of 2 ** 28 pixels
#: The unit of a frame's time. AVI has none, and counts frames.
_TICKS = {"matroska": Fraction(1, 1000), "mp4": Fraction(1, 10_000)}
_LARGEST_TICK_COUNT = 2**31 - 1  # between two frames of an MP4


def objection(image: Image) -> str | None:
    """Why a video cannot hold the image, if so."""
    if max(image.sizes.get(axis, 1) for axis in "CZ") > 1 or image.sizes.get("S", 1) not in (1, 3, 4):
        hint = " (if its planes are frames, pass --axes TYX)" * (len(image.axes) == 3)
        return f"a video holds grey or colour frames along T, not {image.axes} {image.shape}{hint}"
    if max(image.sizes["Y"], image.sizes["X"]) > _LARGEST_SIDE:
        return f"a video's frames have at most {_LARGEST_SIDE:,} pixels a side"
    return None


def film(image: Image) -> Rearranged:
    """The pixels in the axes TYXS."""
    return Rearranged(image.pixels, image.axes, "TYXS")


def encode(
    image: Image,
    frames: Iterable[Any],
    path: Path,
    record: str,
    *,
    container: str,
    codec: str,
    settings: Mapping[str, Any],
) -> None:
    """Write one of PyAV's frames for each time point. `settings` are attributes of the encoder."""
    rate = _rate(image)
    tick = _TICKS.get(container, 1 / rate)
    options = {"movflags": "+faststart"} if container == "mp4" else {}  # it plays while it downloads
    with av.open(str(path.absolute()), "w", container, container_options=options) as file:
        file.metadata["comment"] = record
        stream: Any = file.add_stream(codec, rate)
        stream.time_base = tick
        for name, value in {"time_base": tick, "thread_count": 1, **settings}.items():
            setattr(stream.codec_context, name, value)
        for frame, ticks in zip(frames, _ticks(image, rate, container), strict=True):
            frame.pts, frame.time_base = ticks, tick
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def _rate(image: Image) -> Fraction:
    """Frames a second, within what the containers can state."""
    stamps = image.timestamps or ()
    step = image.frame_time or (len(stamps) > 1 and (stamps[-1] - stamps[0]) / (len(stamps) - 1))
    if not step > 0:
        return Fraction(_USUAL_RATE)
    step = min(max(step, 1e-3), 1e5)
    return 1 / Fraction(step).limit_denominator(max(int(1e5 / step), 1) if step > 1 else 100_000)


def _ticks(image: Image, rate: Fraction, container: str) -> Iterator[int]:
    """The time of each frame in the container's unit. No two are the same."""
    count = image.sizes.get("T", 1)
    if container not in _TICKS:
        yield from range(count)
        return
    times = np.array(image.timestamps or np.arange(count) / float(rate), float)
    steps = np.diff(np.rint(np.nan_to_num(times - times[0]) / float(_TICKS[container])))
    yield from np.cumsum([0, *np.clip(steps, 1, _LARGEST_TICK_COUNT)]).astype(int).tolist()
