"""Released code, for running beside today's."""

from __future__ import annotations

import io
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

COMMIT = "5b994d9"  # the first release
SECOND = "0abd23d"
_ROOT = Path(__file__).parents[1]


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="tarp_released_")


@cache
def folder(commit: str = COMMIT) -> Path:
    """A folder that holds its `tarp_gpu`. Run a process there, with it first on PYTHONPATH."""
    command = ["git", "-C", str(_ROOT), "archive", commit, "tarp_gpu", "cuda_kernels"]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        raise FileNotFoundError(f"This needs a git clone that has the commit {commit}.")
    target = Path(_scratch().name, commit)
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(target, filter="data")
    (target / "cuda_kernels").rename(target / "tarp_gpu" / "cuda_kernels")
    build = target / "tarp_gpu" / "backends" / "native" / "build.py"
    if build.exists():  # without a compiler it runs in NumPy, as today's code then does
        subprocess.run([sys.executable, build], capture_output=True, check=False)
    return target


_MODULES: dict[str, dict[str, ModuleType]] = defaultdict(dict)  # of each commit, while not in use


@contextmanager
def imported(commit: str) -> Iterator[ModuleType]:
    """Its `tarp_gpu` in this process in place of today's, so that both are timed on one array."""

    def take_out() -> dict[str, ModuleType]:
        names = [name for name in sys.modules if name.partition(".")[0] == "tarp_gpu"]
        return {name: sys.modules.pop(name) for name in names}

    path = [str(folder(commit)), *sys.path]
    current = take_out()
    sys.modules.update(_MODULES[commit])
    try:
        with patch.object(sys, "path", path):
            yield import_module("tarp_gpu")
    finally:
        _MODULES[commit] = take_out()
        sys.modules.update(current)


@cache
def package() -> ModuleType:
    """The first release's `tarp_gpu`, which imports nothing later, and so can be used anywhere."""
    with imported(COMMIT) as module:
        return module
