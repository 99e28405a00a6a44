"""The cores and the memory that this process may use.

Linux limits a control group by the tightest of its ancestors, and SLURM sets its limits on a group above
the process's own. Dask looks at one level only.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def usable_cores() -> int:
    """The least of the machine's cores, the process's affinity and its groups' quotas."""
    counts = [os.cpu_count() or 1]
    with suppress(AttributeError, psutil.Error):  # macOS has no affinity
        counts.append(len(psutil.Process().cpu_affinity()))
    for group in _groups("cpu"):
        quota = _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def usable_memory() -> int:
    """The least of the machine's memory and the limits of the process's groups, in bytes."""
    limits = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        limits += _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits)


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive numbers in some files. No limit is written as "max" or -1."""
    words = " ".join(_text(folder / name) for name in names).split()
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of its visible ancestors, in both versions of cgroups."""
    own = {}
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(_PROCESS / "cgroup"), re.MULTILINE):
        if not names or controller in names.split(","):
            own["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, point, kind, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.MULTILINE):
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            group, root = own[kind], _unescaped(root)
            # A container has its own group mounted as the root.
            below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(_unescaped(point), part) for part in (below, *below.parents))


def _unescaped(path: str) -> str:
    """The table of mounts gives spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
