"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
import os
from functools import cache
from pathlib import Path

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def total_memory() -> float:
    """The bytes that this process may use; infinite where that is unknown."""
    limits = [_machine_memory()]
    with contextlib.suppress(ImportError):  # Windows has no ulimit
        import resource

        for kind, used in zip((resource.RLIMIT_AS, resource.RLIMIT_DATA), _mapped(), strict=True):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                limits.append(max(limit - used, 0))
    return min(limits)


def _mapped() -> tuple[int, int]:
    """The address space and the data that count against a ulimit already: a gigabyte or more."""
    try:
        pages = Path("/proc/self/statm").read_text().split()
    except OSError:
        return 0, 0
    size = os.sysconf("SC_PAGE_SIZE")
    return int(pages[0]) * size, int(pages[5]) * size


@cache
def _machine_memory() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """Those of a container, and of each control group around this process, as Slurm makes them."""
    groups = {Path()}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups |= {own, *own.parents}
    current = [_GROUPS / group / "memory.max" for group in groups]
    return current + [_GROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups]


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    if n_bytes > total_memory():
        raise ValueError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, and this process may use "
            f"{total_memory() / 2**30:,.1f} GiB. {advice}"
        )
