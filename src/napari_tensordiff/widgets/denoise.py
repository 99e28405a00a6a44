"""The Denoise widget, and its variants for one model each."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from magicgui.widgets import CheckBox

from ..backend.threads import Progress, compute
from ..calibration.recipe import Recipe
from ..io import Image
from ..io.pixels import Rearranged
from ..models import MODELS, GeneralizedBeltrami, Model, TensorTV, TracePDE
from ..tasks.assess import Assessment, assessment, or_excuse
from ..tasks.citing import methods_sentence
from ..tasks.process import process
from . import command
from .base import dialogs, script
from .base.background import Runner, Task
from .base.controls import (
    Note,
    button,
    choice,
    folded,
    group,
    keep_type_box,
    labelled,
    notify,
    notifying,
    row,
    strength_slider,
    temporal_box,
    tip,
)
from .base.dock import Step
from .base.names import file_stem, formats_for
from .base.panel import Panel, fits_in_memory, folder_of
from .base.waiting import COMPILING, compiling
from .layers.images import known
from .layers.results import derived
from .layers.subjects import Subject
from .parameters import Parameters
from .preview import Preview, Scene
from .request import Calibration, Request, applicable
from .verdict import Verdict

_LOADED = "loaded recipe"
_MEASURING = "Measuring the noise…"
_TRY_TIME = "These frames match their neighbours, so the box above would remove much more noise."


class Outcome(NamedTuple):
    image: Image
    assessment: Assessment


class Denoise(Panel):
    """Measures the noise of its source, previews the result, and computes it."""

    verb = "denoised"

    #: The model of a widget that offers only one.
    model: ClassVar[type[Model] | None] = None

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Apply", "Denoise the selected layers, whole, into new ones.")
        self.subject: Subject | None = None  #: that is previewed
        self.measuring = Runner(self._measuring_failed, self._still_measuring)
        self._loaded: Recipe | None = None
        self._calibrations: dict[tuple[Any, ...], Calibration] = {}  # by the layers
        self._findings: list[tuple[str, Assessment]] = []
        self._hidden = False
        self.preview, self.parameters = Preview(self.viewer, self.verb), Parameters()
        self.verdict = Verdict(lambda: self.preview.settled and not self.runner.busy)
        self._make_options()
        self._make_buttons()
        self._lay_out()
        for control in self.source, self.method, self.temporal, self.coupled, self.hot_pixels:
            control.changed.connect(self._measure)
        self.parameters.changed.connect(self._keep_edits)
        for value in self.strength, self.parameters, self.keep_type:
            value.changed.connect(self._values_changed)
        self._measure()

    def _make_options(self) -> None:
        self.method = choice(
            "Method", "Automatic is the fitted diffusion, which suits real noise best.", self._methods
        )
        self.strength, self.temporal, self.keep_type = strength_slider(), temporal_box(), keep_type_box()
        self.coupled = CheckBox(
            text="Share edges between channels",
            tooltip=tip("It helps channels that show the same structure, and can print one onto another."),
        )
        self.hot_pixels = CheckBox(
            text="Remove hot pixels",
            tooltip=tip("Replace single pixels that are far too bright or too dark."),
        )
        self.advice = Note()

    def _make_buttons(self) -> None:
        self.write_button = button(
            "Apply to a file…", "Write the result to disk block by block, and open it.", self._apply_to_files
        )
        self.save_button = button(
            "Save recipe…", "Store all values, to treat other images alike.", self._save_recipe
        )
        self.load_button = button(
            "Load recipe…", "Use stored values, and measure nothing.", self._load_recipe
        )
        self.command_button = button(
            "Copy command", "Copy the command that gives this result.", self._copy_command
        )
        self.methods_button = button(
            "Copy methods sentence",
            "Copy what a paper should say, with the works to cite.",
            self._copy_methods,
        )

    def _lay_out(self) -> None:
        self._method_row = labelled(self.method)
        basic = [self._method_row, labelled(self.strength), self.temporal, self.advice]
        advanced: list[Any] = [self.coupled, self.hot_pixels, self.keep_type, self.write_button]
        if self.model:
            basic.append(self.parameters.box)
        else:
            advanced.insert(0, self.parameters.box)
        scripts = row(self.save_button, self.load_button), row(self.python_button, self.command_button)
        self.advanced = folded("Advanced", *advanced)
        self.scripts = folded("Recipe and script", *scripts, self.methods_button)
        shown = group(*basic), self.preview.box, self.run_box, self.save_as_button, self.verdict.box
        self.arrange(*shown, self.advanced, self.scripts)

    def _methods(self, _: object) -> list[tuple[str, str]]:
        named = [(model.title, name) for name, model in MODELS.items() if self.model in (None, model)]
        automatic = [] if self.model else [("Automatic", "auto")]
        return automatic + named + [("Loaded recipe", _LOADED)] * bool(self._loaded)

    def subjects(self) -> list[Subject]:
        return self.source.subjects()

    def request(self, subject: Subject | None = None) -> Request:
        """The state of the controls, by default for the image that is previewed."""
        subject = subject or self.subject or self.subjects()[0]
        calibration = self._calibration(subject)
        dtype = "same" if self.keep_type.value or subject.layers[0].rgb else None
        return Request(calibration, round(self.strength.value, 6), calibration.edited, dtype)

    def _calibration(self, subject: Subject) -> Calibration:
        """The last of each image is kept, so that going back to a layer loses neither time nor edits."""
        method = self._loaded if self._loaded and self.method.value == _LOADED else self.method.value
        sequence, channels = applicable(subject.image)
        hot_pixels = self.hot_pixels.value and isinstance(method, str)  # a recipe brings its own choice
        new = Calibration(
            subject.image,
            method,
            sequence and self.temporal.value,
            channels and self.coupled.value,
            hot_pixels,
        )
        key, new.version = subject.layers, tuple(map(known, subject.layers))
        if key not in self._calibrations or self._calibrations[key].key != new.key:
            self._calibrations[key] = new
        self._calibrations[key].image = subject.image  # it may have moved
        return self._calibrations[key]

    def _keep_edits(self) -> None:
        self.request().calibration.edited = self.parameters.edited

    def _measure(self) -> None:
        self._forget()
        if self.source.layers and not self._hidden:
            with suppress(ValueError):  # the source says what is wrong
                self.subject = self.subjects()[0]
        self.temporal.visible, self.coupled.visible = (
            applicable(self.subject.image) if self.subject else (False, False)
        )
        self._method_row.visible = len(self.method.choices) > 1
        if self.subject:
            request = self.request()
            self.say(_MEASURING)
            self.measuring.start(
                lambda progress: (request.job(), request.calibration.would_gain_from_time), self._measured
            )
        else:
            self.say("" if self.source.layers else "Open an image, or try File > Open Sample.")

    def _forget(self) -> None:
        self.measuring.cancel()
        self.subject = None
        self.parameters.show(())
        self.preview.follow(None)
        self.verdict.show([])
        self.advice.say("")
        self._set_measured(False)

    def _set_measured(self, measured: bool) -> None:
        for each in self.save_button, self.python_button, self.command_button, self.methods_button:
            each.enabled = measured

    def _still_measuring(self, done: int, total: int) -> None:
        self.say(COMPILING if compiling() else _MEASURING)

    def _measured(self, _: object) -> None:
        calibration = self.request().calibration
        if self.status.value in (COMPILING, _MEASURING):
            self.say("")
        self.advice.say(_TRY_TIME * calibration.would_gain_from_time)
        self.hot_pixels.enabled = isinstance(calibration.method, str)
        self.parameters.show(calibration.recipe().settings, calibration.edited)
        self._set_measured(True)
        self._values_changed()

    def _measuring_failed(self, error: Exception) -> None:
        self.say(notify(error))

    def _values_changed(self) -> None:
        with notifying():
            if self._update_preview():
                self.verdict.foresee(self.request())

    def _update_preview(self) -> bool:
        """Whether there is something to preview."""
        if not (self.subject and self.parameters.fields):
            return False
        request, results = self.request(), tuple(self.results(self.subject.layers))
        applied = bool(results) and request.gave(Subject.of(*results).image)
        self.preview.follow(Scene(self.subject, request.job(), results, applied))
        return True

    def results_changed(self) -> None:
        super().results_changed()
        present = set(self.viewer.layers)
        self._calibrations = {key: each for key, each in self._calibrations.items() if present >= set(key)}
        scene = self.preview.scene
        if (
            scene
            and scene.subject is self.subject
            and scene.results != tuple(self.results(scene.subject.layers))
        ):
            self._update_preview()

    def apply(self) -> None:
        steps, total = [], 0
        for subject in self.subjects():
            size = math.prod(subject.image.shape) * self.request(subject).result_type.itemsize
            if fits_in_memory(total + size):
                steps.append(self.step_for(subject, self.task(subject)))
                total += size
            elif step := self._writing(subject, f"The result takes {size / 1e9:,.1f} GB: write it to disk"):
                steps.append(step)
            else:
                return
        self._findings = []
        self.launch(steps)

    def _apply_to_files(self) -> None:
        steps = []
        for subject in self.subjects():
            if not (step := self._writing(subject, "Write the result")):
                return
            steps.append(step)
        self._findings = []
        self.launch(steps)

    def task(self, subject: Subject) -> Task:
        request, image = self.request(subject), subject.image

        def denoise(progress: Progress) -> Outcome:
            return _outcome(request, derived(image, compute(request.job(), image.pixels, progress=progress)))

        return denoise

    def _writing(self, subject: Subject, title: str) -> Step | None:
        stem = folder_of(subject) / f"{file_stem(subject.name)}_{self.verb}"
        formats = formats_for(subject.image, "OME-Zarr")
        if not (path := dialogs.image_to_write(self.native, title, stem, formats)):
            return None
        return self.step_for(
            subject, partial(_written, self.request(subject), path, path.exists()), resumable=True
        )

    def layers(self, result: Any, subject: Subject) -> list[Any]:
        alone = set(subject.layers) == set(self.source.layers)
        self._findings.append(("" if alone else subject.name, result.assessment))
        self.verdict.show(self._findings)
        return super().layers(result.image, subject)

    def call(self, subject: Subject) -> script.Call:
        return command.denoise_call(self.request(subject))

    def _save_recipe(self, subject: Subject | None = None) -> Path | None:
        subject = subject or self.subjects()[0]
        recipe = self.request(subject).recipe()
        if path := dialogs.recipe_to_save(self.native, subject.name):
            recipe.save(path)
            self.say(f"Saved {path.name}.")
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

    def _copy_command(self) -> None:
        commands = []
        for subject in self.subjects():
            request = self.request(subject)
            words = command.command_words(subject, request)
            if not request.automatic:
                if not (recipe_file := self._save_recipe(subject)):
                    return
                words += ["--recipe", str(recipe_file)]
            commands.append(words)
        advice = " Replace INPUT with the image's file." * any(command.NO_FILE in words for words in commands)
        self.copy("\n".join(map(command.command_line, commands)), f"Copied the command.{advice}")

    def _copy_methods(self) -> None:
        self.copy(methods_sentence(self.request().recipe()), "Copied the methods sentence.")

    def dock_shown(self, visible: bool) -> None:
        """A hidden widget does not measure each layer that is selected."""
        super().dock_shown(visible)
        self.preview.wake(visible)
        self._hidden = not visible
        if visible and self.subject is None:
            self._measure()

    def shut_down(self) -> None:
        super().shut_down()
        self.measuring.cancel()
        self.verdict.close()
        self.preview.close()

    def undocked(self) -> None:
        self.preview.remove_layer()
        super().undocked()


def _outcome(request: Request, result: Image) -> Outcome:
    image, recipe = request.calibration.image, request.recipe()
    found = or_excuse(lambda: assessment(image.pixels, result.pixels, recipe, image.channel_names))
    return Outcome(replace(result, recipe=recipe.to_dict()), found)


def _written(request: Request, path: Path, overwrite: bool, progress: Progress) -> Outcome:
    image = request.calibration.image
    stored = process(
        image, path, request.recipe(), overwrite=overwrite, dtype=request.dtype, progress=progress
    )
    pixels, *levels = (
        level if stored.axes == image.axes else Rearranged(level, stored.axes, image.axes)
        for level in (stored.pixels, *stored.levels)
    )
    result = derived(image, pixels, levels=tuple(levels))
    return _outcome(request, replace(result, files=result.files + stored.files))


class TensorTVDenoise(Denoise):
    model = TensorTV


class BeltramiDenoise(Denoise):
    model = GeneralizedBeltrami


class TraceDenoise(Denoise):
    model = TracePDE
