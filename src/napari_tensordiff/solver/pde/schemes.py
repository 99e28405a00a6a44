"""How each form of equation advances a canvas by one stage."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ...kernels.pde.formula import ONE, Formula, volume
from ...kernels.simd import Floats
from ...models import Astrom
from .canvas import Canvas
from .schedule import Schedule, Stage


def _tensor(schedule: Schedule, stage: Stage) -> tuple[Formula, tuple[float, ...], float, float]:
    return schedule.model.formula, schedule.model.constants(), stage.rho, stage.outer_rho


def _divergence(canvas: Canvas, guide: Floats, gains: Floats, schedule: Schedule, stage: Stage) -> None:
    canvas.sweep(guide, gains, *_tensor(schedule, stage), steps=schedule.steps(stage))


def _trace(
    canvas: Canvas, guide: Floats, gains: Floats, schedule: Schedule, stage: Stage, gaussian: bool
) -> None:
    canvas.sweep(guide, gains, *_tensor(schedule, stage))
    canvas.trace_steps(schedule.steps(stage), gaussian)


def _per_volume(value: Any, spectrum: Any) -> Any:
    return ONE / volume(spectrum)


def _laplace_beltrami(canvas: Canvas, guide: Floats, gains: Floats, schedule: Schedule, stage: Stage) -> None:
    """The divergence form, divided by the area element."""
    guide = guide.copy()
    canvas.sweep(guide, gains, _per_volume, (), stage.rho)
    factor = canvas.components()[0] * np.float32(schedule.spacing[0] ** 2)
    for taus in schedule.steps(stage).T:
        before = canvas.pixels.copy()
        canvas.sweep(guide, gains, *_tensor(schedule, stage), steps=taus[:, None].copy())
        canvas.pixels[...] = before + factor * (canvas.pixels - before)
        canvas.touch()


def _astrom(canvas: Canvas, guide: Floats, gains: Floats, schedule: Schedule, stage: Stage) -> None:
    """Each opponent colour has a tensor of its own; other channels share one."""
    model, steps, index = cast(Astrom, schedule.model), schedule.steps(stage), np.arange(len(gains))
    guide = guide.copy()
    for group in index if schedule.opponent else [0]:
        members = (index == group) | (not schedule.opponent)
        own_gains, own_steps = gains.copy(), steps * members[:, None]
        own_gains[:, 0] *= members / model.threshold(chroma=group in (1, 2))
        canvas.sweep(guide, own_gains, *_tensor(schedule, stage))
        canvas.sweep(guide, own_gains, model.pointwise_weight, (), 0.0, steps=own_steps)
        canvas.nonnegative_steps(own_steps)


#: By a model's `form`.
SCHEMES: dict[str, Callable[[Canvas, Floats, Floats, Schedule, Stage], None]] = {
    "divergence": _divergence,
    "differences": partial(_trace, gaussian=False),
    "gaussian": partial(_trace, gaussian=True),
    "laplace-beltrami": _laplace_beltrami,
    "astrom": _astrom,
}
