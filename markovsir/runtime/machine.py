"""How much memory and how many cores this process may use.

A container, Slurm or systemd sets its limits on the process's own control group or on one of its ancestors, and
`ulimit` sets them on the process. The machine's totals show none of these.
"""

import functools
import math
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

if sys.platform != "win32":
    import resource

#: The root under which /proc and the control groups are read.
_ROOT = Path("/")
_OCTAL_ESCAPE = re.compile(r"\\([0-7]{3})")


def memory() -> float:
    """The least of the limits on this process's memory, in bytes."""
    return min(_physical_memory(), _address_space_left())


@functools.cache
def cpu_quota() -> float:
    """How many cores' worth of time the process may use, rounded up. It is inf if there is no quota."""
    quotas = []
    for group in _control_groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        quotas += [
            pair for pair in (_numbers(group / "cpu.max"), version_1) if len(pair) == 2 and min(pair) > 0
        ]
    return min((math.ceil(allowed / period) for allowed, period in quotas), default=math.inf)


@functools.cache
def _physical_memory() -> float:
    import psutil

    # Above memory.high a process is not killed, but it is slowed almost to a halt.
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [
        limit for group in _control_groups("memory") for name in names for limit in _numbers(group / name)
    ]
    return float(min([psutil.virtual_memory().total, *(limit for limit in limits if limit > 0)]))


def _address_space_left() -> float:
    """The bytes left under `ulimit -v` or `-d`.

    This is not cached, because libraries map more memory as they load, and a program may lower the limit at any time.
    """
    if sys.platform == "win32":
        return math.inf
    left = math.inf
    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            import psutil

            # Only Linux counts what is mapped in the way that it enforces the limit.
            mapped = getattr(psutil.Process().memory_info(), used) if sys.platform == "linux" else 0
            left = min(left, max(limit - mapped, 1))
    return left


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of its ancestors, in version 2 and in version 1."""
    own = {}
    for line in _lines("proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines("proc/self/mountinfo"):
        mount, _, source = (part.split() for part in line.partition(" - "))
        if source and source[0] in own and (source[0] == "cgroup2" or controller in source[-1].split(",")):
            root, point = (_OCTAL_ESCAPE.sub(lambda code: chr(int(code[1], 8)), path) for path in mount[3:5])
            # A container may have only its own group mounted, while it sees that group's path on the host.
            below = own[source[0]].relative_to(root).parts if own[source[0]].is_relative_to(root) else ()
            yield from (_ROOT.joinpath(point.lstrip("/"), *below[:depth]) for depth in range(len(below) + 1))


def _lines(path: str | Path) -> list[str]:
    with suppress(OSError):
        return (_ROOT / path).read_text(errors="replace").splitlines()
    return []


def _numbers(path: Path) -> list[int]:
    """The integers in a file. The list is empty if the file is missing or says "max"."""
    with suppress(ValueError):
        return [int(word) for line in _lines(path) for word in line.split()]
    return []
