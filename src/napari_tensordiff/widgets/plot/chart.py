"""Traces as a matplotlib figure in the colours of napari's theme."""

from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..base.theme import Palette
from .traces import Traces

#: For several series. They can be told apart on a dark and on a light ground, and with red-green blindness.
_COLOURS = ("#cc79a7", "#009e73", "#56b4e9", "#e69f00", "#d55e00", "#0072b2", "#b8a800", "#888888")
_RGB = {"red": "#e5484d", "green": "#30a46c", "blue": "#3e8bff"}


class Chart:
    def __init__(self) -> None:
        self.figure = Figure(figsize=(3, 1.6), layout="constrained")
        self.native = FigureCanvasQTAgg(self.figure)
        self.native.setMinimumHeight(150)
        self.axes = self.figure.add_subplot()

    def draw(self, traces: Traces | None, colours: Palette, tints: Sequence[str | None] = ()) -> None:
        """Plot the traces. `tints` are the colours of the layers, where each series is a layer."""
        axes = self.axes
        axes.clear()
        self.figure.set_facecolor(colours.background)
        axes.set_visible(traces is not None)
        if traces:
            own = _series_colours(traces.names, tints, colours)
            for k, colour in enumerate(own):
                x, result = traces.positions, traces.result[:, k]
                faint = colours.text if len(own) == 1 else colour
                axes.plot(x, traces.original[:, k], color=faint, linewidth=0.7, alpha=0.45)
                axes.plot(x, result, color=colour, linewidth=1.3, marker="." * (len(x) < 12))
                if traces.error is not None:
                    low, high = result - traces.error[:, k], result + traces.error[:, k]
                    axes.fill_between(
                        x, low, high, where=np.isfinite(low), color=colour, alpha=0.3, linewidth=0
                    )
            self._style(traces, own, colours)
        self.native.draw_idle()

    def _style(self, traces: Traces, own: Sequence[str], colours: Palette) -> None:
        axes, names = self.axes, ["result"] if len(own) == 1 else [name[-14:] for name in traces.names]
        keys = [Line2D([], [], color=colours.text, linewidth=0.7, alpha=0.45)]
        keys += [Line2D([], [], color=colour) for colour in own]
        legend = axes.legend(
            keys,
            ["original", *names],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
            fontsize=8,
            labelcolor=colours.text,
            borderaxespad=0,
            borderpad=0.1,
            handlelength=1.2,
            columnspacing=1,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)  # a channel's name may hold dollar signs
        axes.set_facecolor(colours.background)
        axes.set_xlabel(traces.label, color=colours.text, fontsize=8, labelpad=1)
        axes.tick_params(colors=colours.text, labelsize=8, length=2, pad=1)
        axes.locator_params("x", integer=traces.positions.dtype.kind == "i")
        axes.margins(x=0.01)
        for name, spine in axes.spines.items():
            spine.set(color=colours.text, visible=name in ("left", "bottom"))


def _series_colours(names: Sequence[str], tints: Sequence[str | None], colours: Palette) -> list[str]:
    """Return each series' colour: that of its layer if all differ, moved towards the text's to be legible."""
    if len(names) == 1:
        return [colours.accent]
    if len(tints) == len(distinct := list(dict.fromkeys(filter(None, tints)))) == len(names):
        return [
            to_hex(tuple(0.65 * np.array(to_rgb(each)) + 0.35 * np.array(to_rgb(colours.text))))
            for each in distinct
        ]
    return [_RGB.get(name, _COLOURS[k % len(_COLOURS)]) for k, name in enumerate(names)]
