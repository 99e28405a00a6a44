"""Converting a video's frames from one pixel format to another, on the caller's thread alone."""

from typing import Any

from av.video.reformatter import VideoReformatter

# Newer PyAV keeps a converter in each thread, with threads of its own unless told otherwise. A process that
# is forked later waits for those forever.
_ONE_THREAD = {"threads": 1} if "threads" in (VideoReformatter.reformat.__doc__ or "") else {}


def reformatted(frame: Any, format: str, **options: Any) -> Any:
    """One of PyAV's frames in another pixel format. The options are those of its `reformat`."""
    return frame.reformat(format=format, **options, **_ONE_THREAD)
