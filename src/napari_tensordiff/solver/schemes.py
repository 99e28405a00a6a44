"""How each form of equation advances a canvas by one stage."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..kernels.formula import ONE, Formula, volume
from ..kernels.simd import Floats
from ..models import Astrom
from .canvas import Canvas

if TYPE_CHECKING:
    from .diffusion import Diffusion, Stage


def _tensor(diffusion: Diffusion, stage: Stage) -> tuple[Formula, tuple[float, ...], float, float]:
    return diffusion.model.formula, diffusion.model.constants(), stage.rho, stage.outer_rho


def _divergence(canvas: Canvas, guide: Floats, gains: Floats, diffusion: Diffusion, stage: Stage) -> None:
    canvas.sweep(guide, gains, *_tensor(diffusion, stage), steps=diffusion.steps(stage))


def _trace(
    canvas: Canvas, guide: Floats, gains: Floats, diffusion: Diffusion, stage: Stage, gaussian: bool
) -> None:
    canvas.sweep(guide, gains, *_tensor(diffusion, stage))
    canvas.trace_steps(diffusion.steps(stage), gaussian)


def _per_volume(value: Any, spectrum: Any) -> Any:
    return ONE / volume(spectrum)


def _laplace_beltrami(
    canvas: Canvas, guide: Floats, gains: Floats, diffusion: Diffusion, stage: Stage
) -> None:
    """The divergence form, divided by the area element."""
    guide = guide.copy()
    canvas.sweep(guide, gains, _per_volume, (), stage.rho)
    factor = canvas.components()[0] * np.float32(diffusion.spacing[0] ** 2)
    for taus in diffusion.steps(stage).T:
        before = canvas.pixels.copy()
        canvas.sweep(guide, gains, *_tensor(diffusion, stage), steps=taus[:, None].copy())
        canvas.pixels[...] = before + factor * (canvas.pixels - before)
        canvas.touch()


def _astrom(canvas: Canvas, guide: Floats, gains: Floats, diffusion: Diffusion, stage: Stage) -> None:
    """Each opponent colour has a tensor of its own; other channels share one."""
    model, steps, index = cast(Astrom, diffusion.model), diffusion.steps(stage), np.arange(len(gains))
    guide = guide.copy()
    for group in index if diffusion.opponent else [0]:
        members = (index == group) | (not diffusion.opponent)
        own_gains, own_steps = gains.copy(), steps * members[:, None]
        own_gains[:, 0] *= members / model.threshold(chroma=group in (1, 2))
        canvas.sweep(guide, own_gains, *_tensor(diffusion, stage))
        canvas.sweep(guide, own_gains, model.pointwise_weight, (), 0.0, steps=own_steps)
        canvas.nonnegative_steps(own_steps)


#: By a model's `form`.
SCHEMES: dict[str, Callable[[Canvas, Floats, Floats, Diffusion, Stage], None]] = {
    "divergence": _divergence,
    "differences": partial(_trace, gaussian=False),
    "gaussian": partial(_trace, gaussian=True),
    "laplace-beltrami": _laplace_beltrami,
    "astrom": _astrom,
}
