"""Refusing, quickly and with a reason, a job that cannot fit in memory."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_ASSUMED_MEMORY = 128 << 30  # where the system does not say


class TooLargeError(MemoryError, ValueError):
    """A job that would exhaust memory, and that a change of parameter would mend."""


@cache
def total_memory() -> int:
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(nbytes: float, reason: str, remedy: str) -> None:
    if nbytes > total_memory():
        raise TooLargeError(
            f"{reason}: about {nbytes / 1e9:,.1f} GB, and this machine has "
            f"{total_memory() / 1e9:,.1f} GB of memory. Use {remedy}."
        )
