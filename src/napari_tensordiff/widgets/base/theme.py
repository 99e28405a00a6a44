"""Colours that can be read in napari's dark theme and in its light one."""

from typing import Any, NamedTuple

from napari.utils.theme import get_theme
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap


class Palette(NamedTuple):
    background: str
    text: str
    warning: str
    failure: str
    accent: str


def palette(viewer: Any) -> Palette:
    """Return the theme's colours. Each has a contrast of at least 4.5 to 1 in the built-in themes."""
    theme = get_theme(viewer.theme)
    background, text = (
        "#{:02x}{:02x}{:02x}".format(*c.as_rgb_tuple()) for c in (theme.background, theme.text)
    )
    if sum(theme.background.as_rgb_tuple()[:3]) > 3 * 128:
        return Palette(background, text, "#8a3c00", "#b3001b", "#0057b8")
    return Palette(background, text, "#ffc247", "#ff8a8a", "#5cb8ff")


def dot(colour: str | None) -> QIcon:
    """A mark for a tab or a row. Without a colour it is blank, and takes the same room."""
    pixmap = QPixmap(32, 32)
    pixmap.fill(Qt.GlobalColor.transparent)
    if colour:
        painter = QPainter(pixmap)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(QColor(colour))
        painter.drawEllipse(2, 2, 28, 28)
        painter.end()
    return QIcon(pixmap)
