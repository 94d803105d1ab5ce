"""Refusing, quickly and with a reason, a job that cannot fit in memory or cannot finish."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

# A fit's time is in proportion to each of these counts. docs/large-data.md lists the limits.
_LARGEST_COUNTS = {
    "replicates": 10_000_000,
    "classes": 2_000,
    "cells": 5_000,
    "repeats": 1_000,
    "permutations": 100_000,
}

_ASSUMED_MEMORY = 128 << 30  # bytes, where the system does not say

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")
# The root groups of versions 2 and 1, as /proc/self/cgroup would list them.
_ROOT_GROUPS = ("0::/", "1:memory:/")

# The fields of /proc/self/statm that count the pages of the address space, and of data and stack.
_STATM_SIZE = 0
_STATM_DATA = 5


class TooLargeError(MemoryError, ValueError):
    """A job that would exhaust memory or time, and that a change of parameter would mend."""


def require_count(count: int, what: str, remedy: str) -> None:
    """Refuse too many of one of the `_LARGEST_COUNTS`. The remedy is a sentence."""
    limit = _LARGEST_COUNTS[what]
    if count > limit:
        raise TooLargeError(f"{count:,} {what} are too many: the limit is {limit:,}. {remedy}.")


def require_memory(nbytes: float, reason: str, remedy: str) -> None:
    """Refuse more memory than the process can have. The remedy follows the word "Use"."""
    usable = usable_memory()
    if nbytes > usable:
        raise TooLargeError(
            f"{reason}: about {nbytes / 1e9:,.1f} GB, and this process can have "
            f"{usable / 1e9:,.1f} GB of memory. Use {remedy}."
        )


def usable_memory() -> int:
    """The least of the machine's memory, its control groups' limits, and what `ulimit` leaves."""
    return min([_total_memory(), *_room_under_ulimits()])


@cache
def _total_memory() -> int:
    """The machine's memory, or the lowest limit of a control group if that is less."""
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _cgroup_limit_files():
        with suppress(ValueError, OSError):  # "max", or no such file
            total = min(total, int(path.read_text()))
    return total


def _cgroup_limit_files() -> Iterator[Path]:
    """Every file that may hold a memory limit for this process.

    A scheduler such as Slurm puts the limit on any ancestor of the process's own group.
    """
    lines = list(_ROOT_GROUPS)
    with suppress(OSError):
        lines += (_PROCESS / "cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group_name = line.split(":", 2)
        group = Path(group_name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def _room_under_ulimits() -> Iterator[int]:
    """The bytes that are left under `ulimit -v` and under `ulimit -d`, where those are set."""
    try:
        import resource
    except ImportError:  # Windows
        return
    statm_fields = {resource.RLIMIT_AS: _STATM_SIZE, resource.RLIMIT_DATA: _STATM_DATA}
    for kind, statm_field in statm_fields.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            used_bytes = _pages_in_use(statm_field) * resource.getpagesize()
            yield max(soft_limit - used_bytes, 0)


def _pages_in_use(statm_field: int) -> int:
    """One of the process's counts of pages, or 0 where the system does not say."""
    try:
        counts = (_PROCESS / "statm").read_text().split()
    except OSError:
        return 0
    return int(counts[statm_field])


def require_device_memory(needed: int, free: int | None, job: str, remedies: list[str]) -> None:
    """Refuse a job before X is sent. `free` is None on the host."""
    if free is not None and needed > free:
        raise TooLargeError(
            f"{job} needs at least {needed / 1e6:,.1f} MB on the GPU, which has {free / 1e6:,.1f} "
            f'MB free. Free some, or use {", ".join(remedies)} or backend="numpy".'
        )
