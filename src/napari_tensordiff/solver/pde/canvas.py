"""An image in the memory layout of the PDE kernels, with a method for each kind of step."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.pde.block import FIRST, mirror_ghosts, new_block, pixels
from ...kernels.pde.blur import blur
from ...kernels.pde.nonnegative import link_table, nonnegative_step
from ...kernels.pde.smoothing import COMPONENTS, new_smoother, widths
from ...kernels.pde.sweep import SWEEPS, WORK_ROWS
from ...kernels.pde.trace import difference_table, gaussian_table, trace_step
from ...kernels.pde.weights import compile_weights
from ...kernels.simd import Floats, aligned_zeros, whole_vectors


class Canvas:
    """Channels of a 2-D or 3-D image. Write to `pixels`, then call `touch`. NaN marks a hole."""

    def __init__(self, channels: int, shape: tuple[int, ...], spacing: tuple[float, ...]) -> None:
        self.shape, self.spacing = shape, spacing
        self.block = new_block(channels, shape)
        #: Set to False for an image without holes, which is a little faster.
        self.holes = True

    @property
    def pixels(self) -> Floats:
        """A `(channel, *shape)` view. Ask again after a step: it may have moved."""
        return pixels(self.block, self.shape)

    def touch(self) -> None:
        """Refresh the mirrored columns beside the image, after its pixels were written."""
        mirror_ghosts(self.block, self.shape[-1])

    @cached_property
    def spare(self) -> Floats:
        """A second block, for the guide and for steps that cannot work in place."""
        return new_block(len(self.block), self.shape)

    @cached_property
    def field(self) -> Floats:
        """A tensor for each pixel, divided by the spacings, as (plane, row, component, column)."""
        return self._tensor_planes(self.shape[0] + 1)

    def components(self) -> Floats:
        """The `(component, *shape)` view of `field`."""
        view = np.moveaxis(self.field, 2, 0)[:, : self.shape[0], ..., : self.shape[-1]]
        return view[:, :, :-1] if len(self.shape) == 3 else view[:, :, 0]

    def _tensor_planes(self, count: int) -> Floats:
        rows = self.shape[1] + 1 if len(self.shape) == 3 else 1
        return aligned_zeros(count, rows, len(COMPONENTS[len(self.shape)]), whole_vectors(self.shape[-1] + 1))

    def blurred(self, variance: float, passes: int) -> Floats:
        """Return the block after `passes` of a three-point blur of this total variance. The image stays."""
        source, scratch = self.block, aligned_zeros(self.block.shape[-1])
        for k in range(passes):
            amounts = [variance * width**2 / (2 * passes) for width in widths(1, self.spacing)]
            if len(amounts) == 2:
                amounts.insert(1, 0)
            target = self.spare if (passes - k) % 2 else new_block(len(source), self.shape)
            blur(source, target, self.shape[-1], np.array(amounts, np.float32), scratch)
            source = target
        return source

    def sweep(
        self,
        guide: Floats,
        gains: Floats,
        weight: Callable[..., Any],
        constants: tuple[float, ...],
        rho: float,
        outer_rho: float = 0.0,
        steps: Floats | None = None,
    ) -> None:
        """Compute the diffusion tensor of `guide`, and take `steps` of the divergence form with it.

        Without steps the tensor is left in `field`.
        """
        ndim = len(self.shape)
        inner = new_smoother(self.shape, rho, self.spacing, to_pixels=steps is None)
        outer = new_smoother(self.shape, outer_rho, self.spacing)
        if steps is None:
            field, steps = self.field, np.zeros((len(self.block), 0), np.float32)
        else:
            field = self._tensor_planes(max(steps.shape[1], 1))
        _, rows, _, columns = field.shape
        SWEEPS[ndim](
            self.block,
            guide,
            self.shape[-1],
            gains,
            inner,
            compile_weights(weight, ndim).address,
            np.array([*constants, 0], np.float32),
            outer,
            aligned_zeros(WORK_ROWS, columns),
            field,
            steps,
            aligned_zeros(*steps.shape, rows + 2, columns),
            self.holes,
        )

    def trace_steps(self, steps: Floats, gaussian: bool = False) -> None:
        """Take `steps`, given as (channel, step), of trace(T H) with the tensor in `field`."""
        table = (gaussian_table if gaussian else difference_table)(len(self.shape))
        offsets = np.empty((len(table), 2), np.intp)
        for taus in steps.T:
            trace_step(
                self.block, self.spare, self.shape[-1], self.field, taus.copy(), table, offsets, gaussian
            )
            self.block, self.spare = self.spare, self.block
            self.touch()

    def nonnegative_steps(self, steps: Floats) -> None:
        """Take `steps` of div(D ∇u) with the tensor in `field`, by the scheme that never overshoots."""
        width, links = self.shape[-1], link_table(len(self.shape))
        for taus in steps.T:
            self.block[..., [FIRST - 1, FIRST + width]] = np.nan
            nonnegative_step(self.block, self.spare, width, self.field, taus.copy(), links)
            self.block, self.spare = self.spare, self.block
        self.touch()
