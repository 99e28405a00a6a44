"""The controls that the Denoise widget and the batch have in common."""

from magicgui.widgets import CheckBox, ComboBox, FloatSlider

from .controls import choice, tip
from .numbers import accept_commas

#: The values of `couple_channels`, by their entries in the list.
COUPLINGS = {"As the data suggest": None, "Together": True, "Apart": False}


def strength_slider() -> FloatSlider:
    help = "1 is the estimated best. Lower keeps more detail and more noise; higher is smoother."
    slider = FloatSlider(label="Strength", value=1.0, max=4.0, step=0.05, tooltip=tip(help))
    accept_commas(slider)
    return slider


def temporal_box() -> CheckBox:
    help = "Smooth along time too. It removes more noise where motion is slow."
    return CheckBox(text="Use neighbouring frames", tooltip=tip(help))


def keep_type_box() -> CheckBox:
    help = "Round the result to the image's type, in place of float32."
    return CheckBox(text="Keep the data type", tooltip=tip(help))


def coupling_list() -> ComboBox:
    help = (
        "Together keeps the ratios between channels, and can print one onto another. Apart suits "
        "colocalisation. By default, many channels of one scene go together, and up to five stay apart."
    )
    return choice("Channels", help, list(COUPLINGS))
