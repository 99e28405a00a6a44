"""Plan the stages and time steps of a named PDE. The plan depends on no pixel, so all blocks share it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...kernels.pde.smoothing import radius, widths
from ...models import Model
from .fidelity import NO_FIDELITY, Fidelity
from .step_sizes import equal_steps, fast_cycle, stable_step

#: A run that needs more steps is refused; it would not end in useful time.
MAX_STEPS = 1_000_000

#: `denoise` computes the tensor six times, and keeps it for these shares of the time. It changes fastest at
#: first.
_CYCLES = np.arange(1, 7) / 21

#: The longest cycle, in stable steps. Longer ones lose too many digits.
_LONGEST_CYCLE = 400


class Channel(NamedTuple):
    """How one of the coupled channels enters the structure tensor, and how fast it diffuses.

    It enters the tensor with the weight gain / (1 + max(slope × (level − offset), 0)), where level is
    the local intensity of the channel numbered `source`.
    """

    gain: float = 1.0
    speed: float = 1.0
    slope: float = 0.0
    offset: float = 0.0
    source: int = 0
    centre: float = 0.0  #: a typical intensity, taken off to keep float32's digits for the detail


class Stage(NamedTuple):
    """One evaluation of the tensor, and the time for which it is used."""

    duration: float  #: time × the diffusivity that a weight of 1 stands for
    contrast: float
    rho: float
    outer_rho: float
    blur: float


@dataclass(frozen=True)
class Schedule:
    """The stages in which a PDE is solved, and how each channel takes part."""

    model: Model
    stages: tuple[Stage, ...]
    spacing: tuple[float, ...]
    channels: tuple[Channel, ...]
    #: Whether the first three channels are RGB, to be diffused in opponent colours.
    opponent: bool = False
    #: Whether a stage is a cycle of long steps, as opposed to a single short one.
    fast: bool = False
    #: Whether the contrast is a small part of the range, so that only faint changes spread freely.
    faint: bool = False
    fidelity: Fidelity = NO_FIDELITY

    @classmethod
    def plan(
        cls,
        model: Model,
        time: float,
        spacing: tuple[float, ...],
        channels: tuple[Channel, ...],
        *,
        opponent: bool = False,
        fast: bool = False,
    ) -> Self:
        """Cut the `time` of a model into stages: single stable steps, or with `fast` a few long cycles."""
        if len(spacing) > 3:
            raise ValueError(
                "a PDE spans at most three axes, so temporal=True is for 2-D sequences; leave it off, or "
                "calibrate denoise on the sequence with temporal=True"
            )
        model = model.fitted(len(spacing), opponent)
        duration = time / model.scale**model.degree
        limit = stable_step(model.form, model.bound, spacing) / max(max(c.speed for c in channels), 1)
        if duration > MAX_STEPS * limit:
            raise ValueError(
                f"time={time:g} needs {duration / limit:.3g} steps with this model, and the limit is "
                f"{MAX_STEPS:,}; shorten the time" + f" or raise {model.intensity}" * (model.degree > 0)
            )
        phases, stages = model.phases(), []
        for phase in phases:
            for share in _CYCLES if fast and len(phases) == 1 else [1.0]:
                parts = equal_steps(duration * phase.share * share, limit * (_LONGEST_CYCLE if fast else 1))
                rho = model.rho * phase.rho
                scales = model.scale * phase.contrast, rho, rho * model.outer_rho * phase.outer, phase.blur
                stages += [Stage(float(part), *scales) for part in parts[:1]] * len(parts)
        return cls(model, tuple(stages), spacing, channels, opponent, fast)

    def steps(self, stage: Stage) -> np.ndarray:
        """The step sizes of a stage, as (channel, step). Slower channels end in zeros."""
        limit = stable_step(self.model.form, self.model.bound, self.spacing)
        cycle = equal_steps
        if self.fast and self.model.form == "divergence":
            cycle, limit = fast_cycle, 1.9 * limit
        elif self.fast and self.model.form == "differences":
            limit *= 1.5  # the theory of fast cycles needs a symmetric operator, which this is not
        rows = [cycle(stage.duration * channel.speed, limit) for channel in self.channels]
        steps = np.zeros((len(rows), max(map(len, rows))), np.float32)
        for target, row in zip(steps, rows, strict=True):
            target[: len(row)] = row
        return steps

    def blur_passes(self, stage: Stage) -> int:
        """How often the three-point filter runs before the gradient is taken."""
        return math.ceil(2 * abs(stage.blur) - 1e-9)

    def reach(self) -> tuple[int, ...]:
        """For each axis, the distance beyond which a pixel has no influence at all."""
        reach = np.zeros(len(self.spacing), int)
        for stage in set(self.stages):
            moves = self.steps(stage).shape[1] * (2 if self.model.form in ("gaussian", "astrom") else 1)
            # The window from cells to pixels is up to one wider than that between cells.
            moves += self.blur_passes(stage) + (self.model.form != "divergence")
            windows = [[radius(w) for w in widths(rho, self.spacing)] for rho in (stage.rho, stage.outer_rho)]
            reach += self.stages.count(stage) * (moves + np.sum(windows, axis=0))
        return tuple(reach.tolist())

    def halo(self) -> tuple[int, ...]:
        """For each axis, the distance beyond which influence stays below 1e-4 of the range.

        Influence spreads like a Gaussian: directly by diffusion, and through the tensor's window. A
        step of the full range that diffuses freely is down to 1e-5 after 6.2 √(time × diffusivity).
        """
        if not self.stages:
            return (0,) * len(self.spacing)
        spread = sum(stage.duration for stage in self.stages) * self.model.bound
        spread *= max(channel.speed for channel in self.channels)
        if self.fidelity.weight and self.fidelity.exponent == 2:  # it then decays exponentially
            spread = min(
                spread, 4 * self.model.bound / (self.fidelity.weight * self.model.scale**self.model.degree)
            )
        window = max(math.hypot(stage.rho, math.sqrt(abs(stage.blur))) for stage in self.stages)
        length = math.hypot(
            (4.2 if self.faint else 6.2) * math.sqrt(spread), self.model.window_reach * window
        )
        return tuple(
            min(math.ceil(length / h + 1.5), most) for h, most in zip(self.spacing, self.reach(), strict=True)
        )
