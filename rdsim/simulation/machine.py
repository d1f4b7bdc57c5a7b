"""How much memory a run may use."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_LIBRARIES_BYTES = 2**30  # of address space, which code and the threads' stacks take


def memory_limit() -> float:
    """Return the machine's memory in bytes, or less in a container, a job or under a ulimit."""
    limits = [_physical_memory(), _address_space()]
    for file in _existing_limit_files(_OWN_CGROUPS, _CGROUPS):
        with contextlib.suppress(ValueError, OSError):  # "max" stands for no limit
            limits.append(int(file.read_text()))
    return min(limits)


def _physical_memory() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length in the first word, and the memory in the second.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return math.inf


def _address_space() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave, once the libraries have taken
    their part.
    """
    if sys.platform != "linux":  # no other system enforces them
        return math.inf
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    least = min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)
    return max(least - _LIBRARIES_BYTES, least / 10)


@functools.cache
def _existing_limit_files(own_groups: Path, groups: Path) -> list[Path]:
    return [file for file in _limit_files(own_groups, groups) if file.exists()]


def _limit_files(own_groups: Path, groups: Path) -> Iterator[Path]:
    """Yield those of this process's cgroup and of all above it, since Slurm limits the job as a
    whole.
    """
    try:
        lines = own_groups.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:  # version 2
                yield groups / group / "memory.max"
            elif "memory" in controllers.split(","):
                yield groups / "memory" / group / "memory.limit_in_bytes"
