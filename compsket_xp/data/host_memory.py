"""How much of the host's memory this process can still take."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's own group and of each group above it, in versions 2 and 1."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _OWN_CGROUPS.read_text().splitlines()
    own = {
        name: path
        for _, names, path in (x.split(":", 2) for x in lines)
        for name in names.split(",")
    }
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(own.get(controller, "/").lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # it may be absent, or say "max"
                yield int((_CGROUPS / controller / folder / file).read_text())


def _slurm_limits() -> Iterator[int]:
    """Slurm may enforce its limit by watching the job, with no cgroup. 0 means a whole node."""
    node, cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if mebibytes := node or cpu * (cpus or 1):
        yield mebibytes * 2**20


def free() -> int:
    """In bytes, within the limits of any container or job."""
    import psutil

    used = psutil.Process().memory_info().rss
    left = (limit - used for limit in (*_cgroup_limits(), *_slurm_limits()))
    return max(int(min([psutil.virtual_memory().available, *left])), 0)
