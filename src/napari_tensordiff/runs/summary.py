"""The plan of a stored run, for people to read."""

import math
from functools import partial

from ..backend.filtering import Filtering
from ..io.image import dimensions
from .budget import format_size
from .cropped import Cropped
from .stored import StoredRun

#: The size of the tile that is timed. If that takes less than so many seconds, one of the second size is
#: timed, which is more like the run's.
_TIMED_PIXELS, _QUICK, _MORE_PIXELS = 700_000, 0.25, 3_000_000

#: A tile that takes more seconds than this is timed only once.
_SLOW = 2.0

#: In seconds, as is usual: to start and to calibrate, and to pack and store a byte with its pyramid.
_STARTING, _WRITING = 1.5, 8e-9


def summary(run: StoredRun, total: float = 1) -> str:
    """Describe a run's plan without reading a pixel. The time is scaled up from that of a tile of noise.

    Of an experiment, `run` is that of the largest image, and `total` the size of all in units of it.
    """
    planner, layout = run.planner, run.job.layout
    job = run.job.whole if isinstance(run.job, Cropped) else run.job
    assert isinstance(job, Filtering)
    plan, resources = planner.best(), planner.resources
    workers, rounds = planner.workers(plan), len(planner.rounds(plan))
    run.pool.call(job.warm_up)
    if (pace := _pace(run, job, _TIMED_PIXELS)) * _TIMED_PIXELS < _QUICK:
        pace = min(pace, _pace(run, job, _MORE_PIXELS))
    writing = _WRITING * planner.result_bytes() / (resources.slots or workers)
    seconds = _STARTING + total * (planner.duration(plan) / planner.copies * pace + writing)
    between = f", and {format_size(planner.between_bytes(plan))} between rounds" * (rounds > 1)
    rows = {
        "image": f"{layout.axes} {dimensions(layout.shape)}"
        + f", the largest of {planner.copies:,}" * (planner.copies > 1),
        "blocks": f"{planner.blocks(plan):,} of {dimensions(plan.block)}, in {rounds} round(s)",
        "halo": dimensions(planner.halo(plan)),
        "overhead": f"{planner.overhead(plan):.2f} pixels computed for each one kept",
        "workers": f"{resources.slots or workers} block(s) at once, {planner.threads(plan)} thread(s) each",
        "memory": f"{format_size(planner.memory(plan, workers))} of {format_size(resources.memory)}",
        "disk": f"{format_size(total * planner.result_bytes())} before compression{between}",
        "time": f"about {_duration(seconds)}",
    }
    return "\n".join(f"{label + ':':<12}{text}" for label, text in rows.items())


def _pace(run: StoredRun, job: Filtering, pixels: int) -> float:
    """Time a tile of noise, and return the seconds for a pixel.

    The first tile of a shape also loads kernels and records plans, which a long run hardly feels. So unless
    it is slow, it is timed again.
    """
    rehearse = partial(job.rehearse, pixels)
    pace = run.pool.call(rehearse)
    return pace if pace * pixels > _SLOW else min(pace, run.pool.call(rehearse))


def _duration(seconds: float) -> str:
    if seconds > 5400:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 60:.0f} min" if seconds > 120 else f"{math.ceil(seconds)} s"
