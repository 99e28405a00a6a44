"""When a function is recorded, where its arrays then lie, and how it is run again."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial, wraps
from operator import itemgetter
from typing import Any, cast

import numpy as np

from ...kernels.compile import calls
from ...kernels.replay import replay
from .recording import Buffer, Recorder, StandIn
from .scratch import LINE, drop_plan_scratch, plan_scratch
from .ufuncs import NoLoopError

#: A function is recorded after this many calls with the same shapes. Recording costs as much as a few save.
#: By then its kernels are compiled, and whatever it caches is there.
_PLAIN_CALLS = 2

#: With an array of more values than this, Python's share is too small to need a plan.
LARGEST_PLANNED = 2_600_000

#: How many plans, and counts of calls, are kept.
_KEPT = 256

_NESTS = tuple, list

_known: dict[Any, int | _Plan | None] = {}
_lock = threading.Lock()


class InPlace:
    """An argument in aligned float32 that is used where it lies, with its strides. It may be written."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array


class _Thread(threading.local):
    within = False  #: whether it is running a planned function as it is written


_thread = _Thread()


def forget_plans() -> None:
    """Drop all plans, as is needed if one of their constants has changed."""
    with _lock:
        _known.clear()


def planned[Function: Callable[..., Any]](function: Function) -> Function:
    """Record a function's calls once its arrays keep their shapes, and then repeat them without Python.

    Arrays may come in lists and named tuples. All other arguments are fixed, and hashable. The package's
    docstring lists what the function may do.
    """

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if _thread.within:
            return function(*arguments)
        arrays: list[np.ndarray] = []
        key = function, _described(arguments, arrays)
        if type(plan := _known.get(key)) is _Plan:
            return plan.run(arrays)
        _thread.within = True
        drop_plan_scratch()
        try:
            if _is_due(key):
                with suppress(NoLoopError):
                    _known[key] = plan = _Plan(function, arguments, arrays)
                    return plan.run(arrays)
            result = function(*_rebuilt(arguments, iter(arrays)))
        finally:
            _thread.within = False
        if max(array.size for array in arrays) <= LARGEST_PLANNED:
            _count(key)
        return result

    return cast(Function, run)


def _count(key: Any) -> None:
    with _lock:
        if isinstance(count := _known.get(key, 0), int):
            _known[key] = count + 1
        for old in list(_known)[: _KEPT // 4] if len(_known) > _KEPT else ():
            del _known[old]


def _is_due(key: Any) -> bool:
    """Whether this thread is to record a function now. Others go on without the plan until it is there."""
    with _lock:
        if due := isinstance(count := _known.get(key), int) and count >= _PLAIN_CALLS:
            _known[key] = None
        return due


def _described(items: Sequence[Any], arrays: list[np.ndarray]) -> tuple[Any, ...]:
    """Return a key of all that a plan depends on among some arguments, and collect their arrays."""
    parts: list[Any] = []
    for item in items:
        if isinstance(item, np.ndarray):
            arrays.append(np.ascontiguousarray(item, np.float32))
            parts.append(item.shape)
        elif isinstance(item, InPlace):
            arrays.append(item.array)
            parts.append((item.array.shape, item.array.strides))
        elif isinstance(item, _NESTS) and type(item) is not tuple:
            parts.append(_described(item, arrays))
        else:
            parts.append(item)
    return tuple(parts)


def _rebuilt(item: Any, arrays: Iterator[np.ndarray]) -> Any:
    """Copy nested lists and tuples, with other arrays in place of theirs."""
    if isinstance(item, np.ndarray | InPlace):
        return next(arrays)
    if not isinstance(item, _NESTS):
        return item
    parts = [_rebuilt(each, arrays) for each in item]
    return tuple.__new__(type(item), parts) if isinstance(item, tuple) else parts


def _builder(item: Any, numbers: Iterator[int]) -> Callable[[list[np.ndarray]], Any]:
    """Return a function that nests a list of arrays as `item` is nested. It is quicker than `_rebuilt`."""
    if isinstance(item, np.ndarray):
        return itemgetter(next(numbers))
    if next(_arrays_in(item), None) is None:
        return lambda arrays: item
    parts, kind = [_builder(each, numbers) for each in item], type(item)
    make: Any = partial(tuple.__new__, kind) if isinstance(item, tuple) else list
    return lambda arrays: make([part(arrays) for part in parts])


def _arrays_in(item: Any) -> Iterator[Any]:
    if isinstance(item, np.ndarray):
        yield item
    elif isinstance(item, _NESTS):
        for each in item:
            yield from _arrays_in(each)


def _lines(size: int) -> int:
    return -(-size // LINE) * LINE


def _packed(buffers: Iterable[Buffer], start: int) -> dict[Buffer, int]:
    """Give each buffer the first offset that is free from its first use to its last."""
    taken: list[tuple[int, int, int]] = []
    offsets = {}
    for buffer in sorted(buffers, key=lambda each: each.uses[0][1]):
        at, size = start, _lines(buffer.size)
        taken = sorted(each for each in taken if each[2] >= buffer.uses[0][1])
        for begin, end, _ in taken:
            if at + size <= begin:
                break
            at = end
        taken.append((at, at + size, buffer.uses[-1][1]))
        offsets[buffer] = at
    return offsets


class _Plan:
    """A function's recorded calls. They point into scratch, a new array of results, and the arguments."""

    def __init__(self, function: Callable[..., Any], arguments: Any, arrays: list[np.ndarray]) -> None:
        recorder = Recorder()
        given = list(map(recorder.stand_in, arrays))
        calls.recorder = recorder
        try:
            result = function(*_rebuilt(arguments, iter(given)))
        finally:
            calls.recorder = None
        homes = {each.buffer: (2 + k, 0) for k, each in enumerate(given)}
        self._views, self._result_bytes = [], 0
        for each in _arrays_in(result):
            if not isinstance(each, StandIn) or homes.get(each.buffer, (1, 0))[0] != 1:
                raise TypeError(f"{function.__name__} must return new arrays")
            if each.buffer not in homes:
                homes[each.buffer] = 1, self._result_bytes
                self._result_bytes += _lines(each.buffer.size)
            self._views.append((each.shape, each.dtype, homes[each.buffer][1] + each.offset, each.strides))
        self._build = _builder(result, iter(range(len(self._views))))

        self._words, self._constants = np.array(recorder.words, np.intp), recorder.constants
        passing = [buffer for buffer in recorder.buffers if buffer.uses and buffer not in homes]
        offsets = _packed(passing, _lines(self._words.nbytes))
        self._scratch_bytes = max([self._words.nbytes, *(at + each.size for each, at in offsets.items())])
        self._owners = np.full(len(self._words), -1, np.intp)
        self._owners[recorder.own] = 0
        for buffer, (owner, at) in (homes | {each: (0, at) for each, at in offsets.items()}).items():
            words = [word for word, _ in buffer.uses]
            self._owners[words] = owner
            self._words[words] += at

    def run(self, arrays: list[np.ndarray]) -> Any:
        scratch, results = plan_scratch(self._scratch_bytes), np.empty(self._result_bytes, np.uint8)
        replay(self._words, self._owners, np.array([id(scratch), id(results), *map(id, arrays)], np.intp))
        views = [np.ndarray(shape, dtype, results, at, strides) for shape, dtype, at, strides in self._views]
        return self._build(views)
