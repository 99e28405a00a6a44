"""ScanImage's settings, under the names that they have had since 2015, whichever version wrote them."""

import re
from typing import Any

import tifffile

Settings = dict[str, Any]
_SETTING = re.compile(
    r"(?:^|(?<=\r))(?:(?:scanimage\.)?SI\d?\w?|state)\.([\w.]+) ?= ?([^\r\n]*)", re.MULTILINE
)
_GROUPS = ("hChannels.", "hStackManager.", "hFastZ.", "hRoiManager.", "hScan2D.")
#: Today's name, and those in versions 3, 4 and 5.0.
_FORMER = {
    "hChannels.channelSave": ("channelsSave",),
    "hStackManager.numSlices": ("acq.numberOfZSlices", "stackNumSlices"),
    "hStackManager.framesPerSlice": ("acq.numberOfFrames", "acqNumFrames"),
    "hStackManager.stackZStepSize": ("acq.zStepSize", "stackZStepSize"),
    "hScan2D.logAverageFactor": ("acq.numAvgFramesSave", "acqNumAveragedFrames", "acqNumAveragedFramesLog"),
    "hRoiManager.scanFrameRate": ("acq.frameRate", "scanFrameRate"),
    "hFastZ.enable": ("fastZEnable",),
    "hFastZ.discardFlybackFrames": ("fastZDiscardFlybackFrames",),
    "hFastZ.numDiscardFlybackFrames": ("fastZNumDiscardFrames",),
}


def settings_of(tiff: Any) -> Settings:
    """Read the settings that follow the header of a BigTIFF, or else those in the first page's tags."""
    try:
        stored = tifffile.read_scanimage_metadata(tiff.filehandle)[0]
    except TypeError, ValueError:
        stored = {}
    if stored:
        return {name.removeprefix("SI."): value for name, value in stored.items()}
    page = tiff.pages.first
    texts = {name: text.strip() for name, text in _SETTING.findall(f"{page.software}\n{page.description}")}
    texts = _renamed(texts) | texts
    return {name: tifffile.matlabstr2py(text) for name, text in texts.items() if name.startswith(_GROUPS)}


def _renamed(texts: dict[str, str]) -> dict[str, str]:
    """The settings of an early version under today's names."""
    renamed = {new: texts[old] for new, former in _FORMER.items() for old in former if old in texts}
    saved = [k for k in range(1, 5) if texts.get(f"acq.savingChannel{k}") == "1"]
    if count := texts.get("acq.numberOfChannelsSave", ""):
        saved = saved or [k for k in range(1, 5) if count.isdecimal() and k <= int(count)]
    if saved:
        renamed["hChannels.channelSave"] = str(saved).replace(",", "")
    if texts.get("acq.averaging") == "1" and "acq.numAvgFramesSave" not in texts:  # all frames of a slice
        renamed["hScan2D.logAverageFactor"] = texts.get("acq.numberOfFrames", "1")
    if texts.get("fastZEnable") in ("1", "true"):  # one frame a slice, whatever the setting for slow stacks
        renamed["hStackManager.framesPerSlice"] = "1"
    return renamed
