"""Named nvtx ranges around the stages of a fit, on every backend."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

try:
    import nvtx
except ImportError:  # It has no wheel for some platforms, and only a profiler needs it.
    nvtx = None


def stage(name: str) -> AbstractContextManager[Any]:
    """A context that a profiler shows under this name."""
    if nvtx is None:
        return nullcontext()
    return nvtx.annotate(name, domain="tarp_gpu")
