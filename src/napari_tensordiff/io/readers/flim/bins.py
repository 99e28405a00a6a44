"""What the FLIM readers share: from histograms of arrival times to an `Image`."""

from ...image import Image
from ...pixels import LazyPixels, Rearranged


def decay_image(histograms: LazyPixels, bin_seconds: float) -> Image:
    """Present (Y, X, bin) or (frame, Y, X, bin) with the bins as channels, each named after its start."""
    stored = "TYXC"[-histograms.ndim :]
    *_, columns, bins = histograms.shape
    axes = stored[:-3] + "C" * (bins > 1) + "YX"
    pixels = Rearranged(histograms, stored, axes)
    # A pixel's bins lie side by side, so one bin costs as much to read as all of them.
    pixels.chunks = tuple({"C": bins, "X": columns}.get(axis, 1) for axis in axes)
    names = tuple(f"{k * bin_seconds * 1e9:.3f} ns" for k in range(bins)) if bin_seconds > 0 else None
    return Image(pixels, axes, channel_names=names if bins > 1 else None, same_scene_axis="C")
