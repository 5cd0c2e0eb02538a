"""The limits that a container, Slurm, systemd or ulimit sets, on mocks of the files in which Linux shows them."""

import math
import re
import subprocess
import sys

import psutil
import pytest

import markovsir as ms
from markovsir.runtime import kernels, machine

VERSION_2 = "30 25 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
VERSION_1 = (
    "33 25 0:29 {root} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n"
    "34 25 0:30 {root} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 25 0:31 {root} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
)
UNLIMITED = "9223372036854771712"
#: The process's groups, the mounts, the files under /sys/fs/cgroup, and the memory and cores that they allow.
SYSTEMS = {
    "Slurm, with the limit on an ancestor": (
        "0::/slurm/job_7/step_0/task_0",
        VERSION_2,
        {
            "slurm/memory.max": "900000000",
            "slurm/job_7/memory.max": "400000000",
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_7/cpu.max": "250000 100000",
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": "1000",
        },
        4e8,
        3,
    ),
    "systemd, with a soft limit": (
        "0::/user.slice/run.scope",
        VERSION_2,
        {"user.slice/run.scope/memory.high": "300000000", "user.slice/run.scope/cpu.max": "20000 100000"},
        3e8,
        1,
    ),
    "a container with its own namespace": ("0::/", VERSION_2, {"memory.max": "500000000"}, 5e8, 64),
    "Slurm on version 1": (
        "9:memory:/slurm/uid_1/job_7\n4:cpu,cpuacct:/slurm/job_7\n3:cpuset:/other\n1:name=systemd:/",
        VERSION_1.format(root="/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/uid_1/job_7/memory.limit_in_bytes": "600000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "400000",
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
        },
        6e8,
        4,
    ),
    "Docker on version 1, which mounts only its own group": (
        "9:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc",
        VERSION_1.format(root="/docker/abc"),
        {
            "memory/memory.limit_in_bytes": "700000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
        7e8,
        2,
    ),
    "no control groups, as on macOS and Windows": (None, None, {}, math.inf, 64),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_least_limit_of_the_group_and_its_ancestors_holds(system, tmp_path, monkeypatch):
    groups, mounts, limits, memory, cores = SYSTEMS[system]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts} if groups else {}
    for name, text in (files | {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    for name in ("cpu_quota", "_physical_memory"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    monkeypatch.setattr(kernels.numba.config, "NUMBA_NUM_THREADS", 64)

    assert kernels.threads() == cores
    assert machine.memory() == min(memory, psutil.virtual_memory().total)
    if memory < math.inf:
        with pytest.raises(ms.TooLarge, match=f"max_memory is {memory / 2e6:.0f} MB"):
            ms.SIR(10**5, beta=2).expected_durations()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_limit_on_the_address_space_holds():
    """The job needs 1.6 GB, and 1 GB is left."""
    code = (
        "import resource, psutil, markovsir as ms\n"
        "limit = psutil.Process().memory_info().vms + 10**9\n"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit))\n"
        "ms.SIR(20_000, beta=2).expected_durations()"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert 400 < int(re.search(r"TooLarge: .*max_memory is (\d+) MB", error)[1]) <= 500
