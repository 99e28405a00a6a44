"""One pass over a block that computes the diffusion tensor and takes several steps with it.

The stages follow each other at a distance of a few planes, so the tensor field never exists as a whole
and each pixel comes from main memory once.
"""

from collections.abc import Callable
from typing import Any

from ..compile import kernel
from ..simd import Floats, call, row
from .divergence import step2, step3
from .products import products2, products3
from .smoothing import Smoother, inlet, lag, pull, push
from .spectrum import assemble2, assemble3, split2, split3

#: Rows of `work`: a structure tensor, then its spectrum and projectors.
WORK_ROWS = 6 + 16


def _sweep(ndim: int) -> Callable[..., Any]:
    def sweep(
        block: Floats,
        guide: Floats,
        width: int,
        gains: Floats,
        inner: Smoother,
        weights: int,
        parameters: Floats,
        outer: Smoother,
        work: Floats,
        field: Floats,
        steps: Floats,
        pending: Floats,
        holes: bool,
    ) -> None:
        """Take `steps[channel]` on `block` with the tensor of `guide`, which may be the same array.

        `weights` is the address of the model's row function. `field` is a ring of planes of the
        diffusion tensor; with one for each plane of cells, it holds the whole field afterwards.
        """
        planes, rows, n = block.shape[1] + 1, field.shape[1], field.shape[3]
        structure, spectrum = row(work, (0, 0)), row(work, (6, 0))
        for front in range(planes + lag(inner) + lag(outer) + steps.shape[1]):
            if front < planes:
                for line in range(rows):
                    products = products2 if ndim == 2 else products3
                    products(guide, gains, front, line, inlet(inner, front, line), n)
                    push(inner, front, line)
            plane = front - lag(inner)
            if 0 <= plane < planes:
                for line in range(rows):
                    pull(inner, plane, line, structure)
                    split = split2 if ndim == 2 else split3
                    split(structure, spectrum, n)
                    call(weights, spectrum, n, row(parameters, (0,)))
                    assemble = assemble2 if ndim == 2 else assemble3
                    assemble(spectrum, n, inlet(outer, plane, line))
                    push(outer, plane, line)
            plane -= lag(outer)
            if 0 <= plane < planes:
                for line in range(rows):
                    pull(outer, plane, line, row(field, (plane % len(field), line, 0, 0)))
            for s in range(steps.shape[1]):
                for channel in range(len(block)):
                    if 0 <= plane - s < planes and steps[channel, s] != 0:
                        tensor, tau = field[(plane - s) % len(field)], steps[channel, s]
                        step = step2 if ndim == 2 else step3
                        step(block, channel, plane - s, tensor, pending[channel, s], tau, width, holes)

    sweep.__qualname__ += str(ndim)
    return kernel(sweep)


SWEEPS = {2: _sweep(2), 3: _sweep(3)}
