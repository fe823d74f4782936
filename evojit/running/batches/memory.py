"""How much memory and how many cores there are, and the refusal of work that does not fit."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def host_capacity() -> int:
    """Return the bytes that this process may use: the machine's memory, or its container's or job's limit."""
    return min([psutil.virtual_memory().total, *cgroup_limits()])


def host_available() -> int:
    """Return the bytes that this process can still allocate."""
    return min(psutil.virtual_memory().available, host_capacity() - psutil.Process().memory_info().rss)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """Return the memory limits of this process's Linux control groups, and of the groups above them."""
    names = "memory.max", "memory.limit_in_bytes"  # These belong to versions 2 and 1 of control groups.
    texts = [_read(folder / name) for folder in _cgroups(root, "memory") for name in names]
    return [int(text) for text in texts if text.isdigit()]


def usable_cores(root: Path = Path("/")) -> int:
    """Count the cores that this process may run on, or fewer if its control groups limit its CPU time."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroups(root, "cpu"):
        in_version_2 = _read(folder / "cpu.max").split()
        in_version_1 = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
        quota, period = in_version_2 or in_version_1
        if quota.isdigit() and period.isdigit():  # Without a limit, the quota is "max" or -1.
            counts.append(math.ceil(int(quota) / int(period)))
    return min(counts)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders in which a controller may keep limits for this process's groups and their ancestors.

    Not all of these folders exist. In a container, only the topmost may.
    """
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2 has a single hierarchy for all controllers.
            mounts = {""}
        elif controller in controllers.split(","):  # Version 1 may mount it as "cpu,cpuacct" or as "cpu".
            mounts = {controllers, controller}
        else:
            continue
        own_group = Path(group.lstrip("/"))
        for mount in mounts:
            for folder in (own_group, *own_group.parents):
                yield root / "sys/fs/cgroup" / mount / folder


def require_memory(what: str, needed: float, available: float, way_out: str) -> None:
    """Raise if `what` needs more bytes than are available. `way_out` tells the user what to do instead."""
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, "
            f"but {max(available, 0) / 2**30:,.1f} GiB are available; {way_out}"
        )


def _read(path: Path) -> str:
    """Return the text of a file, or "" if it cannot be read."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""
