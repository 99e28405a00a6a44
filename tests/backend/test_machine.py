"""Limits as containers and batch systems set them, in a made-up /proc and /sys."""

import os
import sys
from types import SimpleNamespace

import psutil
import pytest

from napari_tensordiff.backend import machine
from napari_tensordiff.backend.threads import worker_count
from napari_tensordiff.runs.budget import default_budget

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")

GB = 10**9
UNIFIED = "30 20 0:26 / {}/unified rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
SEPARATE = (
    "31 20 0:27 {root} {{0}}/memory rw - cgroup cgroup rw,memory\n"
    "32 20 0:28 {root} {{0}}/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "33 20 0:29 {root} {{0}}/cpuset rw - cgroup cgroup rw,cpuset"
)


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """Makes a machine of 512 GB and 64 cores, of which the process may use 48, and gives its defaults."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=512 * GB))
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda self: list(range(48)), raising=False)

    def make(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(
            mounts.format((tmp_path / "a b").as_posix().replace(" ", r"\040"))
        )
        for name, text in files.items():
            (tmp_path / "a b" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "a b" / name).write_text(f"{text}\n")
        return worker_count(None), default_budget()

    return make


def test_without_groups_the_affinity_counts(limits):
    assert limits("", "", {}) == (48, 256 * GB)


@on_linux
def test_the_tightest_ancestor_counts(limits):
    files = {
        "unified/slurm/memory.max": 400 * GB,
        "unified/slurm/job_7/memory.max": 8 * GB,
        "unified/slurm/job_7/cpu.max": "350000 100000",
        "unified/slurm/job_7/step_0/task_0/memory.max": "max",
        "unified/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
        "unified/slurm/job_8/memory.max": GB,
    }
    assert limits("0::/slurm/job_7/step_0/task_0\n", UNIFIED, files) == (4, 4 * GB)
    assert limits("0::/slurm/job_7\n", UNIFIED, {"unified/slurm/job_7/memory.high": 6 * GB}) == (4, 3 * GB)


@on_linux
def test_version_1_has_a_tree_for_each_controller(limits):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/job_7/memory.limit_in_bytes": 8 * GB,
        "cpu,cpuacct/other/cpu.cfs_quota_us": 200000,
        "cpu,cpuacct/other/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/other/leaf/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/other/leaf/cpu.cfs_period_us": 100000,
    }
    groups = "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/other/leaf\n3:cpuset:/\n0::/\n"
    assert limits(groups, SEPARATE.format(root="/"), files) == (2, 4 * GB)


@on_linux
def test_a_container_sees_its_own_group_as_the_root(limits):
    files = {"memory/memory.limit_in_bytes": 2 * GB}
    assert limits("5:memory:/docker/abc\n", SEPARATE.format(root="/docker/abc"), files) == (48, GB)
