"""Plans: work on small images that is recorded once, and then repeated without the interpreter lock.

A frame of a film takes hundreds of calls to kernels and to NumPy. Between them Python holds its lock, and no
other thread gets on. A function under `planned` runs as it is written at first. When it keeps meeting arrays
of the same shapes, it is run on stand-ins that note each call, and from then on one kernel makes those calls.
They go to the same compiled code, so the results are the same to the last bit.

Such a function takes float32 arrays, leaves them unchanged unless they are `InPlace`, and returns new ones.
It may
- call kernels that return nothing, NumPy's ufuncs and `np.where`, and take sums, means, minima and maxima,
- slice, reshape, assign and copy,
- get its memory from `empty`, `zeros` and the other functions here,
- depend on its arrays' values only through `only_if` and `number`.
Any other array that it uses is a constant.
"""

from .arrays import borrowed, contiguous, empty, number, only_if, padded, stacked, zeros
from .planning import LARGEST_PLANNED, InPlace, forget_plans, planned
from .scratch import keep_scratch

__all__ = [
    "LARGEST_PLANNED",
    "InPlace",
    "borrowed",
    "contiguous",
    "empty",
    "forget_plans",
    "keep_scratch",
    "number",
    "only_if",
    "padded",
    "planned",
    "stacked",
    "zeros",
]
