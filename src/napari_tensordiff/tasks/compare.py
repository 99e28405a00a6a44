"""Before, after and their difference, for notebooks."""

import importlib
import io
import sys
from types import ModuleType
from typing import Any

import numpy as np

from ..backend.layout import resolve_axes
from .arrays import as_input

#: A larger plane is shown by its middle, so that a lazy one is not computed whole.
LONGEST_SIDE = 2048


def compare(before: Any, after: Any, *, axes: str | None = None, index: Any = None) -> Any:
    """Draw an image, its result, and what was removed, which should look like noise.

    Only the plane that is shown is read, and of a very large one only the middle 2048 × 2048 pixels.

    Parameters
    ----------
    before, after
        Arrays of one shape, or `Image`s. Both are drawn with the same grey scale.
    axes
        As for `denoise`. Here a last axis of 3 or 4 is taken for colour, and Y and X come last otherwise.
    index
        The plane of a stack: a number for each axis other than Y, X and colour. By default a notebook gets
        sliders, and a script the middle plane.

    Returns
    -------
    matplotlib.figure.Figure or ipywidgets.VBox
        A notebook displays either. Save a figure with its `savefig`.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> [panel.get_title() for panel in td.compare(noisy, td.denoise(noisy)).axes[:2]]
    ['Before', 'After']
    """
    first, second = as_input(before, axes, name="before"), as_input(after, axes, name="after")
    shape = tuple(first.pixels.shape)
    if tuple(second.pixels.shape) != shape:
        raise ValueError(f"before has shape {shape} and after has {second.pixels.shape}; they must be equal")
    letters = resolve_axes(shape, first.axes or second.axes or _guessed_axes(shape))
    drawn = [k for k, letter in enumerate(letters) if letter in "YX"]
    if len(drawn) < 2:
        raise ValueError(f"axes={letters!r} must include Y and X")
    drawn += [k for k, letter in enumerate(letters) if letter == "S" and shape[k] in (3, 4)]
    stacked = {
        letter: size for k, (letter, size) in enumerate(zip(letters, shape, strict=True)) if k not in drawn
    }

    def figure(position: list[int]) -> Any:
        at = dict(zip(stacked, position, strict=True))
        return _figure(*(_plane(each.pixels, letters, at) for each in (first, second)))

    if index is not None:
        return figure(_checked_index(index, stacked))
    if max(stacked.values(), default=1) > 1 and _in_notebook():
        return _with_sliders(figure, stacked)
    return figure([size // 2 for size in stacked.values()])


def _guessed_axes(shape: tuple[int, ...]) -> str:
    return "TCZYXS"[-len(shape) :] if len(shape) > 2 and shape[-1] in (3, 4) else "TCZYX"[-len(shape) :]


def _checked_index(index: Any, stacked: dict[str, int]) -> list[int]:
    position = np.atleast_1d(index).tolist()
    if len(position) != len(stacked) or not all(
        isinstance(k, int) and -size <= k < size for k, size in zip(position, stacked.values(), strict=True)
    ):
        raise ValueError(f"index={index!r} must give a position along each of the stack's axes, {stacked}")
    return position


def _plane(pixels: Any, letters: str, at: dict[str, int]) -> np.ndarray:
    """Read one plane as (Y, X) or (Y, X, RGB), with holes as NaN."""
    region = []
    for letter, size in zip(letters, pixels.shape, strict=True):
        start = at[letter] % size if letter in at else max(size - LONGEST_SIDE, 0) // 2
        region.append(slice(start, min(start + (1 if letter in at else LONGEST_SIDE), size)))
    order = sorted(range(len(letters)), key=lambda k: -1 if letters[k] in at else "YXS".index(letters[k]))
    plane = np.asarray(pixels[tuple(region)], float).transpose(order)[(0,) * len(at)]
    plane = plane[..., :3] if plane.ndim == 3 else plane
    return np.where(np.isfinite(plane), plane, np.nan)


def _figure(before: np.ndarray, after: np.ndarray) -> Any:
    class Comparison(_require("matplotlib.figure").Figure):  # type: ignore[misc]
        def _repr_png_(self) -> bytes:
            """A notebook only draws plain figures once pyplot has been used."""
            self.savefig(buffer := io.BytesIO(), format="png")
            return buffer.getvalue()

    difference = before - after
    known = np.isfinite(difference)
    low, high = np.percentile(before[known], (0.5, 99.5)) if known.any() else (0, 1)
    deviation = float(np.sqrt(np.mean(difference[known] ** 2))) if known.any() else 0.0
    limit = 3 * deviation or 1.0
    panels = [
        ("Before", before, low, high),
        ("After", after, low, high),
        (f"Removed (RMS {deviation:.3g})", difference, -limit, limit),
    ]
    height = np.clip(4 * before.shape[0] / before.shape[1], 1, 8) + 0.4
    figure = Comparison(figsize=(12, height), layout="constrained")
    for panel, (title, plane, black, white) in zip(
        figure.subplots(1, 3, sharex=True, sharey=True), panels, strict=True
    ):
        shown = np.clip((plane - black) / (white - black or 1), 0, 1)
        panel.imshow(np.nan_to_num(shown), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title)
        panel.set_axis_off()
    return figure


def _with_sliders(figure: Any, stacked: dict[str, int]) -> Any:
    widgets = _require("ipywidgets")
    picture = widgets.Image(format="png", layout={"max_width": "100%"})
    sliders = [
        widgets.IntSlider(size // 2, 0, size - 1, description=letter, continuous_update=False)
        for letter, size in stacked.items()
    ]

    def redraw(change: object = None) -> None:
        picture.value = figure([slider.value for slider in sliders])._repr_png_()

    for slider in sliders:
        slider.observe(redraw, "value")
    redraw()
    return widgets.VBox([*(slider for slider in sliders if slider.max), picture])


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"compare needs {library}: run `pip install {library}`, "
            "or install napari-tensordiff with its `notebook` extra."
        ) from error
