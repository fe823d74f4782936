"""How much memory and how many cores there are, and the refusal of work that does not fit."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def host_capacity() -> int:
    """The bytes that this process may use in all: the machine's memory, or its container's or job's limit."""
    return min([psutil.virtual_memory().total, *cgroup_limits()])


def host_available() -> int:
    """The bytes that this process can still allocate."""
    return min(psutil.virtual_memory().available, host_capacity() - psutil.Process().memory_info().rss)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's Linux control groups (version 1 or 2) and of those above them."""
    names = "memory.max", "memory.limit_in_bytes"
    texts = [_read(folder / name) for folder in _cgroups(root, "memory") for name in names]
    return [int(text) for text in texts if text.isdigit()]


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or fewer if its control groups allow it less CPU time."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroups(root, "cpu"):
        version_1 = [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = _read(folder / "cpu.max").split() or version_1
        if quota.isdigit() and period.isdigit():  # no limit is "max" or -1
            counts.append(math.ceil(int(quota) / int(period)))
    return min(counts)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's groups and those above. In a container only the topmost may exist."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for mount in {controllers, controller} if controllers else {""}:
                yield from (root / "sys/fs/cgroup" / mount / folder for folder in (own, *own.parents))


def require_memory(what: str, needed: float, available: float, way_out: str) -> None:
    """Refuse work that needs more bytes than there are."""
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, "
            f"but {max(available, 0) / 2**30:,.1f} GiB are available; {way_out}"
        )


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
