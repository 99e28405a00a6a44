"""The Denoise widget, and its variants for one model each."""

import math
from pathlib import Path
from typing import Any, ClassVar

from magicgui.widgets import CheckBox, FloatSlider
from qtpy.QtWidgets import QApplication

from ..backend.threads import Progress, compute
from ..calibration.recipe import Recipe
from ..io import Image, open_image
from ..models import MODELS, GeneralizedBeltrami, Model, TensorTV, TracePDE
from ..tasks.process import process
from . import dialogs, script
from .background import Runner, Task
from .controls import button, choice, folded, group, labelled, notify, notifying, row, tip
from .layers import IMAGE, LayerData, layer_data, result_layer
from .panel import Panel, fits_in_memory
from .parameters import Parameters
from .preview import Preview, Subject
from .request import Calibration, Request

_LOADED = "loaded recipe"


class Denoise(Panel):
    """Measures the noise of its source, previews the result, and computes it."""

    #: The model of a widget that offers only one.
    model: ClassVar[type[Model] | None] = None

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Apply", "Denoise the whole image into a new layer.")
        self.calibration: Calibration | None = None
        self.measuring = Runner(self._measuring_failed)
        self._loaded: Recipe | None = None
        self.preview, self.parameters = Preview(self.viewer), Parameters()
        self._make_options()
        self._make_buttons()
        self._lay_out()
        for control in self.source, self.method, self.temporal, self.coupled:
            control.changed.connect(self._measure)
        for value in self.strength, self.parameters, self.keep_type:
            value.changed.connect(self._update_preview)
        self._measure()

    def _make_options(self) -> None:
        self.method = choice(
            "Method", "Automatic picks the model with the least estimated error.", self._methods
        )
        self.strength = FloatSlider(
            label="Strength",
            value=1.0,
            max=4.0,
            step=0.05,
            tooltip=tip(
                "1 is the estimated best. Lower keeps more detail and more noise; higher is smoother."
            ),
        )
        self.temporal = CheckBox(
            text="Use neighbouring frames",
            tooltip=tip("Smooth along time too. It removes more noise where motion is slow."),
        )
        self.coupled = CheckBox(
            text="Share edges between channels",
            tooltip=tip("It helps channels that show the same structure, and can print one onto another."),
        )
        self.keep_type = CheckBox(
            text="Keep the data type",
            tooltip=tip("Round the result to the image's type, in place of float32."),
        )

    def _make_buttons(self) -> None:
        self.write_button = button(
            "Apply to OME-Zarr…", "Write the result to disk, and open it.", self._write
        )
        self.save_button = button(
            "Save recipe…", "Store all values, to treat other images alike.", self._save_recipe
        )
        self.load_button = button(
            "Load recipe…", "Use stored values, and measure nothing.", self._load_recipe
        )
        self.python_button = button("Copy Python", "Copy the call that gives this result.", self._copy_python)
        self.command_button = button(
            "Copy command", "Copy the command that gives this result.", self._copy_command
        )

    def _lay_out(self) -> None:
        self._method_row = labelled(self.method)
        basic = [self._method_row, labelled(self.strength), self.temporal]
        advanced: list[Any] = [self.coupled, self.keep_type, self.write_button]
        if self.model:
            basic.append(self.parameters.box)
        else:
            advanced.insert(0, self.parameters.box)
        scripts = row(self.save_button, self.load_button), row(self.python_button, self.command_button)
        self.advanced, self.scripts = folded("Advanced", *advanced), folded("Recipe and script", *scripts)
        self.arrange(group(*basic), self.preview.box, self.run_box, self.advanced, self.scripts)

    def _methods(self, _: object) -> list[tuple[str, str]]:
        named = [(model.title, name) for name, model in MODELS.items() if self.model in (None, model)]
        automatic = [] if self.model else [("Automatic", "auto")]
        return automatic + named + [("Loaded recipe", _LOADED)] * bool(self._loaded)

    def request(self) -> Request:
        """The state of the controls."""
        calibration = self.calibration or self._new_calibration()
        dtype = "same" if self.keep_type.value or self.source.layer.rgb else None
        return Request(calibration, round(self.strength.value, 6), self.parameters.edited, dtype)

    def _new_calibration(self) -> Calibration:
        image = self.source.image()
        method = self._loaded if self._loaded and self.method.value == _LOADED else self.method.value
        sequence, channels = _applicable(image)
        return Calibration(image, method, sequence and self.temporal.value, channels and self.coupled.value)

    def _measure(self) -> None:
        self._forget()
        if self.source.layer is not None:
            with notifying():
                self.calibration = self._new_calibration()
        image = self.calibration and self.calibration.image
        self.temporal.visible, self.coupled.visible = _applicable(image) if image else (False, False)
        self._method_row.visible = len(self.method.choices) > 1
        if self.calibration:
            request = self.request()
            self._say("Measuring the noise. The first run also compiles the filters.")
            self.measuring.start(lambda progress: request.job(), self._measured)
        else:
            self._say("Open an image, or try File > Open Sample." if self.source.layer is None else "")

    def _forget(self) -> None:
        self.measuring.cancel()
        self.calibration = None
        self.parameters.show(())
        self.preview.follow(None)
        self._set_measured(False)

    def _set_measured(self, measured: bool) -> None:
        self.save_button.enabled = self.python_button.enabled = self.command_button.enabled = measured

    def _say(self, text: str) -> None:
        if not self.runner.busy:
            self.status.say(text)

    def _measured(self, _: object) -> None:
        settings = self.request().recipe().settings
        noisy = any(setting.reference for setting in settings)
        self._say("" if noisy else "No noise was found, so the image would stay as it is.")
        self.parameters.show(settings)
        self._set_measured(True)
        self._update_preview()

    def _measuring_failed(self, error: Exception) -> None:
        self._say(notify(error))

    def _update_preview(self) -> None:
        if self.parameters.fields:
            with notifying():
                request = self.request()
                self.preview.follow(
                    Subject(self.source.layer, request.calibration.image.pixels, request.job())
                )

    def apply(self) -> None:
        request = self.request()
        size = math.prod(request.calibration.image.shape) * request.result_type.itemsize
        if fits_in_memory(size):
            super().apply()
        else:
            self._write(f"The result takes {size / 1e9:,.1f} GB: write it as OME-Zarr")

    def task(self) -> Task:
        request = self.request()
        return lambda progress: compute(request.job(), request.calibration.image.pixels, progress=progress)

    def layers(self, result: Any, source: Any) -> list[LayerData]:
        self.preview.switch.value = False
        if not isinstance(result, Image):
            return [result_layer(result, source, "denoised")]
        data, multiscale = layer_data(result)[0], bool(result.levels)
        return [result_layer(data, source, "denoised", multiscale=multiscale, metadata={IMAGE: result})]

    def _write(self, title: str = "Write the result as OME-Zarr") -> None:
        request = self.request()
        path = dialogs.store_to_write(self.native, title, f"{self.source.layer.name} denoised")
        if path is None:
            return
        image, overwrite = request.calibration.image, path.exists()

        def write(progress: Progress) -> Image:
            process(
                image,
                path,
                request.recipe(),
                overwrite=overwrite,
                dtype=request.result_type,
                progress=progress,
            )
            return open_image(path)

        self.launch(write)

    def _save_recipe(self) -> Path | None:
        recipe = self.request().recipe()
        if path := dialogs.recipe_to_save(self.native, self.source.layer.name):
            recipe.save(path)
            self._say(f"Saved {path.name}.")
        return path

    def _load_recipe(self) -> None:
        if not (path := dialogs.recipe_to_load(self.native)):
            return
        self._loaded = recipe = Recipe.load(path)
        self._forget()
        self.strength.max = max(self.strength.max, recipe.strength)
        self.strength.value = recipe.strength
        with self.method.changed.blocked(), self.temporal.changed.blocked(), self.coupled.changed.blocked():
            self.method.reset_choices()
            self.method.value = _LOADED
            self.temporal.value, self.coupled.value = recipe.temporal, recipe.couple_channels
        self.source.suggest_axes(recipe.axes)
        self._measure()

    def _copy_python(self) -> None:
        self._copy(script.python_call(self.request(), self.source.layer), "Copied the Python call.")

    def _copy_command(self) -> None:
        request = self.request()
        recipe_file = None if request.automatic else self._save_recipe()
        if request.automatic or recipe_file:
            words = script.command_words(request, self.source.layer, recipe_file)
            advice = " Replace INPUT with the image's file." * (script.NO_FILE in words)
            self._copy(script.command_line(words), f"Copied the command.{advice}")

    def _copy(self, text: str, message: str) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
            self._say(message)

    def dock_shown(self, visible: bool) -> None:
        self.preview.wake(visible)

    def shut_down(self) -> None:
        super().shut_down()
        self.measuring.cancel()
        self.preview.close()

    def undocked(self) -> None:
        self.preview.remove_layer()
        super().undocked()


def _applicable(image: Image) -> tuple[bool, bool]:
    """Whether the image is a 2-D sequence, and whether it has channels."""
    frames, slices, channels = (image.sizes.get(letter, 1) > 1 for letter in "TZC")
    return frames and not slices, channels


class TensorTVDenoise(Denoise):
    model = TensorTV


class BeltramiDenoise(Denoise):
    model = GeneralizedBeltrami


class TraceDenoise(Denoise):
    model = TracePDE
