"""Named ranges around the stages of a fit, on every backend: for nvtx, and for a stopwatch."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

try:
    import nvtx
except ImportError:  # It has no wheel for some platforms, and only a profiler needs it.
    nvtx = None

REST = "fit"  # the stage that has the time outside all others


class _Stopwatch:
    def __init__(self, wait: Callable[[], object]) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._wait = wait
        self._open = [REST]
        self._since = time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.lap()
        self._open.append(name)
        try:
            yield
        finally:
            self.lap()
            self._open.pop()

    def lap(self) -> None:
        self._wait()
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self._since = now


_stopwatch: ContextVar[_Stopwatch | None] = ContextVar("stopwatch", default=None)


def stage(name: str) -> AbstractContextManager[Any]:
    """A context that a profiler shows under this name."""
    stopwatch = _stopwatch.get()
    if stopwatch is not None:
        return stopwatch.stage(name)
    if nvtx is None:
        return nullcontext()
    return nvtx.annotate(name, domain="tarp_gpu")


def stage_seconds(
    work: Callable[[], object], wait: Callable[[], object] = lambda: None
) -> dict[str, float]:
    """This thread's time in each stage, less that in the stages inside it.

    `wait` is called at each one's ends, so that a device's work counts where it was queued.
    """
    stopwatch = _Stopwatch(wait)
    token = _stopwatch.set(stopwatch)
    try:
        work()
    finally:
        _stopwatch.reset(token)
    stopwatch.lap()
    return stopwatch.seconds
