"""How much memory there is, and the refusal of work that does not fit."""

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
    limits = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        texts = [_read(root / "sys/fs/cgroup" / mount / folder / name) for folder in (own, *own.parents)]
        limits += [int(text) for text in texts if text.isdigit()]
    return limits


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
